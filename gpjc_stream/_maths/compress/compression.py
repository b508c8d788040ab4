"""The compression matrices A_g (equation 12), applied to data (13) and to encoding vectors (14)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._maths.model.sampling import Lattice

_BATCH_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Compression:
    """For each group, the matrix A_g that takes one cycle of all coils to virtual maps, in small factors.

    The whitened coils and the instants of the cycle are each rotated to their principal components. Coil
    component c keeps its first ``depths[c]`` time components, and ``joint`` mixes those pairs. After the
    whitener the rows of A_g are orthonormal, so the noise stays white.

    whitener: ``(coil, coil)``, the paper's T.
    coil_basis: ``(coil component, coil)``.
    time_basis: ``(group, time component, instant)``.
    joint: ``(group, map, pair)``, or None when the pairs themselves are the maps.
    singular_values: the roots of F_g in equation 8, the first being 1; the mean, if there are several groups.
    foreseen: the lattice that it was designed for, its g-factor, and how many times compression raises that.
    """

    cycles: Cycles
    whitener: Complex
    coil_basis: Complex
    time_basis: Complex
    depths: Integers
    joint: Complex | None
    singular_values: Real
    foreseen: tuple[Lattice, float, float] | None = None

    @property
    def n_maps(self) -> int:
        """The values kept of each cycle, the paper's N'_s."""
        return int(self.depths.sum()) if self.joint is None else int(self.joint.shape[1])

    @property
    def factor(self) -> float:
        """Samples of all coils in one cycle, over the values kept of them."""
        return float(self.whitener.shape[1] * self.cycles.period / self.n_maps)

    def matrices(self) -> Complex:
        """``(group, map, coil, instant)``: every A_g, multiplied out."""
        return np.asarray(self._factors[1].T @ self.of_virtual_coils())

    def of_virtual_coils(self) -> Complex:
        """``(group, map, coil component, instant)``: every A_g without the whitener and the coil basis."""
        joint = np.eye(self.n_maps, dtype=np.complex64)[None] if self.joint is None else self.joint
        spread = np.zeros((*joint.shape[:2], len(self.depths), self.time_basis.shape[1]), np.complex64)
        spread[..., self._pairs[0], self._pairs[1]] = joint
        return spread @ self.time_basis[:, None]

    def apply(self, data: Complex) -> Complex:
        """Equation 13: whiten and compress raw ``(..., coil, sample)`` readouts to ``(..., map, cycle)``."""
        split = self.cycles.split(np.ascontiguousarray(data, np.complex64))
        *lead, n_coils, n_cycles, n_instants = split.shape
        n_groups, n_each = self.cycles.n_groups, self.cycles.n_folds
        along_time, along_coils, kept = self._factors
        patches = split.reshape(-1, n_groups, n_each * n_instants).swapaxes(0, 1)
        patches = np.ascontiguousarray(patches).reshape(n_groups, -1, n_instants)
        timed = (patches.view(np.float32) @ along_time).view(np.complex64)
        rotated = along_coils @ timed.reshape(n_groups, -1, n_coils, n_each * self.time_basis.shape[1])
        pairs = (
            rotated.reshape(n_groups, len(rotated[0]), -1)
            .take(kept, axis=2)
            .reshape(n_groups, -1, kept.shape[1])
        )
        maps = pairs if self.joint is None else pairs @ self.joint.swapaxes(1, 2)
        maps = maps.reshape(n_groups, -1, n_each, self.n_maps).transpose(1, 3, 0, 2)
        return np.ascontiguousarray(maps).reshape(*lead, -1, n_cycles)

    def apply_to_many(self, readouts: Sequence[Complex] | Complex) -> list[Complex]:
        """`apply` on all cores, to ``(coil, sample)`` readouts. The results come in batches of lines."""
        size = max(1, _BATCH_VALUES // readouts[0].size)
        batches = (readouts[first : first + size] for first in range(0, len(readouts), size))
        return parallel_map(
            lambda batch: self.apply(batch[0][None] if len(batch) == 1 else np.asarray(batch)), batches
        )

    @cached_property
    def _pairs(self) -> tuple[Integers, ...]:
        """Each pair's coil and time component."""
        return np.nonzero(np.arange(self.time_basis.shape[1]) < self.depths[:, None])

    @cached_property
    def _factors(self) -> tuple[Real, Complex, Integers]:
        """For `apply`: the time basis, the coil basis, and the ``(cycle, pair)`` places of what is kept.

        The time basis is written in real numbers, in which so thin a product is faster.
        """
        basis, (coil, time), n_each = self.time_basis.swapaxes(1, 2), self._pairs, self.cycles.n_folds
        along_time = np.stack([basis, 1j * basis], axis=2).astype(np.complex64, order="C").view(np.float32)
        kept = (coil * n_each + np.arange(n_each)[:, None]) * basis.shape[2] + time
        return along_time.reshape(len(basis), 2 * basis.shape[1], -1), self.coil_basis @ self.whitener, kept

    def maps(self, coils: Complex, waves: Complex) -> Complex:
        """Equation 14: ``(group and map, voxel)`` virtual maps, from the factors of `EncodingVectors`."""
        coils = self.coil_basis @ coils
        maps = np.empty((coils.shape[1], len(waves), self.n_maps), np.complex64)
        step = max(1, 4 * _BATCH_VALUES // max(1, coils.shape[1] * int(self.depths.sum())))
        for some in (slice(first, first + step) for first in range(0, len(waves), step)):
            pairs = pair_products(coils, self.time_basis[some] @ waves[some], self.depths).swapaxes(1, 2)
            if self.joint is None:
                maps[:, some] = pairs.swapaxes(0, 1)
            else:
                np.matmul(pairs, self.joint[some].swapaxes(1, 2), out=maps[:, some].swapaxes(0, 1))
        return maps.reshape(len(maps), len(waves) * self.n_maps).T


def pair_products(coils: Complex, waves: Complex, depths: Integers) -> Complex:
    """``(..., pair, voxel)`` products of each coil component with its first ``depths`` time components."""
    pairs = np.empty((*waves.shape[:-2], int(depths.sum()), coils.shape[1]), np.complex64)
    first = 0
    for coil, depth in zip(coils, depths.tolist(), strict=False):
        np.multiply(coil, waves[..., :depth, :], out=pairs[..., first : first + depth, :])
        first += depth
    return pairs
