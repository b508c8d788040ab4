"""The virtual maps E'_g (equation 14) on the solver's grid, kept only inside the object and in 16 bits."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._host.threads import n_threads, parallel_map
from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.compress.interpolation import Nodes, choose_nodes, node_table
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Real
from gpjc_stream._maths.model.encoding_vectors import EncodingVectors, Voxels
from gpjc_stream._maths.model.given import is_given
from gpjc_stream._maths.model.grid import Grid
from gpjc_stream._maths.simd import N_LANES, has_jit

UNIT = 32700.0
"""The stored integer that stands for 1. A voxel's maps have a norm of at most 1, so none overflows."""
_CHUNK, _TOGETHER = 512, 2**14
KEPT_BYTES = 1_700_000_000
"""Beyond this, interpolating a fold at each use is worth the memory that it saves."""
_WORTH_COMPILING = 1e10
"""Multiplications. Fewer take less time than loading the kernels."""


class VirtualMaps:
    """The virtual maps of a calibration and a compression on one grid, fold by fold.

    Where cycles differ, they would be the whole encoding matrix, and are computed whenever they are needed.

    support: ``(set, z, y, x)``, the unknowns.
    folds: the unknowns of each fold, sorted by z, then y, then set, then x.
    starts, run_starts: where each fold begins among all unknowns, and each ``(z, y)`` in its fold.
    is_large: whether compiled loops repay their loading.
    n_maps: of a fold; those of all groups.
    """

    def __init__(self, calibration: SignalModel, compression: Compression, grid: Grid) -> None:
        self.calibration, self.compression, self.grid = calibration, compression, grid
        self.support = calibration.support(grid.axes())
        self.n_maps = compression.n_maps * compression.cycles.n_groups
        self.n_blocks = -(-self.n_maps // N_LANES)
        self.folds, self.run_starts, self._columns = zip(
            *parallel_map(self._voxels, range(grid.n_folds)), strict=True
        )
        self.starts = np.cumsum([0, *(len(fold.z) for fold in self.folds)])
        self._kept: list[NDArray[np.int16]] = []
        self._spare: dict[int, NDArray[np.int16]] = {}
        self._table: tuple[list[Nodes], Real] | None = None
        self.is_large = (
            has_jit() and self.starts[-1] * self.n_maps * compression.depths.sum() > _WORTH_COMPILING
        )
        worth_it = self.is_large and compression.cycles.repeats and not is_given(calibration)
        if worth_it and (nodes := choose_nodes(calibration, compression, grid.axes(), self.support)):
            self._table = nodes, node_table(calibration, compression, nodes, UNIT)

    @cached_property
    def places(self) -> Integers:
        """``(set, z, y, x)``: each unknown's place among those of all folds, and -1 elsewhere."""
        places = np.full(self.support.shape, -1, np.int32)
        for fold, first in zip(self.folds, self.starts, strict=False):
            places[fold] = np.arange(first, first + len(fold.z), dtype=np.int32)
        return places

    @property
    def n_kept(self) -> int:
        """How many folds, from the first on, are held."""
        return len(self._kept)

    def _voxels(self, fold: int) -> tuple[Voxels, Integers, Integers]:
        """A fold's unknowns, where each ``(z, y)`` begins, and their columns among those of all sets."""
        columns, (n_sets, n_z, n_y, _) = self.grid.fold_columns(fold).astype(np.int16), self.support.shape
        chosen = self.support[..., columns].transpose(1, 2, 0, 3).reshape(n_z * n_y, n_sets * len(columns))
        counts = chosen.sum(axis=1)
        z, y = (np.repeat(each.ravel(), counts) for each in np.indices((n_z, n_y), np.int16))
        column = np.broadcast_to(np.arange(chosen.shape[1], dtype=np.int16), chosen.shape)[chosen]
        map_set, x = np.divmod(column, np.int16(max(1, len(columns))))
        return Voxels(map_set, z, y, columns[x]), np.append(0, np.cumsum(counts)), column

    def keep(self, iterating: bool = False) -> None:
        """Compute and hold the folds, as far as the memory for that goes; the rest are made when needed.

        iterating: whether they are needed often. If they cannot be interpolated, all are then held; if
            they can, none is held otherwise, for fresh memory costs more than interpolating.
        """
        if self.compression.cycles.repeats and (iterating or self._table is None):
            fitting = int(np.searchsorted(self.starts[1:] * 4 * N_LANES * self.n_blocks, KEPT_BYTES, "right"))
            n_kept = self.grid.n_folds if iterating and self._table is None else fitting
            folds = range(len(self._kept), n_kept)
            self._spare = {} if folds else self._spare
            # Small folds are evaluated together, for each evaluation reads all of the coil maps.
            size = max(1, min(_TOGETHER * len(self.folds) // self.starts[-1], -(-len(folds) // n_threads())))
            for some in parallel_map(
                self._made, [folds[at : at + size] for at in range(0, len(folds), size)]
            ):
                self._kept += some

    def block(self, fold: int, block: int) -> NDArray[np.int16]:
        """``(voxel, lane, real | imaginary)`` in units of ``1 / UNIT``; good until the thread's next call."""
        from gpjc_stream._maths.simd.lanes import scratch_buffer

        if fold < len(self._kept):
            return np.asarray(self._kept[fold][block])
        n_voxels = len(self.folds[fold].y)
        room = scratch_buffer("maps", (n_voxels + 1) // 2).view(np.int16).reshape(-1, N_LANES, 2)[:n_voxels]
        self._interpolate(fold, block, room)
        return room

    def _interpolate(self, fold: int, block: int, out: NDArray[np.int16]) -> None:
        from gpjc_stream._maths.compress.kernels import interpolate_block  # Numba is slow to import
        from gpjc_stream._maths.simd.lanes import scratch_buffer

        assert self._table is not None
        ((z, y, x), table), columns = self._table, self.grid.fold_columns(fold)
        interpolate_block(
            table[block], (z.first, y.first, x.first), (z.weights, y.weights, x.weights),
            columns, self.run_starts[fold], self._columns[fold], out,
            scratch_buffer("nodes", (len(z.at) + 1) * len(y.at) * table.shape[1] * len(columns)),
        )  # fmt: skip

    def packed(self, fold: int) -> NDArray[np.int16]:
        """Every `block` of a fold; good until the thread's next call."""
        if fold < len(self._kept):
            return self._kept[fold]
        if (thread := threading.get_ident()) not in self._spare:
            self._spare[thread] = self._room(int(np.diff(self.starts).max()))
        return self._made(range(fold, fold + 1), self._spare[thread])[0]

    def _room(self, n_voxels: int) -> NDArray[np.int16]:
        room = np.empty(self.n_blocks * n_voxels * 2 * N_LANES + 32, np.int16)
        return room[-room.ctypes.data % 64 // 2 :]  # to start on a cache line

    def _made(self, folds: range, room: NDArray[np.int16] | None = None) -> list[NDArray[np.int16]]:
        """`packed` for each of these folds. Spare lanes are zero."""
        made = []
        for n_voxels in (len(self.folds[fold].y) for fold in folds):
            values = (self._room(n_voxels) if room is None else room)[
                : self.n_blocks * n_voxels * 2 * N_LANES
            ]
            made.append(values.reshape(self.n_blocks, -1, N_LANES, 2))
        if self._table is None:
            self._evaluate(folds, made)
        else:
            for fold, block in itertools.product(folds, range(self.n_blocks)):
                self._interpolate(fold, block, made[fold - folds[0]][block])
        return made

    def _evaluate(self, folds: range, out: list[NDArray[np.int16]]) -> None:
        vectors = self._vectors(
            Voxels(*map(np.concatenate, zip(*(self.folds[n] for n in folds), strict=True)))
        )
        scaled = np.zeros((_CHUNK, self.n_blocks * N_LANES), np.complex64)
        for start, values in zip(self.starts[folds] - self.starts[folds[0]], out, strict=True):
            for first in range(0, values.shape[1], _CHUNK):
                part = slice(start + first, start + min(first + _CHUNK, values.shape[1]))
                maps = self.compression.maps(vectors.coils[:, part] * np.float32(UNIT), vectors.waves(part)).T
                scaled[: len(maps), : self.n_maps] = maps
                rounded = np.rint(scaled[: len(maps)].view(np.float32)).astype(np.int16)
                values[:, first : first + _CHUNK] = rounded.reshape(len(maps), -1, N_LANES, 2).swapaxes(0, 1)

    def columns(self, fold: int) -> Callable[[Integers], Complex]:
        """A function from some of the fold's voxels, ``(...)``, to their ``(..., map)`` maps."""

        def computed(voxels: Integers) -> Complex:
            vectors = self._vectors(self.folds[fold].take(voxels.ravel()))
            return self.compression.maps(vectors.coils, vectors.waves()).T.reshape(*voxels.shape, -1)

        def unpacked(voxels: Integers) -> Complex:
            columns = np.moveaxis(values.take(voxels, axis=1), 0, -3).astype(np.float32, order="C")
            columns *= np.float32(1 / UNIT)
            return columns.reshape(*voxels.shape, -1).view(np.complex64)[..., : self.n_maps]

        if not self.compression.cycles.repeats:
            return computed
        values = self.packed(fold)
        return unpacked

    def _vectors(self, voxels: Voxels) -> EncodingVectors:
        return EncodingVectors(self.calibration, self.compression.cycles, self.grid.axes(), voxels)


def evaluate_maps(calibration: SignalModel, compression: Compression, axes: Axes) -> Complex:
    """The central cycle's ``(map, z, y, x)`` virtual maps of the first set; zero outside the object."""
    support, cycles = calibration.coils.support(axes), compression.cycles
    vectors = EncodingVectors(calibration, cycles, axes, Voxels.of(support[None]))
    maps = np.zeros((compression.n_maps, *support.shape), np.complex64)
    first = 0 if cycles.repeats else cycles.centre * compression.n_maps
    maps[:, support] = compression.maps(vectors.coils, vectors.waves())[first : first + len(maps)]
    return maps
