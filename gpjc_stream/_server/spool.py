"""The spool folder: each scan's raw stream and record, and how long they are kept.

A scan is the files ``ID.*`` that docs/server.md lists.
Whoever works on a scan holds a lock on its stream, so several servers may share a folder.
"""

import errno
import fcntl
import json
import os
import re
import secrets
import shutil
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output
from gpjc_stream._host.limits import GB
from gpjc_stream._mrd.protocol import Close, encode
from gpjc_stream._server.backlog import Parts
from gpjc_stream._server.logs import log_event, timestamp

FORMAT_VERSION = 1
_SCAN_FILE = re.compile(r"(\d{8}T\d{6}Z-[0-9a-f]{8})\.(mrd|json(\.new)?|images\.(h5|mrd)|chain\.xml|storage)")
_CLOSE = encode(Close())
_PROBE_BYTES = 1 << 20
_DAY_S = 86400


def new_scan_id() -> str:
    """A name that sorts by time and says nothing of the patient."""
    return f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(4)}"


@dataclass
class Record:
    """The content of ``ID.json``.

    state: ``open`` until the scan has ended as ``done`` or ``failed``.
    complete: whether the stream holds everything up to the client's CLOSE.
    recoveries: how often a restarted server has begun on the scan.
    """

    version: int = FORMAT_VERSION
    received: str = field(default_factory=timestamp)
    state: str = "open"
    error: str | None = None
    config_name: str | None = None
    config_xml: str | None = None
    parameters: list[str] = field(default_factory=list)
    complete: bool = False
    readouts: int = 0
    images: int = 0
    recoveries: int = 0


class Entry:
    """One scan's files. Every method may raise OSError or GpjcError.

    descriptor: the locked stream, or -1. size: its whole messages, in bytes.
    """

    def __init__(self, folder: Path, scan_id: str, max_bytes: float = float("inf")) -> None:
        self.scan_id = scan_id
        stem = folder / scan_id
        self.stream_path, self.record_path = stem.with_suffix(".mrd"), stem.with_suffix(".json")
        self.image_stream_path = stem.with_suffix(".images.mrd")
        self.images_path = stem.with_suffix(".images.h5")
        self.chain_path, self.storage = stem.with_suffix(".chain.xml"), stem.with_suffix(".storage")
        self.descriptor, self.size, self._max_bytes = -1, 0, max_bytes

    def lock(self, *, create: bool = False) -> None:
        """Open the stream. Raises BlockingIOError if someone else has."""
        self.descriptor = os.open(self.stream_path, os.O_RDWR | (os.O_CREAT | os.O_EXCL) * create, 0o600)
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | (0 if create else fcntl.LOCK_NB))
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOTSUP):  # a file system without locks
                self.close()
                raise

    def append(self, parts: Parts) -> range:
        """Write one message and return its place. After a failure the stream ends with the one before."""
        start, stop = self.size, self.size + sum(map(len, parts))
        if stop > self._max_bytes:
            raise OSError(errno.EFBIG, "the scan alone exceeds --keep-gb")
        try:
            position = start + os.writev(self.descriptor, parts)
            while position < stop:
                position += os.write(self.descriptor, b"".join(parts)[position - start :])
        except OSError:
            with suppress(OSError):
                os.ftruncate(self.descriptor, start)
            raise
        self.size = stop
        return range(start, stop)

    def append_image(self, message: bytes, is_first: bool) -> None:
        """Keep an encoded image, in case its worker does not live to store them all."""
        with self.image_stream_path.open("wb" if is_first else "r+b") as stream:
            stream.seek(0 if is_first else -len(_CLOSE), os.SEEK_END)
            stream.writelines([message, _CLOSE])

    def save(self, record: Record) -> None:
        """Replace the record, all at once. A wait for the disk would hold up the scan."""
        with atomic_output(self.record_path, overwrite=True, sync=False) as draft:
            draft.write_text(json.dumps(asdict(record), indent=1) + "\n", encoding="ascii")

    def load(self) -> Record:
        """The record; raises GpjcError if this release cannot read it."""
        try:
            content = json.loads(self.record_path.read_bytes())
            if content["version"] != FORMAT_VERSION:
                raise GpjcError("its record was written by a newer release")
            record = Record(**{each.name: content[each.name] for each in fields(Record)})
            if not isinstance(record.recoveries, int) or not isinstance(record.parameters, list):
                raise TypeError
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            raise GpjcError("its record is missing or unreadable") from None
        return record

    def close(self) -> None:
        """Unlock the scan."""
        if self.descriptor >= 0:
            descriptor, self.descriptor = self.descriptor, -1
            os.close(descriptor)


