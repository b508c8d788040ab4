"""The paper's algorithm 1: on a lattice, equation 16 falls into one small system for each alias set."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._host.threads import n_threads, parallel_map
from gpjc_stream._maths.compress.gfactor import UNDAMPED, variance
from gpjc_stream._maths.compress.virtual_maps import VirtualMaps
from gpjc_stream._maths.model.alias_sets import batches, gram, line_data, origin_phase, set_data, set_numbers
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask, Real
from gpjc_stream._maths.model.sampling import Lattice
from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.solvers.lsqr import lsqr

_BATCH_VALUES = 2**16
FACTORED_BYTES, INVERTED_BYTES = 1 << 30, 1 << 24
_LEAST_PIVOT = 1e-5
"""Well above the rounding errors of a normal matrix in single precision."""

_Batch = tuple[Integers, Integers, Mask]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What a solver found. image: ``(set, z, y, x)`` on the maps' grid.

    residuals: each group's ``(line, map, cycle)`` data less the model's.
    history: the squared residual after each iteration; a direct solve has one.
    """

    image: Complex
    residuals: list[Complex]
    history: list[float]


class LatticeSystems:
    """Minimises ``|E' image - data|^2 + damping |image|^2`` for groups that each sample a lattice.

    The groups share their grid and their unknowns, and their lattices differ only in origin.
    """

    def __init__(self, maps: Sequence[VirtualMaps], lattices: Sequence[Lattice], damping: float) -> None:
        self._maps, self._lattices, self._grid = maps, lattices, maps[0].grid
        # With the maps themselves as columns, the data and the damping take up the lattice's density.
        self._acceleration = lattices[0].acceleration
        self._damping = damping * self._acceleration
        self._first_phase, *others = (origin_phase(lattice, self._grid) for lattice in lattices)
        self._compiled = len(maps) == 1 and maps[0].is_large and maps[0].compression.cycles.repeats
        self._factored: list[list[tuple[_Batch, Complex]]] = []
        self._is_reused = False
        self._phases = [phase * self._first_phase.conj() for phase in others]

    def equals(self, other: LatticeSystems) -> bool:
        return (self._maps, self._lattices, self._damping) == (other._maps, other._lattices, other._damping)

    def factor_some(self) -> bool:
        """Factor the systems of some more folds, which needs no data. False once memory allows no more.

        Small systems are inverted instead, and only once they have served one image.
        """
        folds = range(len(self._factored), self._grid.n_folds)[: n_threads()]
        held = sum(factors.nbytes for fold in self._factored for _, factors in fold)
        if self._compiled:
            if not folds or held > FACTORED_BYTES:
                return False
            self._maps[0].keep(iterating=True)
        elif not (folds and self._is_reused) or self._inverted_bytes() > INVERTED_BYTES:
            return False
        self._factored += parallel_map(lambda fold: list(self._factors(fold)), folds)
        return True

    def _inverted_bytes(self) -> int:
        return 16 * sum(int(each.starts[-1]) * each.n_maps for each in self._maps)

    def solve(
        self,
        lines: Sequence[tuple[Integers, Complex]],
        direct: bool,
        iterations: int | None,
        progress: Callable[[int, int], None],
    ) -> Unknowns:
        """From each group's ``(line, 2)`` and ``(line, map, cycle)``. Lattice points without a line are zero.

        iterations: of LSQR; None runs each batch of systems until it has converged.
        """
        while direct and self._is_reused and self.factor_some():
            pass
        self._is_reused = True
        grid, cycles = self._grid, [each.compression.cycles for each in self._maps]
        k = [at for at, _ in lines]
        folded = [each.fold(data) for each, (_, data) in zip(cycles, lines, strict=True)]
        image = np.zeros(self._maps[0].support.shape, np.complex64)
        ends, n_done = np.cumsum([each.n_maps for each in self._maps]), itertools.count(1)

        def solve_fold(fold: int) -> list[Real]:
            groups = list(zip(self._lattices, k, folded, strict=True))
            left = np.hstack([set_data(lattice, grid, at, each[fold]) for lattice, at, each in groups])
            if direct and self._compiled:
                left, histories = self._substitute(fold, left, image), []
            else:
                histories = self._solve_batches(fold, left, image, direct, iterations)
            for (lattice, at, each), part in zip(groups, np.split(left, ends[:-1], axis=1), strict=True):
                each[fold] = line_data(lattice, grid, at, part)
            progress(next(n_done), grid.n_folds)
            # What each iteration had left to gain, over what remains in the end.
            return [_energy(left), *(history - history[-1] for history in histories)]

        folds, is_quick = range(grid.n_folds), direct and self._factored and not self._compiled
        by_fold = list(map(solve_fold, folds)) if is_quick else parallel_map(solve_fold, folds)
        total = np.zeros(max(len(history) for histories in by_fold for history in histories))
        for remaining, *histories in by_fold:
            total += remaining
            for history in histories:
                total[: len(history)] += history
        image *= self._first_phase.conj()[..., None] * np.float32(math.sqrt(self._acceleration))
        residuals = [each.unfold(left) for each, left in zip(cycles, folded, strict=True)]
        return Unknowns(image, residuals, total.tolist())

    def gfactor(self) -> Real:
        """``(set, z, y, x)``, of least squares without the damping; zero where there is no unknown."""
        noise = np.zeros(self._maps[0].support.shape, np.float32)

        def fill(fold: int) -> None:
            voxels, columns_of = self._maps[0].folds[fold], self._columns(fold)
            for _, members, real in self._batches(fold):
                normal = gram(columns_of(members, real).astype(complex), UNDAMPED)
                noise[voxels.take(members[real])] = variance(np.linalg.inv(normal))[real]

        parallel_map(fill, range(self._grid.n_folds))
        return np.sqrt(noise * len(self._maps))

    def _solve_batches(
        self, fold: int, left: Complex, image: Complex, direct: bool, iterations: int | None
    ) -> list[Real]:
        """Fill in a fold of the image, leave the residual of its ``(set, row)`` data, and return LSQR's."""
        voxels = self._maps[0].folds[fold]
        if direct and fold < len(self._factored):
            for (sets, members, real), (columns, inverse) in self._factored[fold]:
                found = (inverse @ left[sets, :, None])[..., 0]
                image[voxels.take(members[real])] = found[real]
                left[sets] -= (found[:, None] @ columns)[:, 0]
            return []
        columns_of = self._columns(fold)

        def solve(batch: _Batch) -> Real:
            sets, members, real = batch
            columns, where = columns_of(members, real), voxels.take(members[real])
            history: Real = np.zeros(1)
            values: Complex
            if direct:
                projected = (columns @ left[sets].conj()[..., None]).conj()
                values = np.linalg.solve(gram(columns, self._damping), projected)[..., 0]
            else:
                values, history = lsqr(columns, left[sets], self._damping, iterations)
            image[where] = values[real]
            left[sets] -= (values[:, None] @ columns)[:, 0]
            return history

        return parallel_map(solve, self._batches(fold))

    def _factors(self, fold: int) -> Iterator[tuple[_Batch, Complex]]:
        """Cholesky factors for `_substitute`, or else each batch's columns and their pseudo-inverse."""
        if self._compiled:
            yield from self._cholesky(fold, self._maps[0].packed(fold))
            return
        for batch in self._batches(fold):
            columns = self._columns(fold)(*batch[1:])
            yield batch, np.stack([columns, np.linalg.solve(gram(columns, self._damping), columns.conj())])

    def _cholesky(self, fold: int, packed: NDArray[np.int16]) -> Iterator[tuple[_Batch, Complex]]:
        from gpjc_stream._maths.simd.lanes import scratch_buffer  # Numba is slow to import
        from gpjc_stream._maths.solvers.kernels import factor

        for batch in self._batches(fold):
            n_sets, size = batch[1].shape
            out = np.empty((n_sets, size * (size + 1) // 2), np.complex64)
            columns = scratch_buffer("columns", (size + 3) * len(packed))
            lower = scratch_buffer("factor", (size + 3) * -(-size // N_LANES))
            factor(packed, *batch[1:], max(self._damping, _LEAST_PIVOT), out, columns, lower)
            yield batch, out

    def _substitute(self, fold: int, data: Complex, image: Complex) -> Complex:
        """The direct solve of `_solve_batches` in compiled loops; it returns the residual."""
        from gpjc_stream._maths.solvers.kernels import substitute

        maps = self._maps[0]
        left = np.zeros((len(data), maps.n_blocks * N_LANES), np.complex64)
        left[:, : maps.n_maps] = data
        packed, values = maps.packed(fold), np.empty(len(maps.folds[fold].y), np.complex64)
        ready = fold < len(self._factored)
        for (sets, members, real), factors in self._factored[fold] if ready else self._cholesky(fold, packed):
            out = np.empty((len(sets) + 1, members.shape[1]), np.complex64)
            substitute(packed, sets, members, real, factors, left, out)
            values[members[real]] = out[:-1][real]
        image[maps.folds[fold]] = values
        return left[:, : maps.n_maps]

    def _batches(self, fold: int) -> list[_Batch]:
        voxels, n_rows = self._maps[0].folds[fold], sum(each.n_maps for each in self._maps)
        numbers = set_numbers(self._lattices[0], self._grid, voxels.z, voxels.y)
        return list(batches(numbers, _BATCH_VALUES * (8 if self._compiled else 1) // n_rows))

    def _columns(self, fold: int) -> Callable[[Integers, Mask], Complex]:
        """A function that gives the ``(set, member, row)`` systems of a batch: the rows of every group."""
        voxels, (first, *others) = self._maps[0].folds[fold], [each.columns(fold) for each in self._maps]

        def columns_of(members: Integers, real: Mask) -> Complex:
            columns = first(members)
            for other, phase in zip(others, self._phases, strict=True):
                turned = other(members) * phase[voxels.z[members], voxels.y[members], None]
                columns = np.concatenate([columns, turned], axis=2)
            columns[~real] = 0
            return columns

        return columns_of


def _energy(values: Complex) -> Real:
    return np.array([np.vdot(values, values).real], float)
