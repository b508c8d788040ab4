"""Equations 6 to 14 of Tian and Scheffler, written out as they are printed, against our A_g."""

from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.virtual_maps import evaluate_maps
from gpjc_stream._maths.model.encoding import grid_axes
from gpjc_stream._simulation import Protocol, simulate
from tests.simulation.truth import true_calibration

SLICE = Protocol(matrix=(1, 48, 48), n_coils=12, oversampling=8, period=32, acceleration=(1, 3), refinement=1)


@pytest.fixture(scope="module")
def scan():
    return simulate(SLICE)


def paper(calibration, samples, n_kept):
    """E_g of the raw channels, F_g and A_g, for the group of these samples. Rows are (coil, sample)."""
    axes = grid_axes(calibration.encoding.matrix)
    roi = calibration.coils.support(axes)
    e_rf = np.linalg.inv(calibration.whitener) @ calibration.coils.at(axes)[:, roi]
    e_lg = np.exp(-2j * np.pi * np.outer(calibration.encoding.kx(samples), axes[2][np.nonzero(roi)[2]]))
    e_ng = np.exp(-1j * calibration.field.phase(samples, axes)[:, roi])
    e_g = (e_rf[:, None] * e_lg * e_ng).reshape(-1, roi.sum())  # (6)
    t = np.kron(calibration.whitener, np.eye(len(samples)))
    white = t @ e_g
    p_g = sum(np.outer(column, np.linalg.pinv(column[:, None])) for column in white.T[:50])  # (7)
    n = 1 / (white * white.conj()).sum(axis=0)  # (11)
    np.testing.assert_allclose(p_g, (white * n)[:, :50] @ white[:, :50].conj().T, atol=1e-9)  # (9)
    u_g, f_g, _ = np.linalg.svd((white * n) @ white.conj().T, hermitian=True)  # (10), (8)
    return e_g, f_g, u_g.conj().T[:n_kept] @ t  # (12)


def held(a_g, e_g, whitener):
    """The share of each voxel's encoding that survives equation 14, averaged."""
    white = np.kron(whitener, np.eye(len(e_g) // len(whitener))) @ e_g
    return np.mean(np.linalg.norm(a_g @ e_g, axis=0) ** 2 / np.linalg.norm(white, axis=0) ** 2)


@pytest.mark.parametrize("repeats", [True, False], ids=["one group", "short groups"])
@pytest.mark.parametrize("factor", [8, 16, 24])
def test_our_matrices_are_the_papers(scan, factor, repeats):
    calibration = true_calibration(scan)
    if not repeats:
        times = np.arange(scan.encoding.n_samples)
        chirp = calibration.field.waveforms(times * (1 + 0.1 * times / len(times)))
        calibration = replace(calibration, field=replace(calibration.field, sampled=chirp))
    compression = design_compression(calibration, scan.imaging.k, "joint", factor)
    g = 0 if repeats else 5
    samples, n_kept = compression.cycles.times()[g], compression.n_maps
    e_g, f_g, a_g = paper(calibration, samples, n_kept)

    ours = compression.matrices()[g].reshape(n_kept, -1)

    # The paper's matrix is the optimum. Ours gives up half a per cent of the energy to be cheap.
    best = held(a_g, e_g, calibration.whitener)
    assert best == pytest.approx(f_g[:n_kept].sum() / f_g.sum())
    assert best - 0.006 < held(ours, e_g, calibration.whitener) <= best + 1e-6
    if repeats:
        leading = slice(n_kept // 2)
        np.testing.assert_allclose(
            compression.singular_values[leading] ** 2, f_g[leading] / f_g[0], atol=0.02
        )
    patches = scan.imaging.data[..., samples.astype(int)].reshape(len(scan.imaging.k), -1)
    compressed = compression.apply(scan.imaging.data)[..., compression.cycles.centre if repeats else g]
    assert np.linalg.norm(compressed - patches @ ours.T) < 1e-5 * np.linalg.norm(compressed)  # (13)
    axes = grid_axes(SLICE.matrix)
    if repeats:
        maps = evaluate_maps(calibration, compression, axes)[:, calibration.coils.support(axes)]
        assert np.linalg.norm(maps - ours @ e_g / np.sqrt(len(samples))) < 1e-3 * np.linalg.norm(maps)  # (14)
