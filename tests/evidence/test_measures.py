from dataclasses import replace

import numpy as np
import pytest
from skimage.metrics import structural_similarity

from gpjc_stream._evidence import metrics
from gpjc_stream._evidence.efficiency import INTERPOLATION_DAMPING, Model, gfactor_map, interpolation_maps
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.model.calibration import CoilMaps, SignalModel
from gpjc_stream._maths.model.encoding import Encoding, positions
from gpjc_stream._maths.model.sampling import find_lattice
from gpjc_stream._simulation import Protocol, simulate
from tests.simulation.truth import true_calibration, true_phase

SLICE = Protocol(matrix=(1, 12, 12), n_coils=6, oversampling=3, period=9, field="local", acceleration=(1, 3))
VOLUME = replace(SLICE, matrix=(4, 8, 6), field="wave", strength=2, sampling="caipi", acceleration=(2, 2))


def explicit_model(protocol, factor):
    """The scan, its model, the object's (voxel, 3) positions, and the (row, voxel) matrix of line (0, 0)."""
    scan = simulate(protocol)
    calibration = true_calibration(scan)
    support = calibration.coils.soft_mask > 0
    where = np.stack(np.meshgrid(*map(positions, protocol.matrix), indexing="ij"), -1)[support]
    t = np.arange(scan.encoding.n_samples)
    phase = true_phase(scan, t)[:, support] + 2 * np.pi * np.outer(scan.encoding.kx(t), where[:, 2])
    readouts = np.einsum("cv,tv->vct", calibration.coils.values[:, support], np.exp(-1j * phase))
    compression = factor and design_compression(calibration, scan.imaging.k, "joint", factor)
    if compression:
        readouts = compression.apply(np.linalg.inv(calibration.whitener) @ readouts)
    rows = readouts.reshape(len(where), -1).T / np.sqrt(protocol.oversampling * support.size)
    return scan, Model(calibration, compression), where, rows.astype(complex)


@pytest.mark.parametrize("factor", [None, 3])
@pytest.mark.parametrize("protocol", [SLICE, VOLUME])
def test_power_and_cardinal_functions_are_those_of_the_explicit_matrix(protocol, factor):
    _, model, where, rows = explicit_model(protocol, factor)
    k = np.array([[0, 0, 0], [0, 1, 1], [1, -2, 2], [0, 3, -1], [0, 0.5, 0.25]])
    targets = np.exp(-2j * np.pi * where @ k.T) / np.sqrt(np.prod(protocol.matrix))
    stacked = np.vstack([rows.T, np.sqrt(INTERPOLATION_DAMPING) * np.eye(len(rows))])
    weights = np.linalg.lstsq(stacked, np.vstack([targets, np.zeros((len(rows), len(k)))]), rcond=None)[0]
    power, cardinal = interpolation_maps(model, model.grid(99, 99), k)
    error = np.linalg.norm(rows.T @ weights - targets, axis=0) / np.linalg.norm(targets, axis=0)
    np.testing.assert_allclose(power, error, atol=1e-3)
    np.testing.assert_allclose(cardinal, np.linalg.norm(weights, axis=0), rtol=1e-2)


def test_one_uniform_coil_knows_its_own_line_and_no_other():
    coils = CoilMaps(np.ones((1, 1, 4, 4), "c8"), np.ones((1, 4, 4), "f4"))
    model = Model(SignalModel(Encoding((1, 16, 16), 32, 16, 2), np.eye(1), coils, None), None)
    power, cardinal = interpolation_maps(model, model.grid(8, 8), np.array([[0, 0, 3], [0, 1, 3]]))
    np.testing.assert_allclose([power, cardinal], [[0, 1], [1, 0]], atol=1e-3)


@pytest.mark.parametrize("factor", [None, 2])
@pytest.mark.parametrize("protocol", [SLICE, VOLUME])
def test_gfactor_is_that_of_the_explicit_matrix(protocol, factor):
    scan, model, where, rows = explicit_model(protocol, factor)
    lattice = find_lattice(scan.imaging.k, protocol.matrix)
    matrix = np.vstack([rows * np.exp(-2j * np.pi * where[:, :2] @ k) for k in scan.imaging.k])
    wanted = np.linalg.norm(np.linalg.pinv(matrix), axis=1) / np.sqrt(lattice.acceleration)
    found = gfactor_map(model, lattice)
    assert wanted.max() > 1.05
    np.testing.assert_allclose(found[np.isfinite(found)], wanted, rtol=5e-3)


def test_nrmse_is_over_the_range_and_the_difference_over_each_voxel():
    reference, image = np.array([0.0, 2, 4, 10]), np.array([1.0, 3, 3, 11])
    assert metrics.nrmse(image + 5, reference + 5) == pytest.approx(0.1)
    np.testing.assert_allclose(metrics.difference_percent(image, reference), [np.nan, 50, -25, 10])
    assert metrics.relative_error(image, reference) == pytest.approx(np.sqrt(3 / 120))


@pytest.mark.parametrize("shape", [(1, 20, 24), (12, 13, 14)])
def test_ssim_agrees_with_scikit_image(shape):
    rng = np.random.default_rng(0)
    margin = [(0, 0) if n == 1 else (6, 6) for n in shape]  # there the two treat edges alike
    reference = 70 * rng.random(shape)
    reference, image = np.pad(reference, margin), np.pad(reference + 20 * rng.random(shape), margin)
    _, wanted = structural_similarity(
        *map(np.squeeze, (image, reference)),
        data_range=np.ptp(reference),
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    assert metrics.ssim(image, reference) == pytest.approx(wanted.mean(), abs=1e-9)
