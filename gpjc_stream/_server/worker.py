"""The process that reconstructs one scan."""

import io
import os
import queue
import re
import shutil
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.config import apply_parameters, load_chain, parse_chain
from gpjc_stream._chain.context import Context, Stage
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError, failing_as
from gpjc_stream._files.atomic import atomic_output, keep_copy, one_run
from gpjc_stream._files.pulseq.applying import AppliedSequence, sequence_for
from gpjc_stream._files.pulseq.library import SPOOLED, spooled_sequences
from gpjc_stream._files.scans import write_images
from gpjc_stream._host.allocator import reuse_freed_memory
from gpjc_stream._mrd.notices import describe_failure
from gpjc_stream._mrd.protocol import Close, Image, Text, encode, read_events
from gpjc_stream._scan.lines.completion import StreamCut
from gpjc_stream._scan.stores.noise_store import StoredNoise, needed_noise_files
from gpjc_stream._server import worker_messages
from gpjc_stream._server.logs import route_logging
from gpjc_stream._server.spool import Entry

_PLAIN_NAME = re.compile(r"\w[\w.+-]{0,99}", re.ASCII)
_QUEUE_BYTES = 32 << 20
"""Small, for data wait better in the accepting process, which counts them, or in the spool."""


class _WorkerContext(Context):
    """Passes a gadget's requests to the accepting process, and ends this process if that one has gone.

    entry: the scan's files in the spool, if there is one.
    """

    def __init__(self, job: worker_messages.Job, control: Connection) -> None:
        super().__init__(job.header_xml)
        self.entry = Entry(job.settings.spool, job.scan_id) if job.settings.spool else None
        self._stored_noise = False
        self._files: dict[Path, int | None] = {}
        self._job, self._control = job, control
        self._sending, self._reserving = threading.RLock(), threading.Lock()
        self._grants: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._last_progress = 0.0
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._grants.put(self._control.recv())
        os._exit(1)

    def report(self, report: object) -> None:
        with self._sending, suppress(OSError):
            self._control.send(report)

    def warn(self, message: str) -> None:
        self.report(worker_messages.Notice(message))

    def observe(self, event: object) -> None:
        if isinstance(event, Stage):
            self.report(event)
        self._stored_noise |= isinstance(event, StoredNoise)

    def progress(self, task: str, done: int, total: int) -> None:
        if time.monotonic() - self._last_progress > 0.1:
            self._last_progress = time.monotonic()
            self.report(worker_messages.Progress())

    def reserve_memory(self, n_bytes: int) -> None:
        with self._reserving:
            self.report(worker_messages.Reserve(int(n_bytes)))
            self._grants.get()

    def stored_path(self, name: str) -> Path:
        if not _PLAIN_NAME.fullmatch(name):
            raise GpjcError(
                f"on a server, a stored file has a plain name with no folder or space, not {name[:80]!r}"
            )
        if self.entry and (kept := self.entry.storage / "files" / name).is_file():
            return kept
        folder = self._job.storage / "files"
        with failing_as("the server has no usable --storage folder"):
            folder.mkdir(parents=True, exist_ok=True)
        self._files.setdefault(folder / name, _changed(folder / name))
        return folder / name

    def noise_folder(self) -> Path:
        return self._job.storage / "noise"

    def has_stored(self) -> bool:
        """Whether the scan left noise or a calibration for later ones, which is a result in itself."""
        return self._stored_noise or any(_changed(path) != was for path, was in self._files.items())


