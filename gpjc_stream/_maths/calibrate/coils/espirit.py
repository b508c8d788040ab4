"""ESPIRiT (Uecker et al., 2014), reduced to the leading subspace and the leading eigenvectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpjc_stream._host.threads import n_threads, parallel_map
from gpjc_stream._maths.calibrate.blocks import fourier_matrix, power
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Mask, Real
from gpjc_stream._maths.model.products import eigenpairs, outer_sum

_THRESHOLD = 0.004  # of the largest singular value
_THRESHOLD_FOR_SETS = 0.01  # weaker kernels let in spurious vectors, which mix with those of further sets


@dataclass(frozen=True, eq=False)
class Planes:
    """The ACS, transformed along the readout.

    data: ``(x, kz, ky, coil)``, with noise of unit variance.
    x: where the planes lie.
    x_period: the field of view that the kernel assumes along x. Above one, the two ends do not mix.
    """

    data: Complex
    x: Real
    x_period: float


def kernel_taps(n_z: int, n_y: int, n_coils: int) -> Integers:
    """``(tap, 3)`` offsets along z, y and x: an ellipsoid, wider when there are few coils."""
    width = (4 if n_coils > 12 else 5) if min(n_z, n_y) > 1 else (6 if n_coils > 8 else 7)
    shape = np.array([min(width, (n_z + 2) // 2), min(width, (n_y + 2) // 2), width])
    taps = np.argwhere(np.ones(shape, bool))
    return np.asarray(taps[(((2 * taps + 1 - shape) / shape) ** 2).sum(1) <= 0.9])


def _gram(planes: Planes, taps: Integers) -> tuple[Complex, int]:
    """The ``(tap coil, tap coil)`` sum of all patches' outer products, and the number of patches.

    Along x it depends only on the lag, so it is a weighted sum of each plane's much smaller matrix.
    """
    n_x, n_z, n_y, n_coils = planes.data.shape
    flat, which = np.unique(taps[:, :2], axis=0, return_inverse=True)
    which = which.ravel()
    rows_z, rows_y = np.array([n_z, n_y]) - flat.max(0)
    n_lags = taps[:, 2].max() + 1
    turns = fourier_matrix(np.arange(n_lags), planes.x / planes.x_period)

    def partial(part: Integers) -> Complex:
        data = planes.data[part]
        patches = np.stack([data[:, z : z + rows_z, y : y + rows_y] for z, y in flat], axis=3)
        products = np.stack([outer_sum(each.reshape(rows_z * rows_y, -1)) for each in patches])
        return np.asarray(turns[:, part] @ products.reshape(len(part), -1))

    parts = np.array_split(np.arange(n_x), -(-n_x // 8))
    by_lag = np.zeros((n_lags, (len(flat) * n_coils) ** 2), np.complex64)
    for at in range(0, len(parts), n_threads()):
        for term in parallel_map(partial, parts[at : at + n_threads()]):
            by_lag += term
    by_lag = by_lag.reshape(n_lags, len(flat), n_coils, len(flat), n_coils)
    by_lag = np.concatenate([by_lag[:0:-1].conj().transpose(0, 3, 4, 1, 2), by_lag])
    lag = taps[:, None, 2] - taps[:, 2] + n_lags - 1
    gram = by_lag[lag, which[:, None], :, which, :].transpose(0, 2, 1, 3)
    return gram.reshape(len(taps) * n_coils, -1), int(n_x * rows_z * rows_y)


def _product(left: Complex, right: Complex) -> Complex:
    return np.concatenate(parallel_map(lambda rows: rows @ right, np.array_split(left, n_threads())))


def _signal_subspace(gram: Complex, n_patches: int, n_taps: int, threshold: float) -> Complex:
    """Orthonormal ``(tap coil, vector)`` columns that span the patches, noise aside."""
    size = len(gram)
    rank = min(size, 4 * n_taps + 16)
    if size > 1.5 * rank:
        generator = np.random.default_rng(0)
        basis = generator.standard_normal((size, 2 * rank), np.float32).view(np.complex64)
        basis = scipy.linalg.lu(_product(gram, basis), permute_l=True, check_finite=False)[0]
        basis = scipy.linalg.qr(_product(gram, basis), mode="economic", check_finite=False)[0]
        small = _product(basis.conj().T, _product(gram, basis))
    else:
        basis, small = np.eye(size, dtype=np.complex64), gram
    values, vectors = eigenpairs(small)
    noise_edge = 1.1 * (np.sqrt(n_patches) + np.sqrt(size)) ** 2
    n_kept = int((values > max(noise_edge, threshold**2 * values[-1])).sum())
    # With hardly any null space left, every vector would pass for a sensitivity.
    n_kept = max(1, min(n_kept, int(0.75 * size)))
    return _product(basis, vectors[:, -n_kept:])


def leading_eigenvectors(planes: Planes, axes: Axes, starts: Complex, wanted: Mask) -> tuple[Complex, Real]:
    """``(set, z, y, x, coil)`` orthonormal sensitivities and their eigenvalues, where ``wanted``.

    ``starts``, shaped like the sensitivities, begin the power iteration. Among vectors of equal eigenvalue
    it finds the one nearest to its start, so smooth starts give smooth maps.
    """
    _, n_z, n_y, n_coils = planes.data.shape
    taps = kernel_taps(n_z, n_y, n_coils)
    # With several sets, the starts come from elsewhere and hold much of the lesser vectors.
    threshold, n_steps = (_THRESHOLD, 4) if len(starts) == 1 else (_THRESHOLD_FOR_SETS, 16)
    subspace = _signal_subspace(*_gram(planes, taps), len(taps), threshold)
    projector = _product(subspace, subspace.conj().T).reshape(len(taps), n_coils, len(taps), n_coils)
    reach = taps.max(0)
    by_lag = np.zeros((*(2 * reach + 1), n_coils, n_coils), np.complex64)
    for tap, row in zip(taps, projector, strict=True):
        by_lag[tuple((tap - taps + reach).T)] += row.transpose(1, 0, 2) / len(taps)
    along_z, along_y, along_x = (
        fourier_matrix(np.arange(-n, n + 1), axis).conj().T
        for n, axis in zip(reach, (axes[0], axes[1], axes[2] / planes.x_period), strict=True)
    )
    by_lag = (along_z @ by_lag.reshape(len(by_lag), -1)).reshape(len(along_z), by_lag.shape[1], -1)
    vectors = np.zeros_like(starts)
    values = np.zeros(starts.shape[:-1], np.float32)

    def solve(task: tuple[int, Integers]) -> None:
        z, rows = task
        y, x = np.nonzero(wanted[z, rows])
        matrices = along_x @ (along_y[rows] @ by_lag[z]).reshape(len(rows), -1, n_coils**2)
        matrices = matrices[y, x].reshape(-1, n_coils, n_coils)
        where = z, rows[y], x
        for index, start in enumerate(starts):
            if index:
                found = vectors[index - 1][where]
                others = np.eye(n_coils, dtype=np.float32) - found[:, :, None] * found[:, None].conj()
                matrices = others @ matrices @ others
            vectors[index][where], values[index][where] = _power_iteration(matrices, start[where], n_steps)

    groups = np.array_split(np.arange(len(along_y)), -(-len(along_y) // 8))
    parallel_map(solve, [(z, rows) for z in range(len(along_z)) for rows in groups if wanted[z, rows].any()])
    return vectors, values


def _power_iteration(matrices: Complex, start: Complex, n_steps: int) -> tuple[Complex, Real]:
    """Each ``(coil, coil)`` matrix's leading eigenvector and eigenvalue, by steps of its fourth power."""
    fourth = matrices @ matrices
    fourth = fourth @ fourth
    vector = start[..., None]
    for _ in range(n_steps):
        vector = fourth @ vector
        size = np.sqrt(power(vector).sum(1, keepdims=True))
        vector /= np.maximum(size, 1e-12)
    return vector[..., 0], size[:, 0, 0] ** 0.25
