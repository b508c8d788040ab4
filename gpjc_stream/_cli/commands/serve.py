"""Run the reconstruction server, for scanners, Gadgetron and its clients.

It logs JSON lines on standard error. SIGTERM or Ctrl-C lets running scans finish; a second one does not.

examples:
  gpjc serve --spool spool
  gpjc serve --host 0.0.0.0 --allow 192.168.2.0/24 --spool /data --metrics-port 9003
"""

import argparse
import dataclasses
import ipaddress
import os
from collections.abc import Callable
from pathlib import Path

from gpjc_stream._cli.options import argument, port_number, positive_integer, positive_number
from gpjc_stream._errors import GpjcError
from gpjc_stream._server.settings import Settings

_network = argument("an IP address or network", lambda text: ipaddress.ip_network(text, strict=False), bool)
_OPTIONS: dict[str, list[tuple[str, str, Callable[[str], object], str]]] = {
    "connections": [
        ("host", "ADDRESS", str, "the address to listen on; 0.0.0.0 is every one"),
        ("port", "PORT", port_number, "the port; 0 takes a free one and logs it"),
        ("worker_port", "PORT", port_number, "a second port, on which every peer is taken for Gadgetron"),
        ("config_folder", "DIR", Path, "a folder of your own chains, searched first; may be repeated"),
        ("sequences", "DIR", Path, "a folder of Pulseq .seq files, for the scans that they make"),
    ],
    "storage": [
        ("spool", "DIR", Path, "keep each scan's raw data and images here, and finish scans after a crash"),
        ("keep_days", "DAYS", positive_number, "delete spooled scans after this long"),
        ("keep_gb", "GB", positive_number, "delete the oldest spooled scans beyond this size"),
        (
            "storage",
            "DIR",
            Path,
            "for noise and calibrations (default: SPOOL/storage or ~/.local/state/gpjc)",
        ),
    ],
    "limits": [
        ("memory_gb", "GB", positive_number, "memory for all scans (default: by the container or machine)"),
        ("max_connections", "N", positive_integer, "refuse connections beyond this many"),
        ("idle_timeout", "SECONDS", positive_number, "give up a peer that sends or takes nothing this long"),
        ("stall_timeout", "SECONDS", positive_number, "end a scan whose worker does nothing this long"),
        ("drain_timeout", "SECONDS", positive_number, "on SIGTERM, wait this long for running scans"),
    ],
    "access": [
        ("allow", "NETWORK", _network, "admit only this address, or these, as 10.0.0.0/24; may be repeated"),
        ("tls_cert", "PEM", Path, "require TLS, with this certificate"),
        ("tls_key", "PEM", Path, "its key, unless the certificate has it"),
        ("tls_client_ca", "PEM", Path, "require client certificates signed by this authority"),
    ],
    "monitoring": [
        ("metrics_port", "PORT", port_number, "serve HTTP /health and Prometheus /metrics on this port"),
        ("metrics_host", "ADDRESS", str, "their address"),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for title, options in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, metavar, kind, text in options:
            default = getattr(Settings, name)
            group.add_argument(
                "--" + name.replace("_", "-"),
                action="append" if default == () else "store",
                metavar=metavar,
                type=kind,
                default=[] if default == () else default,
                help=f"{text} (default: %(default)s)" if default else text,
            )


def run(args: argparse.Namespace) -> None:
    if os.name != "posix":
        raise GpjcError("the server needs Linux or another Unix; on Windows use WSL or Docker")

    from gpjc_stream._server.server import serve

    values = {each.name: getattr(args, each.name) for each in dataclasses.fields(Settings)}
    values.update(allow=tuple(args.allow), config_folder=tuple(args.config_folder))
    serve(Settings(**values))
