"""What an operator can set."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    """The options of ``gpjc serve``, under the same names. Times are in seconds."""

    host: str = "127.0.0.1"
    port: int = 9002
    worker_port: int | None = None
    config_folder: tuple[Path, ...] = ()
    sequences: Path | None = None
    storage: Path | None = None
    spool: Path | None = None
    keep_days: float = 14
    keep_gb: float = 100
    memory_gb: float | None = None
    max_connections: int = 64
    idle_timeout: float = 1800
    stall_timeout: float = 60
    drain_timeout: float = 600
    allow: tuple[IPv4Network | IPv6Network, ...] = ()
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = None

    def idle_flags(self) -> list[str]:
        """A warning for each option that is set, but does nothing without another."""
        needs = {"keep_days": "spool", "keep_gb": "spool", "metrics_host": "metrics_port"}
        return [
            f"--{name} has no effect without --{needed}".replace("_", "-")
            for name, needed in needs.items()
            if getattr(self, name) != getattr(Settings, name) and getattr(self, needed) is None
        ]
