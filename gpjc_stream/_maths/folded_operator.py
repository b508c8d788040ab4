"""The model for any mask: multiply, 2D FFT, sample, and back, fused so that the maps are read once."""

from __future__ import annotations

import math
import threading

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.encoding import Complex, Integers, Real
from gpjc_stream._maths.jit import kernel
from gpjc_stream._maths.lane_fft import plan, transform
from gpjc_stream._maths.lanes import Buffer, aligned_buffer, inner, load, load_packed, store, zero
from gpjc_stream._maths.threads import n_threads, parallel_map
from gpjc_stream._maths.virtual_maps import N_LANES, UNIT, VirtualMaps


class FoldedOperator:
    """The data term ``sum(weights * |model(image) - data|^2) / 2`` of a scan with any mask.

    The model has a norm of at most one, which it reaches with full sampling and no compression.

    k: ``(line, 2)``; folded: ``(fold, line, map)``; weights: ``(line,)``.
    """

    def __init__(self, maps: VirtualMaps, k: Integers, folded: Complex, weights: Real | None = None) -> None:
        maps.keep(always=True)
        grid = maps.grid
        self._folds = [maps.fold(index) for index in range(grid.n_folds)]
        self._voxels = [
            np.ravel_multi_index((f.z, f.y, f.x), grid.shape).astype(np.uint32) for f in self._folds
        ]
        self._row_starts = [np.searchsorted(fold.z, np.arange(grid.n_z + 1)) for fold in self._folds]
        *self._plan_z, place_z = plan(grid.n_z)
        *self._plan_y, place_y = plan(grid.n_y)

        columns = place_y[k[:, 1] % grid.n_y]
        order = np.argsort(columns, kind="stable")
        self._column_starts = np.searchsorted(columns[order], np.arange(grid.n_y + 1))
        self._line_rows = place_z[k[order, 0] % grid.n_z]
        self._weights = np.ones(len(k), np.float32) if weights is None else weights[order].astype(np.float32)
        self._scale = np.float32(1 / (UNIT * math.sqrt(grid.n_z * grid.n_y)))

        # The FFT counts voxels from the corner and the model from the centre; the data take up the difference.
        turns = k[order, 0] * (grid.n_z // 2) / grid.n_z + k[order, 1] * (grid.n_y // 2) / grid.n_y
        recentre = np.exp(-2j * np.pi * turns).astype(np.complex64)[:, None]
        self._data = parallel_map(lambda data: _as_lanes(data[order] * recentre, maps.n_blocks), folded)

        # With more cores than folds, the blocks of a fold are shared out too.
        n_shares = min(maps.n_blocks, math.ceil(3 * n_threads() / grid.n_folds))
        edges = np.linspace(0, maps.n_blocks, n_shares + 1).astype(int).tolist()
        self._tasks = [(fold, *edges[i : i + 2]) for fold in range(grid.n_folds) for i in range(n_shares)]
        self._n_scratch = grid.n_z * (grid.n_y + 3)
        self._local = threading.local()

    def gradient(self, image: Complex, out: Complex, with_data: bool = True) -> float:
        """Write the gradient at a ``(z, y, x)`` image to ``out``; return the unweighted squared residual.

        Voxels outside the object are neither read nor written. Without the data this is the normal operator.
        """
        source, target = image.reshape(-1), out.reshape(-1)

        def run(task: tuple[int, int, int]) -> tuple[float, Complex]:
            index, first, last = task
            if not hasattr(self._local, "scratch"):
                self._local.scratch = aligned_buffer(self._n_scratch)
            fold = self._folds[index]
            values = source.take(self._voxels[index])
            sums = np.zeros_like(values)
            residual = 0.0
            for block in range(first, last):
                residual += _gradient_of_block(
                    fold.values[block], fold.y, self._row_starts[index], values, sums,
                    self._data[index][block], np.float32(with_data), self._weights, self._line_rows,
                    self._column_starts, *self._plan_z, *self._plan_y, self._scale, self._local.scratch,
                )  # fmt: skip
            if first == 0:
                target[self._voxels[index]] = sums
            return residual, sums

        results = parallel_map(run, self._tasks)
        for (index, first, _), (_, sums) in zip(self._tasks, results, strict=True):
            if first:
                target[self._voxels[index]] += sums
        return sum(residual for residual, _ in results)


def _as_lanes(data: Complex, n_blocks: int) -> Buffer:
    """``(line, map)`` to ``(block, line, real | imaginary, lane)``."""
    padded = np.zeros((len(data), n_blocks * N_LANES), np.complex64)
    padded[:, : data.shape[1]] = data
    return np.ascontiguousarray(
        padded.view(np.float32).reshape(-1, n_blocks, N_LANES, 2).transpose(1, 0, 3, 2)
    )


@kernel
def _gradient_of_block(
    maps: NDArray[np.int16],
    voxel_y: Integers,
    row_starts: Integers,
    values: Complex,
    sums: Complex,
    data: Buffer,
    data_weight: np.float32,
    weights: Real,
    line_rows: Integers,
    column_starts: Integers,
    radices_z: Integers,
    twiddles_z: Complex,
    radices_y: Integers,
    twiddles_y: Complex,
    scale: np.float32,
    scratch: Buffer,
) -> float:
    """Add to ``sums`` the gradient of one fold and one block of maps, and return their squared residual.

    ``scratch`` holds the ``(z, y)`` plane, then two columns. A row or a column fits the first-level cache.
    """
    n_z, n_y = len(twiddles_z), len(twiddles_y)
    pitch = n_y + 1  # so that a column does not fall into a few cache sets
    column, sampled = n_z * pitch, n_z * (pitch + 1)

    for z in range(n_z):
        row = z * pitch
        for y in range(n_y):
            store(scratch, row + y, zero())
        for voxel in range(row_starts[z], row_starts[z + 1]):
            at = row + voxel_y[voxel]
            store(scratch, at, load(scratch, at) + load_packed(maps, voxel) * values[voxel])
        if row_starts[z] < row_starts[z + 1]:
            transform(scratch, row, radices_y, twiddles_y, np.bool_(False))

    residual = 0.0
    for y in range(n_y):
        taken = column_starts[y] < column_starts[y + 1]
        for z in range(n_z):
            store(scratch, column + z, load(scratch, z * pitch + y))
            store(scratch, sampled + z, zero())
        if taken:
            transform(scratch, column, radices_z, twiddles_z, np.bool_(False))
            for line in range(column_starts[y], column_starts[y + 1]):
                error = load(scratch, column + line_rows[line]) * scale - load(data, line) * data_weight
                residual += inner(error, error).real
                store(scratch, sampled + line_rows[line], error * (scale * weights[line]))
            transform(scratch, sampled, radices_z, twiddles_z, np.bool_(True))
        for z in range(n_z):
            store(scratch, z * pitch + y, load(scratch, sampled + z))

    for z in range(n_z):
        row = z * pitch
        if row_starts[z] < row_starts[z + 1]:
            transform(scratch, row, radices_y, twiddles_y, np.bool_(True))
        for voxel in range(row_starts[z], row_starts[z + 1]):
            sums[voxel] += inner(load_packed(maps, voxel), load(scratch, row + voxel_y[voxel]))
    return residual
