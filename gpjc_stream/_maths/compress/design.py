"""Finds each group's compression matrix from the encoding vectors of the object (equations 7 to 12)."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import parallel_map, single_threaded_blas
from gpjc_stream._maths.compress.compression import Compression, pair_products
from gpjc_stream._maths.compress.probe import Probe
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._maths.model.products import eigenpairs, outer_sum
from gpjc_stream._maths.model.sampling import foresee_lattice, typical_lattice
from gpjc_stream._maths.thresholds import AUTO_NOISE_RATIO

METHODS = ("joint", "rf", "none")

_VOXELS_AT_ONCE = 2048
_DROPPED_ENERGY = (5e-3, 3e-4, 1e-5, 0.0)
"""The share of the signal that is given up before the joint step, to keep that step small.

With few coils, the little that is dropped may be what unfolds the image. The next is then tried.
"""


def design_compression(
    calibration: SignalModel, first_k: Integers, method: str = "joint", factor: float | None = None
) -> Compression:
    """Find the compression of a scan whose imaging lines start with ``first_k``, ``(line, 2)``.

    method: ``joint`` mixes coils and samples, ``rf`` mixes only coils, ``none`` only whitens.
    factor: None takes the most that raises the image's noise by less than 3.5% at the foreseen sampling.
    """
    if method not in METHODS:
        raise GpjcError(f"compression must be one of {', '.join(METHODS)}, not {method!r}")
    if factor is not None and not factor >= 1:
        raise GpjcError(f"compression_factor must be at least 1, not {factor}")
    cycles, matrix = Cycles.under(calibration), calibration.encoding.matrix
    with single_threaded_blas():
        lattice = foresee_lattice(first_k, matrix) or typical_lattice(matrix)
        probe = Probe(calibration, cycles, lattice)
        energies, coil_basis = _principal(probe.coils)
        whole = Compression(
            cycles,
            calibration.whitener.astype(np.complex64),
            coil_basis,
            np.tile(np.eye(cycles.n_instants, dtype=np.complex64), (cycles.n_groups, 1, 1)),
            np.full(len(coil_basis), cycles.n_instants),
            None,
            np.sqrt(energies / energies[0]),
        )
        if method == "none":
            return replace(whole, foreseen=(lattice, probe.gfactor, 1.0))
        cut = (_cut_coils if method == "rf" or calibration.field is None else _cut_jointly)(
            whole, probe, factor
        )
        return replace(cut, foreseen=(lattice, probe.gfactor, noise_ratio(cut, probe)))


def noise_ratio(compression: Compression, probe: Probe) -> float:
    """The image's noise over that without compression, for the probe's lattice."""
    coils, waves = probe.coils[:, probe.judged], probe.waves[..., probe.judged]
    if compression.joint is None:
        return probe.noise_ratio(compression.coil_basis @ coils, waves.reshape(-1, coils.shape[1]))
    return probe.noise_ratio(compression.maps(coils, waves))


def _cut_coils(whole: Compression, probe: Probe, factor: float | None) -> Compression:
    """The paper's baseline, in which equation 6 is E_RF alone."""

    def keeping(n: int) -> Compression:
        return replace(whole, coil_basis=whole.coil_basis[:n], depths=whole.depths[:n])

    counts = range(1, len(whole.depths) + 1)
    if factor is not None:
        return keeping(max(1, round(len(counts) * whole.factor / factor)))
    return keeping(_fewest(counts, lambda n: noise_ratio(keeping(n), probe)) or counts[-1])


def _cut_jointly(whole: Compression, probe: Probe, factor: float | None) -> Compression:
    n_maps = None if factor is None else max(1, round(whole.n_maps * whole.factor / factor))
    time_basis = np.stack([_principal(waves)[1] for waves in probe.waves])
    coils, waves = whole.coil_basis @ probe.coils, time_basis @ probe.waves
    energy = np.abs(coils) ** 2 @ np.square(np.abs(waves)).sum(0).T
    for dropped in _DROPPED_ENERGY:
        depths = _depths(energy, dropped, n_maps or 1)
        energies, joint = zip(
            *(_principal(pair_products(coils, timed, depths)) for timed in waves), strict=True
        )
        if n_maps is not None:
            break
        judged = [pair_products(coils[:, probe.judged], timed[:, probe.judged], depths) for timed in waves]
        if n_maps := _fewest_maps(np.stack(joint) @ np.stack(judged), probe):
            break
    mean = np.mean(energies, axis=0)
    return replace(
        whole,
        coil_basis=whole.coil_basis[: len(depths)],
        time_basis=time_basis[:, : depths.max()],
        depths=depths,
        joint=np.stack([rows[:n_maps] for rows in joint]),  # C_g of equation 12
        singular_values=np.sqrt(mean / mean[0]),
    )


def _fewest_maps(maps: Complex, probe: Probe) -> int | None:
    """How many of each group's ``(group, map, judged voxel)`` maps keep the noise low enough."""
    n_all = maps.shape[1]
    counts = [n for n in range(1, n_all) if n % (16 if n > 96 else 4 if n > 64 else 2) == 0] + [n_all]
    return _fewest(counts, lambda n: probe.noise_ratio(maps[:, :n].reshape(-1, maps.shape[2])))


def _fewest(counts: Sequence[int], noise_ratio_of: Callable[[int], float]) -> int | None:
    """The first of the rising counts that keeps the noise low enough, or None if none does."""
    first = bisect.bisect(counts, False, key=lambda n: noise_ratio_of(n) < AUTO_NOISE_RATIO)
    return counts[first] if first < len(counts) else None


def _depths(energy: Real, dropped: float, n_maps: int) -> Integers:
    """How many time components each coil component keeps, from their ``(coil, time)`` energies."""
    envelope = np.maximum.accumulate(energy[:, ::-1], axis=1)[:, ::-1]
    order = np.argsort(-envelope, axis=None, kind="stable")
    kept = np.cumsum(energy.ravel()[order], dtype=float)
    n_pairs = max(int(np.searchsorted(kept, (1 - dropped) * kept[-1])) + 1, math.ceil(1.5 * n_maps))
    return np.bincount(order[:n_pairs] // energy.shape[1])


def _principal(vectors: Complex) -> tuple[Real, Complex]:
    """Equations 10 and 8 for ``(row, voxel)`` vectors of equal norm: F_g, falling, and the rows of U_g^H."""
    parts = np.array_split(vectors.T, -(-vectors.shape[1] // _VOXELS_AT_ONCE))
    aggregate = np.sum(parallel_map(outer_sum, parts), axis=0)  # P_g
    energies, columns = eigenpairs(aggregate)
    return np.maximum(energies[::-1], 0), np.ascontiguousarray(columns[:, ::-1].conj().T)
