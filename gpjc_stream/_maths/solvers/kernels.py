"""The compiled loops of a large direct solve, whose first half needs no data."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.compress.virtual_maps import UNIT
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask
from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.simd.jit import inline, kernel
from gpjc_stream._maths.simd.lanes import (
    PACKED_GAIN,
    WIDTH,
    Buffer,
    add_product,
    conjugate,
    load,
    load_packed,
    load_run,
    prefetch_packed,
    store,
    store_run,
    total,
    zero,
)

_SCALE = np.float32(1 / (UNIT * PACKED_GAIN))


@kernel
def factor(
    maps: NDArray[np.int16],
    members: Integers,
    real: Mask,
    damping: float,
    out: Complex,
    columns: Buffer,
    lower: Buffer,
) -> None:
    """Cholesky factors of a batch of alias sets' damped normal matrices.

    maps: a fold's ``(block, voxel, lane, 2)``. out: ``(set, the lower triangle row by row)``.
    columns, lower: room for one set's maps and for its factor, each with three members to spare.
    """
    n_blocks, n_voxels = maps.shape[:2]
    for index in range(len(members)):
        voxels, later, count = members[index], members[min(index + 1, len(members) - 1)], 0
        while count < len(voxels) and real[index, count]:
            for block in range(n_blocks):
                column = load_packed(maps, block * n_voxels + voxels[count])
                store(columns, count * n_blocks + block, column * _SCALE)
            count += 1
        height = (count + N_LANES - 1) // N_LANES  # of the factor's columns, whose rows lie in the lanes
        for at in range(count * height):
            store(lower, at, zero())
        for first in range(0, count, 4):
            for member in range(first, min(first + 4, len(later))):
                for block in range(n_blocks):
                    prefetch_packed(maps, block * n_voxels + later[member])
            _four_columns(columns, n_blocks, first, count, lower, height)
        for one in range(count):
            at = _place(one, one, height)
            pivot = np.float32(np.sqrt(max(lower[at], 0.0) + damping))  # rounding must not make it indefinite
            for block in range(one * height + one // N_LANES, (one + 1) * height):
                store(lower, block, load(lower, block) * (np.float32(1) / pivot))
            out[index, one * (one + 3) // 2] = pivot
            for two in range(one + 1, count):
                at = _place(two, one, height)
                entry = np.complex64(complex(lower[at], lower[at + np.uintp(N_LANES)]))
                out[index, np.uintp(two * (two + 1) // 2 + one)] = entry
                for block in range(two // N_LANES, height):
                    left = load(lower, two * height + block)
                    left = add_product(left, load(lower, one * height + block), -entry.conjugate())
                    store(lower, two * height + block, left)


@inline
def _place(row: int, column: int, height: int) -> Any:
    """Of an entry's real part."""
    return np.uintp(column * height * WIDTH + (row & -N_LANES) * 2 + (row & N_LANES - 1))


@inline
def _four_columns(columns: Buffer, n_blocks: int, first: int, count: int, lower: Buffer, height: int) -> None:
    """Of the normal matrix, from its diagonal down. Four at once keep the processor's multipliers busy."""
    for row in range(first, count):
        a = b = c = d = zero()
        for block in range(n_blocks):
            own, other = conjugate(load(columns, row * n_blocks + block)), first * n_blocks + block
            a = add_product(a, load(columns, other), own)
            b = add_product(b, load(columns, other + n_blocks), own)
            c = add_product(c, load(columns, other + 2 * n_blocks), own)
            d = add_product(d, load(columns, other + 3 * n_blocks), own)
        for offset, entry in ((0, total(a)), (1, total(b)), (2, total(c)), (3, total(d))):
            at = _place(row, first + offset, height)
            lower[at], lower[at + np.uintp(N_LANES)] = entry.real, entry.imag


@kernel
def substitute(
    maps: NDArray[np.int16],
    sets: Integers,
    members: Integers,
    real: Mask,
    factors: Complex,
    left: Complex,
    out: Complex,
) -> None:
    """Solve a batch of alias sets into ``out``, and take what that explains from their rows of ``left``.

    maps: a fold's ``(block, voxel, lane, 2)``. left: ``(set, lanes of all blocks)``.
    out: ``(set + 1, member)``; the last row is spare room.
    """
    n_blocks, n_voxels = maps.shape[:2]
    projected = out[len(sets)]
    for index in range(len(sets)):
        data, voxels, count = left[sets[index]], members[index], 0
        later = members[min(index + 1, len(members) - 1)]
        while count < len(voxels) and real[index, count]:
            summed = zero()
            for block in range(n_blocks):
                column = load_packed(maps, block * n_voxels + voxels[count])
                prefetch_packed(maps, block * n_voxels + later[count])
                summed = add_product(summed, conjugate(column), load_run(data, block * N_LANES))
            projected[count] = total(summed) * _SCALE
            count += 1
        for member in range(count):
            value, row = projected[member], factors[index, member * (member + 1) // 2 :]
            for other in range(member):
                value -= row[other] * projected[other]
            projected[member] = value * (np.float32(1) / row[member].real)
        for member in range(count - 1, -1, -1):
            row = factors[index, member * (member + 1) // 2 :]
            value = out[index, member] = projected[member] * (np.float32(1) / row[member].real)
            for other in range(member):
                projected[other] -= row[other].conjugate() * value
        for block in range(n_blocks):
            summed = zero()
            for member in range(count):
                column = load_packed(maps, block * n_voxels + voxels[member])
                summed = add_product(summed, column, out[index, member])
            store_run(data, block * N_LANES, load_run(data, block * N_LANES) - summed * _SCALE)