def _changed(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


class _Printed(io.TextIOBase):
    """Stands in for standard output and error, so that what a gadget prints is logged like the rest."""

    def __init__(self, context: _WorkerContext) -> None:
        self._context = context

    def write(self, text: str) -> int:
        if text.strip():
            self._context.report(worker_messages.Note("info", text))
        return len(text)


def work(control: Connection, data: socket.socket) -> None:
    """Take a job from ``control`` and its MRD stream from ``data``, and report until it has ended."""
    reuse_freed_memory()
    job: worker_messages.Job = control.recv()
    context = _WorkerContext(job, control)
    route_logging(lambda level, message: context.report(worker_messages.Note(level, message)))
    sys.stdout = sys.stderr = _Printed(context)
    sys.unraisablehook = lambda _: None  # h5py repeats a full disk's error in its destructors, to both hooks
    sys.excepthook = lambda *_: None
    entry = context.entry
    kept: list[Image] = []
    outcome: worker_messages.Success | worker_messages.Failure = worker_messages.Success()
    try:
        with one_run():
            for image in _reconstruct(job, context, data):
                message = encode(image)
                if entry:
                    kept.append(image)
                    with _storing(context, "the images"):
                        entry.append_image(message, len(kept) == 1)
                context.report(worker_messages.Made(message))
    except BaseException as error:
        cause = "memory" if isinstance(error, MemoryError) else "crash"
        if isinstance(error, GpjcError):
            cause = "input"
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{type(error).__name__} in {place.name}, {Path(place.filename).name}:{place.lineno}"
            context.report(worker_messages.Note("error", where))
        outcome = worker_messages.Failure(cause, describe_failure(error))
    if entry and kept:
        context.report(worker_messages.Storing(outcome))
        with _storing(context, "the images"):
            write_images(entry.images_path, kept, context.header_xml, overwrite=True)
            entry.image_stream_path.unlink(missing_ok=True)
    context.report(outcome)


@contextmanager
def _storing(context: _WorkerContext, what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        context.report(worker_messages.NotStored(what, describe_failure(error)))


def _choose_chain(job: worker_messages.Job, context: Context) -> Chain:
    """The chain of the config and the parameters. These may name a chain in place of an unknown one."""
    record, folders = job.record, job.settings.config_folder
    try:
        xml = record.config_xml
        chain = load_chain(record.config_name or "", folders) if xml is None else parse_chain(xml, folders)
    except GpjcError:
        chain = Chain(())
        if not any(re.search(r'"(custom)?config"\s*:\s*"[^"]', text, re.I) for text in record.parameters):
            raise
    for text in record.parameters:
        chain = apply_parameters(chain, text, folders, context.warn)
    if not chain.steps:
        raise GpjcError("unknown chain: neither the config nor the parameters name one")
    return chain


def _keep_chain(job: worker_messages.Job, entry: Entry, chain: Chain) -> None:
    """Spool the chain and the stored files that it reads, which later scans may replace."""
    with atomic_output(entry.chain_path, overwrite=True, sync=False) as draft:
        draft.write_text(chain.to_xml(), encoding="utf-8")
    stored = [Path("noise", name) for name in needed_noise_files(job.header_xml)]
    for names in chain.stored_files().values():
        stored += [Path("files", name) for name in names if _PLAIN_NAME.fullmatch(name)]
    for each in stored:
        if (job.storage / each).is_file() and not (entry.storage / each).exists():
            (entry.storage / each).parent.mkdir(parents=True, exist_ok=True)
            keep_copy(job.storage / each, entry.storage / each)


def _sequence(job: worker_messages.Job, context: _WorkerContext) -> AppliedSequence | None:
    """The scan's Pulseq sequence, of which the spool keeps a copy: a link would change with the original."""
    kept = context.entry and spooled_sequences(context.entry.storage)
    folder = kept or job.settings.sequences
    if not (folder and (sequence := sequence_for(job.header_xml, folder, context._doubt))):
        return None
    context.report(worker_messages.Note("info", f"applying the sequence {sequence.name}"))
    if context.entry and not kept:
        with _storing(context, "the sequence"):
            context.entry.storage.mkdir(exist_ok=True)
            with atomic_output(context.entry.storage / SPOOLED, sync=False) as draft:
                draft.mkdir()
                shutil.copyfile(sequence.file.path, draft / sequence.name)
    return sequence


def _reconstruct(job: worker_messages.Job, context: _WorkerContext, data: socket.socket) -> Iterator[Image]:
    chain = _choose_chain(job, context)
    if context.entry:
        with _storing(context, "the chain"):
            _keep_chain(job, context.entry, chain)
    n_items = n_images = 0

    def items() -> Iterator[object]:
        nonlocal n_items
        for event in read_events(data.recv_into):
            if isinstance(event, Text):
                if all(step.classname != "CalibrationGadget" for step in chain.steps):
                    raise GpjcError("no end flag shows the scan to be whole")
                yield StreamCut()
            elif not isinstance(event, Close):
                n_items += 1
                yield event

    def interrupt() -> None:
        with suppress(OSError):
            data.shutdown(socket.SHUT_RD)

    stream = items()
    if sequence := _sequence(job, context):
        context.header_xml, stream = sequence.header_xml, sequence.relabelled(stream)
    for item in run_chain(chain, context, stream, _QUEUE_BYTES, interrupt):
        if isinstance(item, Image):
            n_images += 1
            yield item
    if not n_images and not context.has_stored():
        raise GpjcError("the chain made no image from this scan" if n_items else "the scan has no readouts")
