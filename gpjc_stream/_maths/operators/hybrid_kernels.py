"""The compiled loops of the hybrid operator. Each serves one instant of every cycle, and one block of coils.

Both take:
    coils: ``(voxel, lane, real | imaginary)``. columns: each voxel's x.
    runs: where the runs of each ``(z, y)`` begin. starts: where the voxels of each run begin.
    folds: each x's place in the transform over the cycles. twiddles: ``(x, node)``.
    psf: ``(run, node, cycle)``, with the cycles in the order of that transform's output.
    places: ``(line, cycle)`` is at the sum of the two places in ``data``.
    scratch: ``(z, y, cycle)``, then a row for each node, a row of products, and spare room.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.model.encoding import Complex, Integers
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
    store,
    store_run,
    zero,
)

Layout = tuple[NDArray[np.int16], NDArray[np.int16], Integers, Integers, Integers]
Sampling = tuple[Integers, Integers, Integers, Integers]


@kernel
def to_lines(
    layout: Layout, twiddles: Complex, psf: Complex, plans: tuple[Plan, Plan, Plan], sampling: Sampling,
    values: Complex, data: Complex, scratch: Buffer,
) -> None:  # fmt: skip
    """From the unknowns' ``values`` to ``data``."""
    coils, columns, runs, starts, folds = layout
    line_rows, column_starts, line_places, cycle_places = sampling
    n_z, n_y, n_c = len(plans[0][1]), len(plans[1][1]), len(plans[2][1])
    pitch = n_y * (n_c | 1) | 1  # odd, so that a column does not fall into a few cache sets
    row = n_z * pitch
    for z in range(n_z):
        for y in range(n_y):
            at = z * pitch + y * (n_c | 1)
            _clear(scratch, at, n_c)
            for run in range(runs[z * n_y + y], runs[z * n_y + y + 1]):
                for node in range(psf.shape[1]):
                    _clear(scratch, row, n_c)
                    for voxel in range(starts[run], starts[run + 1]):
                        x = np.uintp(columns[np.uintp(voxel)])
                        value, place = values[np.uintp(voxel)] * twiddles[x, node], row + folds[x]
                        store(
                            scratch,
                            place,
                            add_product(load(scratch, place), load_packed(coils, voxel), value),
                        )
                    transform(scratch, row, 1, plans[2], FORWARD)
                    for c in range(n_c):
                        summed = add_product(load(scratch, at + c), load(scratch, row + c), psf[run, node, c])
                        store(scratch, at + c, summed)
        for c in range(n_c if runs[z * n_y] < runs[(z + 1) * n_y] else 0):
            transform(scratch, z * pitch + c, n_c | 1, plans[1], FORWARD)
    for y in range(n_y):
        for c in range(n_c if column_starts[y] < column_starts[y + 1] else 0):
            at = y * (n_c | 1) + c
            transform(scratch, at, pitch, plans[0], FORWARD)
            for line in range(column_starts[y], column_starts[y + 1]):
                store_run(
                    data, line_places[line] + cycle_places[c], load(scratch, at + line_rows[line] * pitch)
                )


@kernel
def from_lines(
    layout: Layout, twiddles: Complex, psf: Complex, plans: tuple[Plan, Plan, Plan], sampling: Sampling,
    sums: Complex, data: Complex, scratch: Buffer,
) -> None:  # fmt: skip
    """Add the adjoint of `to_lines` to ``sums``, which has N_LANES values to spare."""
    coils, columns, runs, starts, folds = layout
    line_rows, column_starts, line_places, cycle_places = sampling
    n_z, n_y, n_c, n_nodes = len(plans[0][1]), len(plans[1][1]), len(plans[2][1]), psf.shape[1]
    pitch = n_y * (n_c | 1) | 1
    rows = n_z * pitch
    products = rows + n_nodes * n_c
    for y in range(n_y):
        for c in range(n_c if column_starts[y] < column_starts[y + 1] else 0):
            at = y * (n_c | 1) + c
            for z in range(n_z):
                store(scratch, at + z * pitch, zero())
            for line in range(column_starts[y], column_starts[y + 1]):
                store(
                    scratch, at + line_rows[line] * pitch, load_run(data, line_places[line] + cycle_places[c])
                )
            transform(scratch, at, pitch, plans[0], BACKWARD)
    for z in range(n_z):
        if runs[z * n_y] == runs[(z + 1) * n_y]:
            continue
        for y in range(n_y):
            _clear(scratch, z * pitch + y * (n_c | 1), n_c * (column_starts[y] == column_starts[y + 1]))
        for c in range(n_c):
            transform(scratch, z * pitch + c, n_c | 1, plans[1], BACKWARD)
        for y in range(n_y):
            at = z * pitch + y * (n_c | 1)
            for run in range(runs[z * n_y + y], runs[z * n_y + y + 1]):
                for node in range(n_nodes):
                    for c in range(n_c):
                        turned = add_product(zero(), load(scratch, at + c), psf[run, node, c].conjugate())
                        store(scratch, rows + node * n_c + c, turned)
                    transform(scratch, rows + node * n_c, 1, plans[2], BACKWARD)
                for voxel in range(starts[run], starts[run + 1]):
                    x, summed = np.uintp(columns[np.uintp(voxel)]), zero()
                    for node in range(n_nodes):
                        each = load(scratch, rows + node * n_c + folds[x])
                        summed = add_product(summed, each, twiddles[x, node].conjugate())
                    product = add_product(zero(), conjugate(load_packed(coils, voxel)), summed)
                    store(scratch, products + (voxel & (N_LANES - 1)), product)
                    if voxel & (N_LANES - 1) == N_LANES - 1:
                        _add_totals(sums, voxel + 1 - N_LANES, scratch, products)
    _add_totals(sums, starts[-1] & -N_LANES, scratch, products)


@inline
def _clear(scratch: Buffer, first: int, count: int) -> None:
    for index in range(first, first + count):
        store(scratch, index, zero())


@inline
def _add_totals(sums: Complex, first: int, scratch: Buffer, at: int) -> None:
    """Sum each of N_LANES values across its lanes."""
    even, odd = (
        merge_2(_four(scratch, at), _four(scratch, at + 2)),
        merge_2(_four(scratch, at + 1), _four(scratch, at + 3)),
    )
    store_run(sums, first, load_run(sums, first) + merge_1(even, odd))


@inline
def _four(scratch: Buffer, at: int) -> Any:
    return merge_4(
        merge_8(load(scratch, at), load(scratch, at + 8)),
        merge_8(load(scratch, at + 4), load(scratch, at + 12)),
    )
