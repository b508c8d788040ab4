"""Access, the log, health and metrics, and options that cannot work."""

import ipaddress
import shutil
import ssl
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest

from benchmarks.harness import ROOT, eventually
from gpjc_stream._client import Client, tls_context
from gpjc_stream._server import access
from gpjc_stream._server.access import is_allowed
from gpjc_stream._server.settings import Settings
from tests.server.probe import is_sum_of, probe_server, readouts, scan

SENT = readouts()


def test_only_loopback_is_listened_on(server):
    process = psutil.Process(server.process.pid)
    sockets = (getattr(process, "net_connections", None) or process.connections)()
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_health_metrics_and_log_follow_a_scan(server):
    server.await_log("ready")
    assert server.get("/health") == (200, "ok\n")
    assert server.get("/other")[0] == 404
    names = ("scans_total", "scan_failures_total", "readouts_total", "images_total", "wait_seconds_count")
    before = [server.metric(f"gpjc_{name}") for name in names]
    server.ask(scan(SENT, action="refuse no"))
    server.ask(scan(SENT))
    server.await_idle()
    assert [server.metric(f"gpjc_{name}") - was for name, was in zip(names, before, strict=True)] == [
        2,
        1,
        12,
        1,
        1,
    ]
    assert server.metric("gpjc_stage_seconds_count", stage="sum") >= 1
    scan_id = server.log("scan")[-1]["scan"]
    assert server.await_log("done", scan=scan_id)["readouts"] == 6
    assert {each["event"] for each in server.log(scan=scan_id)} == {
        "scan",
        "worker",
        "estimate",
        "received",
        "stage",
        "done",
    }


def test_a_clients_text_cannot_forge_a_log_line(server):
    server.ask(scan(SENT, action='refuse a\n{"event": "forged"}\x1b[2J'))
    server.await_log("failed", message='a {"event": "forged"}?[2J')
    assert not server.log("forged")


@pytest.mark.parametrize(
    ("client", "allowed"),
    [("10.1.2.3", True), ("::ffff:10.1.2.3", True), ("10.2.0.1", False), ("fe80::1%eth0", False)],
)
def test_the_allow_list_takes_networks(client, allowed):
    assert is_allowed(Settings(allow=(ipaddress.ip_network("10.1.0.0/16"),)), client) == allowed


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
def test_an_address_off_the_allow_list_is_turned_away(tmp_path):
    with probe_server(tmp_path, "--allow", "127.0.0.2") as server:
        answer = server.ask(scan(SENT))
        assert "127.0.0.1 is not on the server's allow-list" in answer.error
        assert answer.closed
        assert is_sum_of(server.ask(scan(SENT), source="127.0.0.2").images, SENT)
        assert server.metric("gpjc_connections_refused_total", cause="address") == 1


def test_an_allowance_refills_at_its_rate_up_to_its_burst(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(access, "time", SimpleNamespace(monotonic=lambda: now[0]))
    allowance = access.Allowance(access.Rate(burst=5, per_second=2))
    for now[0], n_allowed in (0, 5), (1.6, 3), (100, 5):
        assert sum(allowance.take() for _ in range(9)) == n_allowed


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
def test_an_address_that_connects_too_often_is_refused_and_no_other(server):
    def is_refused():
        for _ in range(200):
            server.connect(source="127.0.0.3").socket.close()
        return server.metric("gpjc_connections_refused_total", cause="rate")

    eventually(is_refused)
    assert "the limit is 100 a second" in server.await_log("refused", cause="rate")["message"]
    eventually(lambda: is_sum_of(server.ask(scan(SENT)).images, SENT))


def test_an_option_without_effect_says_so():
    assert Settings(keep_gb=1, metrics_host="::1", metrics_port=0).idle_flags() == [
        "--keep-gb has no effect without --spool"
    ]


def _certificate(folder, name):
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1"
    subject = ["-subj", f"/CN={name}", "-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"]
    subprocess.run(
        [*command.split(), *subject, "-out", certificate, "-keyout", key], check=True, capture_output=True
    )
    return certificate, key


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make certificates")
def test_tls_admits_only_clients_with_a_trusted_certificate(tmp_path):
    (certificate, key), known, stranger = (
        _certificate(tmp_path, name) for name in ("server", "known", "stranger")
    )
    flags = ("--tls-cert", certificate, "--tls-key", key, "--tls-client-ca", known[0])
    large = readouts(6, (32, 8192))
    with probe_server(tmp_path, *flags) as server:
        for count, tls in enumerate(
            [None, tls_context(certificate, None, None), tls_context(certificate, *stranger)]
        ):
            with suppress(ssl.SSLError, ConnectionError):
                assert not server.ask(scan(SENT), tls=tls).events
            server.await_log("refused", count + 1, cause="tls")
        assert not server.log("scan")
        client = Client("127.0.0.1", server.port, tls=tls_context(certificate, *known))
        images = list(client.exchange(scan([], copies=4)[:-1], large))
    assert is_sum_of(images[3:], large)


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--port {port}", "Address already in use"),
        ("--port 0 --spool {file}/spool", "cannot spool to"),
        ("--port 0 --config-folder {file}", "no config folder"),
        ("--port 0 --tls-cert {file}", "cannot load the TLS certificate"),
        ("--port 0 --tls-client-ca {file}", "need --tls-cert"),
        ("--allow nobody", "expected an IP address"),
    ],
)
def test_an_option_that_cannot_work_gets_one_line(server, flags, reason):
    words = [each.format(port=server.port, file=server.log_path) for each in flags.split()]
    command = [sys.executable, "-m", "gpjc_stream", "serve", *words]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=120)
    assert result.returncode != 0
    assert reason in result.stderr
    assert result.stderr.count("\n") == 1
