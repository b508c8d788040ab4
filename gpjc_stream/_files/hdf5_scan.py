"""The scan in an ISMRMRD HDF5 file: a group with ``xml`` and the tables ``data`` and ``waveforms``."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.hdf5_heap import HeapReader, UnusualLayoutError
from gpjc_stream._files.measurement import Measurement
from gpjc_stream._mrd import limits
from gpjc_stream._mrd.heads import readout_head, waveform_head
from gpjc_stream._mrd.messages import Readout, Waveform, ismrmrd
from gpjc_stream._mrd.xml import decode_xml

_BLOCK_ROWS = 32
_MAX_HEADS_BYTES = 4 << 30


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever h5py raises; a damaged file brings out each of these types."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, IndexError, TypeError, ValueError) as error:
        raise GpjcError(f"cannot read {path} as ISMRMRD HDF5: {error}") from None


def hdf5_measurements(path: Path, file: h5py.File, descriptor: int) -> list[Measurement]:
    """The groups that hold a scan. descriptor: the same file, open for reading."""

    def holds_scan(group: object) -> bool:
        table = group.get("data") if isinstance(group, h5py.Group) else None
        members = (table.dtype.names or ()) if isinstance(table, h5py.Dataset) and table.ndim == 1 else ()
        return {"head", "traj", "data"} <= set(members)

    with reading(path):
        names = ["/", *file]  # a visit passes over links
        file.visit(names.append)
        groups = {name: file.get(name) for name in names}
        return [Hdf5Group(path, name, each, descriptor) for name, each in groups.items() if holds_scan(each)]


class Hdf5Group(Measurement):
    """Its name is the group's."""

    def __init__(self, path: Path, name: str, group: h5py.Group, descriptor: int) -> None:
        super().__init__(path, name)
        self._group, self._table, self._descriptor = group, group["data"], descriptor
        self._heap: HeapReader | None = None
        self._cells: list[tuple[tuple[int, int, int], tuple[int, int, int]]] = []
        self._block_start = -1
        self._block: Any = None

    @cached_property
    def header_xml(self) -> str:
        with reading(self.path):
            if not len(self._table):
                raise GpjcError(f"{self.path} holds no readouts")
            if "xml" not in self._group:
                raise GpjcError(f"{self.path} has no MRD header: {self._group.name}/xml is missing")
            text = np.asarray(self._group["xml"][()]).reshape(-1)
            raw = text.tobytes() if text.dtype.itemsize == 1 else bytes(text[0])
        limits.check_size(f"the header of {self.path}", len(raw), limits.MAX_TEXT_BYTES)
        return decode_xml(raw)

    @cached_property
    def heads(self) -> NDArray[Any]:
        layout = ismrmrd.hdf5.acquisition_header_dtype
        with reading(self.path):
            limits.check_size(
                f"the table of {self.path}", len(self._table) * layout.itemsize, _MAX_HEADS_BYTES
            )
            with suppress(UnusualLayoutError):
                heap = HeapReader(self._table, self._descriptor)
                rows = heap.rows()
                self._heap = heap
                self._cells = list(zip(rows["traj"].tolist(), rows["data"].tolist(), strict=True))
                return _laid_out(rows["head"], layout)
            heads = np.zeros(len(self._table), layout)
            for start in range(0, len(heads), _BLOCK_ROWS):  # the library reads whole rows in any case
                block = slice(start, start + _BLOCK_ROWS)
                heads[block] = _laid_out(self._table[block]["head"], layout)
            return heads

    def read(self, row: int) -> Readout:
        head = self.head(row)
        sizes = _cell_sizes(head)
        with reading(self.path):
            if self._heap is not None:
                with suppress(UnusualLayoutError):
                    return _readout(head, *map(self._heap.read, self._cells[row], sizes))
            if (start := row - row % _BLOCK_ROWS) != self._block_start:
                self._block_start, self._block = start, self._table[start : start + _BLOCK_ROWS]
            trajectory, data = self._block["traj"][row - start], self._block["data"][row - start]
            if (trajectory.size, data.size) != sizes:
                raise GpjcError(
                    f"readout {row} of {self.path} holds {data.size // 2} samples and "
                    f"{trajectory.size} trajectory values, but its head announces {head.active_channels} "
                    f"channels of {head.number_of_samples} and {head.trajectory_dimensions} dimensions"
                )
            return _readout(head, _floats(trajectory), _floats(data))

    def waveforms(self) -> Iterator[Waveform]:
        with reading(self.path):
            table = self._group.get("waveforms")
            for start in range(0, 0 if table is None else len(table), _BLOCK_ROWS):
                rows = table[start : start + _BLOCK_ROWS]
                heads = to_heads(rows["head"], ismrmrd.hdf5.waveform_header_dtype, ismrmrd.WaveformHeader)
                for head, data in zip(heads, rows["data"], strict=True):
                    samples = np.asarray(data, np.uint32).reshape(head.channels, head.number_of_samples)
                    yield Waveform(head, samples)


