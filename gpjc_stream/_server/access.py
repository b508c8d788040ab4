"""Who may connect, and how fast: listening addresses, the allow-list, TLS and rates."""

import ipaddress
import os
import socket
import ssl
import time
from dataclasses import dataclass

from gpjc_stream._errors import GpjcError
from gpjc_stream._server.settings import Settings


@dataclass(frozen=True)
class Rate:
    """So many at once, and from then on so many a second."""

    burst: int
    per_second: int

    def __str__(self) -> str:
        return f"{self.per_second} a second, after {self.burst} at once"


CONNECTIONS = Rate(500, 100)
"""From one address. Gadgetron opens one for each slice, and a scanner one for each scan."""
SIDE_MESSAGES = Rate(1000, 100)
"""Of one connection, those that carry no samples. A scanner sends a handful in all."""
DATA_MESSAGES = Rate(200_000, 20_000)
"""Of one connection. Echo-planar scans bring about 2000 readouts a second."""


class Allowance:
    """What is left of a rate."""

    def __init__(self, rate: Rate) -> None:
        self._rate, self._left, self._then = rate, float(rate.burst), time.monotonic()

    def take(self) -> bool:
        """Count one more, if the rate allows it."""
        now = time.monotonic()
        self._left = min(self._rate.burst, self._left + (now - self._then) * self._rate.per_second)
        self._then = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


def listen(host: str, port: int) -> socket.socket:
    """A listening socket. A name with two addresses gets IPv4, which is all that some clients try."""
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        both = host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, backlog=256, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        reason = os.strerror(number) if number > 0 else "no such address"
        raise GpjcError(f"cannot listen on {host}:{port}: {reason}") from None


def is_allowed(settings: Settings, host: str) -> bool:
    """Whether a client's address is on the allow-list. An empty list admits every address."""
    address = ipaddress.ip_address(host.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return not settings.allow or any(address in network for network in settings.allow)


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    """The server's side of TLS, or None when it is off."""
    if settings.tls_cert is None:
        if settings.tls_key or settings.tls_client_ca:
            raise GpjcError("--tls-key and --tls-client-ca need --tls-cert")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    loading = f"certificate {settings.tls_cert} with key {settings.tls_key or settings.tls_cert}"
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")  # never prompt
        if settings.tls_client_ca:
            loading = f"authority {settings.tls_client_ca}"
            context.load_verify_locations(settings.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        reason = "not matching, unencrypted PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise GpjcError(f"cannot load the TLS {loading}: {reason}") from None
    return context
