"""The compiled loops of a large direct solve, whose first half needs no data."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.compress.virtual_maps import UNIT
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask, Real
from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.simd.jit import inline, kernel
from gpjc_stream._maths.simd.lanes import (
    PACKED_GAIN,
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
    lower: Real,
) -> None:
    """Cholesky factors of a batch of alias sets' damped normal matrices.

    maps: a fold's ``(block, voxel, lane, 2)``. out: ``(set, the lower triangle row by row)``.
    columns: room for one set's maps. lower: room for its factor, ``(real | imaginary, member, member)``.
    """
    n_blocks, n_voxels = maps.shape[:2]
    for index in range(len(members)):
        voxels, later, count = members[index], members[min(index + 1, len(members) - 1)], 0
        while count < len(voxels) and real[index, count]:
            for block in range(n_blocks):
                column = load_packed(maps, block * n_voxels + voxels[count])
                store(columns, count * n_blocks + block, column * _SCALE)
            count += 1
        for member in range(count):
            for block in range(n_blocks):
                prefetch_packed(maps, block * n_voxels + later[member])
            if member % 2 == 0:
                _two_rows(columns, n_blocks, member, min(member + 1, count - 1), lower)
            row_re, row_im, at = lower[0, member], lower[1, member], member * (member + 1) // 2
            for other in range(member + 1):
                re, im, other_re, other_im = row_re[other], row_im[other], lower[0, other], lower[1, other]
                for k in range(other):
                    re -= row_re[k] * other_re[k] + row_im[k] * other_im[k]
                    im -= row_im[k] * other_re[k] - row_re[k] * other_im[k]
                if other < member:
                    row_re[other], row_im[other] = re / other_re[other], im / other_re[other]
                else:  # rounding must not make a singular system indefinite
                    row_re[other], row_im[other] = np.sqrt(max(re, 0.0) + damping), 0.0
                out[index, at + other] = complex(row_re[other], row_im[other])


@inline
def _two_rows(columns: Buffer, n_blocks: int, one: int, two: int, lower: Real) -> None:
    """Of the normal matrix, up to its diagonal. Two at once keep the processor's multipliers busy."""
    for other in range(two + 1):
        first = second = zero()
        for block in range(n_blocks):
            column = load(columns, other * n_blocks + block)
            first = add_product(first, conjugate(load(columns, one * n_blocks + block)), column)
            second = add_product(second, conjugate(load(columns, two * n_blocks + block)), column)
        for row, entry in ((one, total(first)), (two, total(second))):
            lower[0, row, other], lower[1, row, other] = entry.real, entry.imag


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
