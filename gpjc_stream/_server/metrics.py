"""The Prometheus metrics, and the HTTP endpoints for them and for health."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import prometheus_client as prometheus

from gpjc_stream._mrd.notices import one_line
from gpjc_stream._server.logs import log_event
from gpjc_stream._server.memory import Ledger
from gpjc_stream._server.worker_messages import Failure

CAUSES = ("input", "connection", "memory", "crash", "stall", "busy", "shutdown")
"""Why a scan failed, as logs and metrics label it."""
_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)
_MAX_REQUESTS = 4


class Metrics:
    """Every figure that ``/metrics`` shows."""

    def __init__(self, ledger: Ledger) -> None:
        self.registry = prometheus.CollectorRegistry()
        common: dict[str, Any] = {"namespace": "gpjc", "registry": self.registry}
        counter, gauge, histogram = prometheus.Counter, prometheus.Gauge, prometheus.Histogram
        prometheus.ProcessCollector(registry=self.registry)
        self.scans = counter("scans", "Scans that have ended, well or not", **common)
        self.failures = counter("scan_failures", "Scans that failed", ["cause"], **common)
        self.recovered = counter("scans_recovered", "Spooled scans finished after a restart", **common)
        self.readouts = counter("readouts", "Readouts received", **common)
        self.images = counter("images", "Images made", **common)
        self.refused = counter("connections_refused", "Connections turned away", ["cause"], **common)
        self.spool_errors = counter("spool_errors", "Files that the spool could not take", **common)
        self.connections = gauge("connections", "Connections being served", **common)
        self.active = gauge("scans_active", "Scans that have a worker, queued or not", **common)
        self.stage = histogram("stage_seconds", "Time of a stage", ["stage"], buckets=_SECONDS, **common)
        self.wait = histogram("wait_seconds", "From last readout to last image", buckets=_SECONDS, **common)
        gauge("scans_queued", "Scans waiting for memory", **common).set_function(lambda: ledger.n_queued)
        gauge("memory_budget_bytes", "Memory for all scans", **common).set(ledger.budget)
        gauge("memory_reserved_bytes", "Promised to scans", **common).set_function(lambda: ledger.reserved)
        gauge("buffered_bytes", "Data waiting in memory", **common).set_function(lambda: ledger.buffered)
        for cause in CAUSES:
            self.failures.labels(cause)

    def note_refusal(self, client: str, failure: Failure) -> None:
        """Count and log a connection that brought no scan."""
        self.refused.labels(failure.cause).inc()
        log_event("refused", "warning", client=client, cause=failure.cause, message=one_line(failure.message))


def serve_http(listener: socket.socket, metrics: Metrics, status: Callable[[], str]) -> None:
    """Answer ``/metrics`` and ``/health`` on background threads. Any status but "ok" is a 503."""

    class Handler(prometheus.MetricsHandler):
        timeout, registry = 5, metrics.registry

        def do_GET(self) -> None:
            path, word = self.path.partition("?")[0], "there are /health and /metrics"
            if path == "/metrics":
                return super().do_GET()
            self.send_response(404 if path != "/health" else 200 if (word := status()) == "ok" else 503)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(f"{word}\n".encode())

    def answer_requests() -> None:
        while True:
            with suppress(OSError, ValueError):
                connection, address = listener.accept()
                with connection:
                    Handler(connection, address, None)  # type: ignore[arg-type]

    for _ in range(_MAX_REQUESTS):
        threading.Thread(target=answer_requests, name="http", daemon=True).start()
