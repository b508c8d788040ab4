"""The guard through which every file is written.

A file appears whole or not at all, and never replaces another unasked. Within ``one_run`` no input is
replaced, even when asked, and no two outputs hit one file. Files are told apart by identity, so another
spelling, a symbolic link and a hard link all count as the file itself.
"""

import ctypes
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from gpjc_stream._errors import GpjcError


@dataclass(frozen=True)
class FileKind:
    """Given as ``overwrite``, it allows a file to be replaced only if that is of this kind, or empty."""

    description: str
    recognises: Callable[[Path], bool]


@dataclass
class _Run:
    """Absolute paths. A run is process-wide, for a chain's gadgets write from threads of their own."""

    inputs: list[Path] = field(default_factory=list)
    claimed: list[Path] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)


_runs: list[_Run] = []
_lock = threading.RLock()


@contextmanager
def one_run(inputs: Iterable[Path] = ()) -> Iterator[None]:
    """The span of a command or a scan, for which inputs and outputs are remembered."""
    run = _Run()
    with _lock:
        _runs.append(run)
    try:
        for path in inputs:
            protect_input(path)
        yield
    finally:
        with _lock:
            _runs[:] = [each for each in _runs if each is not run]


def protect_input(path: Path) -> None:
    """Keep the run from replacing a file that it reads."""
    with _lock:
        for run in _runs[-1:]:
            if (output := _find(path, run.claimed)) and os.path.exists(path):
                raise _hits_input(output, path)
            run.inputs.append(path.absolute())


def claim_output(path: Path, overwrite: bool | FileKind = False) -> None:
    """Reserve a path for one output, and refuse before any work is done what could not be written."""
    with _lock:
        if _find(path, [each for run in _runs[-1:] for each in run.claimed]):
            raise GpjcError(f"{path} is named twice as an output")
        check_output(path, overwrite)
        for run in _runs[-1:]:
            run.claimed.append(path.absolute())


def is_free(path: Path, overwrite: bool = False) -> bool:
    """Whether an output whose name the product chooses, such as a sidecar, may take this one."""
    with _lock:
        used = [each for run in _runs for each in (*run.inputs, *run.claimed, *run.written)]
    return not _find(path, used) and (not os.path.lexists(path) or (overwrite and path.is_file()))


def check_output(path: Path, overwrite: bool | FileKind = False) -> None:
    """Refuse a path that ``atomic_output`` could not write."""
    with _lock:
        if source := _find(path, [each for run in _runs for each in run.inputs if os.path.exists(each)]):
            raise _hits_input(path, source)
        if not isinstance(overwrite, FileKind) and _runs and _find(path, _runs[-1].written):
            raise GpjcError(f"{path} is named twice as an output")
    if not path.parent.is_dir():
        raise GpjcError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise GpjcError(f"cannot write {path}: no permission to write in {path.parent}")
    if path.is_dir():
        if any(path.iterdir()):
            raise GpjcError(f"{path} is a folder that holds files; choose another name or remove it")
    elif path.exists() and not path.is_file():
        raise GpjcError(f"cannot write {path}: it is not a regular file")
    elif os.path.lexists(path) and not overwrite:
        raise GpjcError(f"{path} already exists; choose another name or pass --overwrite")
    elif isinstance(overwrite, FileKind) and path.is_file() and not _is_of(overwrite, path):
        raise GpjcError(
            f"{path} exists and is not {overwrite.description}, so it is not replaced; choose another name"
        )


@contextmanager
def atomic_output(path: Path, overwrite: bool | FileKind = False, *, sync: bool = True) -> Iterator[Path]:
    """Yield a hidden, unused path with the same name; what the block makes there then becomes ``path``.

    The block may make a file or a folder. An empty folder at ``path`` is replaced, a filled one never.

    overwrite: with a FileKind, a run may also write the file again, to bring it up to date.
    sync: wait until the data are on the disk, so that a power cut too leaves the old file or the new.
    """
    check_output(path, overwrite)
    try:
        folder = Path(tempfile.mkdtemp(prefix=".gpjc-", suffix=".partial", dir=path.parent))
        try:
            draft = folder / path.absolute().name
            yield draft
            for file in sorted(draft.rglob("*")) if draft.is_dir() else [draft]:
                if sync and file.is_file():
                    with file.open("r+b") as stream:
                        os.fsync(stream.fileno())
            with _lock:
                _publish(draft, path, overwrite)
                for run in _runs[-1:]:
                    run.written.append(path.absolute())
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise GpjcError(
            f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}"
        ) from None


def keep_copy(source: Path, path: Path) -> None:
    """Give a file's present content a second name. That takes no space where there are hard links."""
    with atomic_output(path, sync=False) as draft:
        try:
            os.link(source, draft)
        except OSError:
            shutil.copyfile(source, draft)


def _publish(draft: Path, path: Path, overwrite: bool | FileKind) -> None:
    if not overwrite:
        with suppress(OSError):  # for a folder, and on file systems without links
            os.link(draft, path)  # unlike a rename, this cannot replace a file that has appeared meanwhile
            return
    check_output(path, overwrite)
    is_folder = path.is_dir() and not path.is_symlink()
    if is_folder and not draft.is_dir():
        path.rmdir()
    if draft.is_dir() and os.path.lexists(path) and not is_folder:
        _exchange(draft, path)
    else:
        os.replace(draft, path)


def _exchange(folder: Path, file: Path) -> None:
    """Put a folder in place of a file, which a rename cannot. Only Linux does it in one step."""
    working_folder, exchange = -100, 2
    with suppress(AttributeError, OSError, TypeError):
        first, second = os.fsencode(folder), os.fsencode(file)
        if ctypes.CDLL(None).renameat2(working_folder, first, working_folder, second, exchange) == 0:
            return
    aside = file.rename(file.with_name(f"{file.name}{folder.parent.stem}.old"))  # a crash leaves it in sight
    try:
        folder.rename(file)
    except OSError:
        aside.rename(file)
        raise
    aside.unlink()


def _find(path: Path, others: Iterable[Path]) -> Path | None:
    """The first of ``others`` that is the same file, or would be once written."""
    identity = _identity(path)
    return next((other for other in others if _identity(other) == identity), None)


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _is_of(kind: FileKind, path: Path) -> bool:
    try:
        return not path.stat().st_size or kind.recognises(path)
    except OSError:
        return False


def _hits_input(output: Path, source: Path) -> GpjcError:
    return GpjcError(f"{output} is the input {source.name}, which is never overwritten; choose another name")