class Spool:
    """The folder, made if need be. Files that are not a scan's are never touched."""

    def __init__(self, folder: Path, keep_days: float, keep_gb: float) -> None:
        self.folder = folder.absolute()
        self._keep_s, self._max_bytes = keep_days * _DAY_S, keep_gb * GB
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):  # each scan reports a full disk
                raise GpjcError(f"cannot spool to {folder}: {error.strerror}") from None

    def fault(self) -> str | None:
        """Why the folder cannot take even a small scan now, if so."""
        try:
            with tempfile.TemporaryFile(dir=self.folder) as probe:
                probe.write(bytes(_PROBE_BYTES))
        except OSError as error:
            return error.strerror
        return None

    def entry(self, scan_id: str) -> Entry:
        """A scan's files, not yet opened."""
        return Entry(self.folder, scan_id, self._max_bytes)

    def scans(self) -> dict[str, dict[Path, os.stat_result]]:
        """Each scan's files, oldest scan first."""
        found: dict[str, dict[Path, os.stat_result]] = defaultdict(dict)
        for path in self.folder.iterdir():
            if name := _SCAN_FILE.fullmatch(path.name):
                with suppress(FileNotFoundError):
                    found[name[1]][path] = path.lstat()
        return dict(sorted(found.items(), key=lambda scan: _changed(scan[1])))

    def tidy(self) -> None:
        """Delete scans past their age, then others until the rest fit, but never the newest for its size.

        Those that were reconstructed go first, for the spool may hold the only copy of the others.
        """
        scans, now = self.scans(), time.time()
        for scan_id, files in list(scans.items()):
            if now - _changed(files) > self._keep_s and self._delete(scan_id, list(files), "age"):
                del scans[scan_id]
        sizes = {scan_id: sum(map(_size, files.items())) for scan_id, files in scans.items()}
        excess = sum(sizes.values()) - self._max_bytes
        for scan_id in sorted(list(scans)[:-1], key=self._is_precious) if excess > 0 else ():
            if excess > 0 and self._delete(scan_id, list(scans[scan_id]), "size"):
                excess -= sizes[scan_id]
        for draft in self.folder.glob(".gpjc-*.partial"):  # what a killed process was storing
            with suppress(FileNotFoundError):
                if now - draft.lstat().st_mtime > min(3600, max(60, self._keep_s)):
                    shutil.rmtree(draft, ignore_errors=True)

    def _is_precious(self, scan_id: str) -> bool:
        with suppress(GpjcError):
            return self.entry(scan_id).load().state != "done"
        return True

    def _delete(self, scan_id: str, paths: list[Path], reason: str) -> bool:
        entry = self.entry(scan_id)
        try:
            with suppress(FileNotFoundError):
                entry.lock()
            for path in paths:
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)
        except OSError as error:
            if not isinstance(error, BlockingIOError):
                log_event("spool_error", "error", scan=scan_id, message=f"cannot delete it: {error.strerror}")
            return False
        finally:
            entry.close()
        log_event("deleted", scan=scan_id, reason=reason)
        return True


def _size(file: tuple[Path, os.stat_result]) -> int:
    with suppress(FileNotFoundError):
        if file[0].suffix == ".storage":
            return sum(each.stat().st_size for each in file[0].glob("*/*"))
    return file[1].st_size


def _changed(files: dict[Path, os.stat_result]) -> float:
    return max(each.st_mtime for each in files.values())
