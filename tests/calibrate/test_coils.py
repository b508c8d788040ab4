from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.coils.map_phase import smooth_and_extend
from gpjc_stream._maths.calibrate.coils.maps import estimate_coil_maps
from gpjc_stream._maths.model.encoding import Lines, grid_axes
from gpjc_stream._simulation import Protocol, simulate
from tests.calibrate.scans import noise_like, only, scan_of, times, whitener_of


def check(scan, standard=None, encoding=None, whitener=None, where=None, tolerance=0.03):
    """The maps must match the true ones up to a phase, and the mask hold the head. Returns the mask."""
    whitener = whitener_of(scan) if whitener is None else whitener
    coils = estimate_coil_maps(standard or scan.standard_acs, whitener, encoding or scan.encoding)
    axes, where = grid_axes(scan.encoding.matrix), scan.head if where is None else where
    found, true = coils.at(axes)[:, where], np.tensordot(whitener, scan.coil_maps(), 1)[:, where]
    norm = np.linalg.norm(found, axis=0)
    overlap = np.abs((found.conj() * true).sum(0)) / norm / np.linalg.norm(true, axis=0)
    assert np.sqrt(np.mean((1 - overlap**2).clip(0))) < tolerance
    assert np.abs(norm - 1).mean() < 0.01
    support = coils.support(axes)
    assert support[where].all()
    return support


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_coils": 1},
        {"n_coils": 2},
        {"n_coils": 64},
        {"matrix": (1, 75, 91), "oversampling": 2},
        {"oversampling": 1},
        {"acs": (1, 10)},
        {"snr": 1e7},
        {"matrix": (20, 32, 40), "acs": (12, 16), "n_coils": 16},
    ],
    ids=str,
)
def test_maps_match_the_true_sensitivities(settings):
    check(scan_of(field="none", **settings))


def test_the_mask_is_tight():
    scan = scan_of(matrix=(1, 96, 96), field="none", acs=(1, 32))
    assert check(scan).sum() < 1.35 * scan.head.sum()


def test_low_snr():
    check(scan_of(snr=5), tolerance=0.1)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_data_need_not_match_the_whitener_in_scale(scale):
    check(scan_of(), times(scan_of().standard_acs, scale))


def test_a_dead_channel():
    whitener = whitener_of(scan_of())
    whitener[3], whitener[:, 3] = 0, 0
    check(scan_of(), whitener=whitener)


def test_an_off_centre_block_among_undersampled_lines_with_an_asymmetric_echo():
    scan = scan_of()
    ky = scan.standard_acs.k[:, 1]
    lines = only(scan.standard_acs, (ky >= -4) | (ky % 3 == 0))
    encoding = replace(scan.encoding, n_samples=132, center_sample=36)
    check(scan, Lines(lines.k, lines.data[..., 60:]), encoding)


def test_the_mask_keeps_a_dim_object_and_a_hole():
    def subject(z, y, x):
        ring, dim = np.hypot(x + 0.22, y), np.hypot(x - 0.28, y)
        return 1.0 * (ring < 0.22) * (ring > 0.14) + 0.03 * (dim < 0.15) + 0 * z

    scan = simulate(Protocol(matrix=(1, 64, 64), field="none", snr=300), subject=subject)
    z, y, x = np.ix_(*grid_axes(scan.encoding.matrix))
    support = check(scan, where=subject(z, y, x) > 0)
    assert support[0, 32, 18]
    assert not support[0, 4].any()


def test_an_object_that_fills_the_field_of_view():
    scan = simulate(Protocol(field="none"), subject=lambda z, y, x: 1 + 0.5 * np.cos(9 * x + 20 * y * y) + z)
    assert check(scan, tolerance=0.05).all()


def test_the_phase_has_no_vortex_where_a_coil_is_blind():
    _, y, x = np.ix_(*grid_axes((1, 32, 32)))
    vectors = np.stack(np.broadcast_arrays(10 * (x + 1j * y), 1 + 0 * x), -1)
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    scrambled = vectors * np.exp(2j * np.pi * np.random.default_rng(0).random((1, 32, 32, 1)))
    smooth = smooth_and_extend(scrambled.astype("c8"), np.ones((1, 32, 32), bool))
    np.testing.assert_allclose(np.abs((smooth.conj() * vectors).sum(-1)), 1, atol=1e-5)
    assert max(np.linalg.norm(np.diff(smooth, axis=axis), axis=-1).max() for axis in (1, 2)) < 0.35


def test_unusable_blocks_are_refused():
    scan = scan_of()
    lines = scan.standard_acs
    for block, cause in [
        (times(lines, 0), "only zeros"),
        (times(lines, np.nan), "NaN"),
        (noise_like(scan, lines), "only noise"),
        (only(lines, lines.k[:, 1] % 2 == 0), "adjacent lines"),
        (only(lines, lines.k[:, 1] > 2), "centre of k-space"),
        (only(lines, lines.k[:, 1] > 99), "no lines"),
        (Lines(lines.k, lines.data[:, :4]), "4 channels"),
    ]:
        with pytest.raises(GpjcError, match=cause):
            estimate_coil_maps(block, whitener_of(scan), scan.encoding)
