"""What a worker does with one scan."""

import time
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.context import Context
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._files.atomic import claim_output, one_run
from gpjc_stream._files.export.sidecar import RunNotes
from gpjc_stream._files.outputs import ImageFiles
from gpjc_stream._files.scans import open_scan
from gpjc_stream._host.allocator import release_free_memory
from gpjc_stream._mrd.notices import describe_failure

_QUEUE_BYTES = 32 << 20
_PROCESS_BYTES = 400_000_000
"""What a worker holds besides the scan's estimate: its libraries and the chain's queues."""


@dataclass(frozen=True)
class Task:
    """A scan to reconstruct. All paths are absolute; those in properties start from ``working_folder``.

    companions: its sequence and its calibration, by the names of ``open_scan``'s arguments.
    """

    scan: Path
    output: Path
    chain: Chain
    working_folder: Path
    overwrite: bool = False
    companions: dict[str, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """How an attempt ended. With ``needed_bytes``, it stopped early: that is more than it was given."""

    failure: str | None = None
    needed_bytes: int | None = None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0


class _NeedsMoreMemory(BaseException):
    """With the bytes needed. Not an Exception: a gadget must not handle it, and nothing is to be rescued."""


class _WorkerContext(Context):
    def __init__(self, header_xml: str, task: Task, allowance: int, warnings: list[str]) -> None:
        super().__init__(header_xml)
        self._task, self._allowance, self._kept = task, allowance, warnings

    def warn(self, message: str) -> None:
        self._kept.append(message)

    def reserve_memory(self, n_bytes: int) -> None:
        if n_bytes + _PROCESS_BYTES > self._allowance:
            raise _NeedsMoreMemory(n_bytes + _PROCESS_BYTES)

    def stored_path(self, name: str) -> Path:
        return self._task.working_folder / name


def reconstruct(task: Task, allowance: int) -> Outcome:
    """Write the task's output, unless the chain's estimate of its memory exceeds ``allowance`` bytes."""
    start = time.monotonic()
    warnings: list[str] = []
    failure = None
    try:
        opening = open_scan(task.scan, None, warnings.append, as_acquired=False, **task.companions)
        with one_run([task.scan]), opening as scan:
            claim_output(task.output, task.overwrite)
            context = _WorkerContext(scan.header_xml, task, allowance, warnings)
            with closing(run_chain(task.chain, context, scan, _QUEUE_BYTES, doubts=scan.doubts)) as results:
                notes = RunNotes(task.chain.settings(), warnings)
                ImageFiles([task.output], task.overwrite, notes).write(results, scan.header_xml)
    except _NeedsMoreMemory as shortage:
        return Outcome(needed_bytes=shortage.args[0])
    except Exception as error:
        failure = describe_failure(error)
    finally:
        release_free_memory()
    return Outcome(failure, None, tuple(warnings), time.monotonic() - start)
