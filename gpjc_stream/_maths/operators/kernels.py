"""The compiled loops of the fused operator."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.simd.jit import inline, kernel
from gpjc_stream._maths.simd.lane_fft import BACKWARD, FORWARD, Plan, transform
from gpjc_stream._maths.simd.lanes import (
    Buffer,
    add_product,
    conjugate,
    load,
    load_packed,
    load_run,
    merge_1,
    merge_2,
    merge_4,
    merge_8,
    power,
    prefetch_packed,
    store,
    store_run,
    total,
    zero,
)

BOTH_WAYS, FORWARD_ONLY, ADJOINT_ONLY = range(3)
_AHEAD = 48
"""Voxels. The processor does not read ahead by itself while it is busy with an FFT."""


@kernel
def through_block(
    maps: NDArray[np.int16],
    voxel_y: Integers,
    starts: Integers,
    values: Complex,
    sums: Complex,
    data: Buffer,
    weights: Real,
    line_rows: Integers,
    column_starts: Integers,
    plan_z: Plan,
    plan_y: Plan,
    scale: np.float32,
    mode: int,
    scratch: Buffer,
) -> float:
    """Add to ``sums`` the gradient of one fold and one block of maps, and return their squared residual.

    ``data`` may be empty. FORWARD_ONLY writes it instead, and ADJOINT_ONLY adds its adjoint.
    starts: where the voxels of each ``(z, y)`` begin. scratch: the plane, a column, and spare room.
    """
    n_z, n_y = len(plan_z[1]), len(plan_y[1])
    pitch = n_y + 1  # so that a column does not fall into a few cache sets
    errors = n_z * pitch

    for z in range(n_z if mode != ADJOINT_ONLY else 0):
        runs = starts[z * n_y : (z + 1) * n_y + 1]
        for y in range(n_y):
            summed = zero()
            for voxel in range(runs[y], runs[y + 1]):
                prefetch_packed(maps, voxel + _AHEAD)
                summed = add_product(summed, load_packed(maps, voxel), values[np.uintp(voxel)])
            store(scratch, z * pitch + y, summed)
        if runs[0] < runs[n_y]:
            transform(scratch, z * pitch, 1, plan_y, FORWARD)

    residual = 0.0
    for y in range(n_y):
        first, end, squares = column_starts[y], column_starts[y + 1], zero()
        if first < end and mode != ADJOINT_ONLY:
            transform(scratch, y, pitch, plan_z, FORWARD)
        for line in range(first, end):
            error = load(scratch, y + line_rows[line] * pitch) * scale
            if mode == FORWARD_ONLY:
                store(data, line, error)
            elif mode == ADJOINT_ONLY:
                error = load(data, line)
            elif len(data):
                error = error - load(data, line)
            squares = squares + power(error)
            store(scratch, errors + line - first, error * (scale * weights[line]))
        if mode != FORWARD_ONLY:
            for z in range(n_z):
                store(scratch, y + z * pitch, zero())
            for line in range(first, end):
                store(scratch, y + line_rows[line] * pitch, load(scratch, errors + line - first))
            if first < end:
                residual += total(squares).real
                transform(scratch, y, pitch, plan_z, BACKWARD)

    # Backwards, for the maps that were read last are still in the cache.
    for z in range(n_z - 1 if mode != FORWARD_ONLY else -1, -1, -1):
        row, first, end = z * pitch, starts[z * n_y], starts[(z + 1) * n_y]
        if first < end:
            transform(scratch, row, 1, plan_y, BACKWARD)
        # N_LANES voxels share the work of summing across the lanes.
        for voxel in range(first, end - N_LANES + 1, N_LANES):
            even = merge_2(
                _four(maps, voxel_y, scratch, row, voxel), _four(maps, voxel_y, scratch, row, voxel + 2)
            )
            odd = merge_2(
                _four(maps, voxel_y, scratch, row, voxel + 1), _four(maps, voxel_y, scratch, row, voxel + 3)
            )
            store_run(sums, voxel, load_run(sums, voxel) + merge_1(even, odd))
        for voxel in range(end - (end - first) % N_LANES, end):
            sums[voxel] += total(_one(maps, voxel_y, scratch, row, voxel))
    return residual


@inline
def _one(maps: NDArray[np.int16], voxel_y: Integers, scratch: Buffer, row: int, voxel: int) -> Any:
    prefetch_packed(maps, voxel + _AHEAD)
    return add_product(
        zero(), conjugate(load_packed(maps, voxel)), load(scratch, row + voxel_y[np.uintp(voxel)])
    )


@inline
def _four(maps: NDArray[np.int16], voxel_y: Integers, scratch: Buffer, row: int, voxel: int) -> Any:
    """Every fourth voxel. Wide merges go first, being the cheapest."""
    return merge_4(
        merge_8(_one(maps, voxel_y, scratch, row, voxel), _one(maps, voxel_y, scratch, row, voxel + 8)),
        merge_8(_one(maps, voxel_y, scratch, row, voxel + 4), _one(maps, voxel_y, scratch, row, voxel + 12)),
    )


@kernel
def gather(image: Complex, places: Integers, values: Complex, first_z: int, end_z: int) -> None:
    """Copy a ``(set, z, y, x)`` image of any strides to the vector of its unknowns."""
    for index in range(len(places)):
        for z in range(first_z, end_z):
            for y in range(places.shape[2]):
                row, wanted = image[index, z, y], places[index, z, y]
                for x in range(len(wanted)):
                    if wanted[x] >= 0:
                        values[np.uintp(wanted[x])] = row[x]


@kernel
def scatter(image: Complex, places: Integers, values: Complex, first_z: int, end_z: int) -> None:
    """The reverse of `gather`; other voxels become zero."""
    for index in range(len(places)):
        for z in range(first_z, end_z):
            for y in range(places.shape[2]):
                row, wanted = image[index, z, y], places[index, z, y]
                for x in range(len(wanted)):
                    row[x] = values[np.uintp(wanted[x])] if wanted[x] >= 0 else np.complex64(0)