def to_heads(stored: NDArray[Any], dtype: np.dtype[Any], head_type: Any) -> list[Any]:
    """Stored heads as ``head_type``, whose layout is ``dtype``."""
    raw = _laid_out(stored, dtype).tobytes()
    return [head_type.from_buffer_copy(raw, offset) for offset in range(0, len(raw), dtype.itemsize)]


def _laid_out(stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Writers pad and order the members of a head differently."""
    converted = np.zeros(len(stored), dtype)
    if stored.dtype.names == dtype.names:
        converted[...] = stored
    else:
        for name in dtype.names or ():
            converted[name] = stored[name]
    return converted


def _cell_sizes(head: Any) -> tuple[int, int]:
    """The floats in a row's trajectory and in its data."""
    n_samples = head.number_of_samples
    limits.check_readout(head.active_channels, n_samples, head.trajectory_dimensions)
    return n_samples * head.trajectory_dimensions, 2 * n_samples * head.active_channels


def _floats(values: NDArray[Any]) -> NDArray[np.float32]:
    return np.ascontiguousarray(values, np.float32)


def _readout(head: Any, trajectory: NDArray[np.float32], data: NDArray[np.float32]) -> Readout:
    n_samples, n_dimensions = head.number_of_samples, head.trajectory_dimensions
    return Readout(
        head,
        data.view(np.complex64).reshape(head.active_channels, n_samples),
        trajectory.reshape(n_samples, n_dimensions) if n_dimensions else None,
    )


def write_tables(group: h5py.Group, items: Iterable[Readout | Waveform]) -> None:
    """Append readouts and waveforms to a group, a block at a time."""
    remaining = iter(items)
    while block := list(itertools.islice(remaining, _BLOCK_ROWS)):
        readouts = [item for item in block if isinstance(item, Readout)]
        rows = np.zeros(len(readouts), ismrmrd.hdf5.acquisition_dtype)
        for index, readout in enumerate(readouts):
            rows["head"][index] = np.frombuffer(readout_head(readout), rows.dtype["head"])[0]
            rows["traj"][index] = _floats(np.ravel([] if readout.trajectory is None else readout.trajectory))
            rows["data"][index] = np.ascontiguousarray(readout.data, np.complex64).view(np.float32).ravel()
        _append(group, "data", rows)

        waveforms = [item for item in block if isinstance(item, Waveform)]
        rows = np.zeros(len(waveforms), ismrmrd.hdf5.waveform_dtype)
        for index, waveform in enumerate(waveforms):
            rows["head"][index] = np.frombuffer(waveform_head(waveform), rows.dtype["head"])[0]
            rows["data"][index] = waveform.data.astype(np.uint32).ravel()
        _append(group, "waveforms", rows)


def _append(group: h5py.Group, name: str, rows: NDArray[Any]) -> None:
    if len(rows):
        if name not in group:
            group.create_dataset(name, (0,), rows.dtype, maxshape=(None,), chunks=(_BLOCK_ROWS,))
        table = group[name]
        table.resize((len(table) + len(rows),))
        table[-len(rows) :] = rows
