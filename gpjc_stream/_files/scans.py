"""Scans and images in files: ISMRMRD HDF5, MRD streams and Siemens raw data, told apart by content."""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import h5py

from gpjc_stream._errors import GpjcError, failing_as
from gpjc_stream._files import foreign, hdf5_images, hdf5_scan, stream_file
from gpjc_stream._files.atomic import atomic_output, protect_input
from gpjc_stream._files.gathering import Source, gather
from gpjc_stream._files.parts import Scan as Scan
from gpjc_stream._files.pulseq.library import spooled_sequences
from gpjc_stream._files.siemens.measurement import twix_measurements
from gpjc_stream._files.siemens.twix import is_twix
from gpjc_stream._host.log import log
from gpjc_stream._mrd.messages import Image, Readout, Waveform

STREAM_SUFFIXES = (".mrd", ".stream", ".bin")

_Item = TypeVar("_Item")


@contextmanager
def open_scan(
    path: str | Path,
    group: str | None = None,
    warn: Callable[[str], None] = log.warning,
    *,
    sequence: str | Path | None = None,
    calibration_scan: str | Path | None = None,
    calibration_sequence: str | Path | None = None,
    as_acquired: bool = False,
) -> Iterator[Scan]:
    """Open a scan read-only. Its noise and its calibration come first, wherever they are found.

    group: the HDF5 group, or the number of a Siemens file's measurement. By default the one with the image.
    warn: told of doubts, such as a stream file that is cut short.
    sequence: the Pulseq file that made the scan, or a folder that has it. By default a spool's copy.
    calibration_scan, calibration_sequence: a measurement that holds the ACS, and its Pulseq file.
    as_acquired: keep the order of the scan's own readouts.
    """
    with ExitStack() as stack:
        source = _open_source(Path(path), stack)
        other = None
        if calibration_scan is not None:
            other = _open_source(Path(calibration_scan), stack)
            other = source if Path(calibration_scan).samefile(path) else other
        sequence = sequence or spooled_sequences(Path(path).with_suffix(".storage"))
        sequences = [None if each is None else Path(each) for each in (sequence, calibration_sequence)]
        doubts: list[str] = []

        def doubt(text: str) -> None:
            doubts.append(text)
            warn(text)

        scan = gather(Path(path), source, group, other, *sequences, as_acquired=as_acquired, warn=doubt)
        scan.doubts = doubts
        yield scan


def _open_source(path: Path, stack: ExitStack) -> Source:
    start = _start_of(path)
    protect_input(path)
    if about := foreign.by_content(start):
        raise GpjcError(f"{path} is {about}")
    raw = stack.enter_context(path.open("rb", buffering=0))
    if is_twix(start):
        return twix_measurements(path, raw)
    try:
        if not _is_hdf5(path):
            return [stream_file.StreamMeasurement(path, raw)]
        file = stack.enter_context(_open_hdf5(path))
        if groups := hdf5_scan.hdf5_measurements(path, file, raw.fileno()):
            return groups
        raise GpjcError(f"{path} holds no readouts: it is HDF5, but no group has an ISMRMRD data table")
    except GpjcError as error:
        if "truncated file" in str(error):
            raise GpjcError(f"{error}; wait until it has been copied, or copy it again") from None
        if about := foreign.by_name(path):
            raise GpjcError(f"{path} is, by its name, {about}") from None
        raise


def header_of(path: Path) -> str:
    """The header of a file's scan, as it is without a sequence."""
    with open_scan(path, warn=lambda _: None, as_acquired=True) as scan:
        return scan.header_xml


def holds_scan(path: Path) -> bool:
    """Whether a file in a folder is to be taken for a scan: raw data, and not images or something else."""
    with suppress(GpjcError):
        if is_twix(_start_of(path)):
            return True
        if not _is_hdf5(path):
            return path.suffix.lower() in (".mrd", ".stream")
        with _open_hdf5(path) as file:
            return bool(hdf5_scan.hdf5_measurements(path, file, -1))
    return path.suffix.lower() in (".dat", ".h5", ".mrd")  # so that what is wrong with it is told


def write_scan(
    path: str | Path, header_xml: str, readouts: Iterable[Readout | Waveform], overwrite: bool = False
) -> None:
    """Write a scan atomically: an MRD stream if the suffix is among STREAM_SUFFIXES, else HDF5."""
    path = Path(path)
    with atomic_output(path, overwrite) as draft:
        if path.suffix.lower() in STREAM_SUFFIXES:
            stream_file.write_stream(draft, header_xml, readouts)
        else:
            _write_hdf5(draft, header_xml, hdf5_scan.write_tables, readouts)


def write_images(path: str | Path, images: Iterable[Image], header_xml: str, overwrite: bool = False) -> None:
    """Write HDF5 atomically, as Gadgetron's client does: the groups ``dataset/image_<series>``."""
    with atomic_output(Path(path), overwrite) as draft:
        _write_hdf5(draft, header_xml, hdf5_images.write_series, images)


def read_images(path: str | Path) -> list[Image]:
    """The images of an HDF5 file, series by series, or those of an MRD stream in their order."""
    path = Path(path)
    if _is_hdf5(path):
        with _open_hdf5(path) as file, hdf5_scan.reading(path):
            images = hdf5_images.read_series(file)
    else:
        images = [event for event, _ in stream_file.read_stream(path) if isinstance(event, Image)]
    if not images:
        raise GpjcError(f"{path} holds no images")
    return images


def _start_of(path: Path) -> bytes:
    with failing_as(f"cannot read {path}"):
        if path.exists() and not path.is_file():
            raise GpjcError(f"cannot read {path}: it is not a regular file")
        with path.open("rb") as file:
            if start := file.read(1024):
                return start
    raise GpjcError(f"{path} is empty")


def _is_hdf5(path: Path) -> bool:
    _start_of(path)
    with hdf5_scan.reading(path):
        return bool(h5py.is_hdf5(path))


def _open_hdf5(path: Path) -> h5py.File:
    with hdf5_scan.reading(path):
        return h5py.File(path, "r")


class _PatientFile(io.FileIO):
    """Keeps a failure to write for ``check``: HDF5 would print tracebacks, or crash as it closes."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure


def _write_hdf5(
    path: Path, header_xml: str, write: Callable[[h5py.Group, Iterable[_Item]], None], items: Iterable[_Item]
) -> None:
    def until_failure() -> Iterator[_Item]:
        for item in items:
            stream.check()
            yield item

    with _PatientFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                group = file.create_group("dataset")
                text = header_xml.partition("\0")[0].encode(errors="replace")
                group.create_dataset("xml", data=[text], dtype=h5py.string_dtype("ascii"))
                write(group, until_failure())
        finally:
            stream.check()  # also in place of whatever HDF5 makes of bytes that were never written
