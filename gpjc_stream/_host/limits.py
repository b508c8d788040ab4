"""The cores and the memory that this process may use, by the machine and its control groups."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

GB = 10**9
_HOST_BYTES = 400_000_000
"""What the processes that hand out the scans hold themselves."""


def gigabytes(n_bytes: float) -> str:
    """A size, for a message."""
    return f"{n_bytes / GB:.3g} GB" if n_bytes < 100 * GB else f"{n_bytes / GB:.0f} GB"


def core_limit(root: Path = Path("/")) -> int:
    """The cores allowed by the CPU affinity and by every quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _cgroup_limits(root, "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def memory_limit(root: Path = Path("/")) -> int:
    """Bytes of physical memory, or the lowest limit."""
    limits = _cgroup_limits(root, "memory", ["memory.limit_in_bytes"], ["memory.max"])
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *(limit for (limit,) in limits)])


def default_budget() -> int:
    """Bytes that scans may share: the limit, less the host's own processes and a margin."""
    limit = memory_limit()
    with suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = min(limit, address_space)
    return max(int(0.9 * limit) - _HOST_BYTES, limit // 4)


def _cgroup_limits(
    root: Path, controller: str, files_1: list[str], files_2: list[str]
) -> Iterator[list[int]]:
    """The numbers in a controller's files, of version 1 or 2, for this process's group and each above it."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            mount, files = (controller, files_1) if controllers else ("", files_2)
            group = Path(path.lstrip("/"))
            for folder in (root / "sys/fs/cgroup" / mount / each for each in (group, *group.parents)):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield [int(word) for name in files for word in (folder / name).read_text().split()]
