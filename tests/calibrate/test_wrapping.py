from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._maths import pipeline
from gpjc_stream._maths.calibrate.coil_fit import learn_coils
from gpjc_stream._maths.calibrate.estimate import Estimate, estimate_field
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.model.calibration import polynomial, stretched
from gpjc_stream._maths.solvers.settings import SolverSettings
from tests.calibrate.scans import scan_of, times, whitener_of

SLICE = {"matrix": (1, 60, 48), "n_coils": 12, "snr": 400, "head_size": (1, 1.5, 1)}


def calibrated(scan, pairs=None):
    coils = learn_coils(scan.standard_acs, whitener_of(scan), scan.encoding)
    pairs = pairs or [(scan.standard_acs, scan.modulated_acs)]
    given = {"projections": tuple(pairs)} if len(pairs) > 1 else {"modulated": pairs[0][1]}
    plain = scan.protocol.field == "none"
    evidence = Evidence(scan.encoding, scan.standard_acs, scan.protocol.period, is_plain=plain)
    estimate = estimate_field(Estimate(coils), evidence if plain else replace(evidence, **given))
    return estimate.model, estimate.doubts


def error(scan, calibration):
    parts = pipeline.compress([(calibration, scan.imaging)], "joint", None)
    return scan.error(pipeline.solve(parts, SolverSettings()).image)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"field": "local"},
        {"sampling": "poisson"},
        {"head_size": (1, 1, 1), "head_offset": (0, 0.2, 0)},
        {"period": 21.3, "matrix": (1, 59, 48)},  # solved on a finer grid than the matrix
    ],
    ids=["wave", "local", "fista", "into-air", "resampled"],
)
def test_the_modulation_tells_the_places_apart(settings):
    scan = scan_of(**SLICE | settings)
    calibration, warnings = calibrated(scan)
    assert [each.beyond for each in calibration.further] == [(False, True)]
    assert (calibration.further[0].coils.soft_mask > 0).mean() < 0.3
    assert not warnings
    assert error(scan, calibration) < 0.02
    assert error(scan, replace(calibration, further=())) > 0.1


def test_the_blocks_may_differ_in_gain():
    scan = scan_of(**SLICE)
    calibration, _ = calibrated(scan, [(scan.standard_acs, times(scan.modulated_acs, 3))])
    assert error(scan, calibration) < 0.02


def test_a_slab_wraps_along_z():
    scan = scan_of(matrix=(20, 20, 20), acs=(16, 14), period=20, strength=2, snr=400, head_size=(1.4, 0.8, 1))
    calibration, warnings = calibrated(scan)
    assert [each.beyond for each in calibration.further] == [(True, False)]
    assert not warnings
    assert error(scan, calibration) < 0.025
    assert error(scan, replace(calibration, further=())) > 0.05


def test_without_modulation_a_second_eigenvector_does():
    scan = scan_of(**SLICE, field="none")
    calibration, _ = calibrated(scan)
    assert [each.beyond for each in calibration.further] == [(False, False)]
    assert error(scan, calibration) < 0.02


def test_projections_give_each_eigenvector_both_places():
    scan = scan_of(**SLICE)
    row = scan.standard_acs.k  # a slice has no wave along z, and any plain row shows that
    along_z = tuple(replace(scan.acquire(row, None, draw), k=row[:, ::-1]) for draw in (1, 2))
    calibration, _ = calibrated(scan, [(scan.standard_acs, scan.modulated_acs), along_z])
    assert sorted(each.beyond[1] for each in calibration.further) == [False, True, True]
    assert error(scan, calibration) < 0.02


@pytest.mark.parametrize("n_lines", [8, 12, 16, 24])
def test_a_head_that_just_fits_does_not_wrap(n_lines):
    scan = scan_of(matrix=(1, 64, 64), acs=(1, n_lines))
    assert learn_coils(scan.standard_acs, whitener_of(scan), scan.encoding).wrap is None


@pytest.mark.slow
def test_blocks_that_cannot_be_unfolded_bring_a_warning():
    scan = scan_of(**SLICE)
    breath = np.exp(0.4j * np.sin(scan.modulated_acs.k[:, 1] * 1.3)).astype(np.complex64)[:, None, None]
    modulated = replace(scan.modulated_acs, data=scan.modulated_acs.data * breath)
    _, warnings = calibrated(scan, [(scan.standard_acs, modulated)])
    assert any("tissue wraps around the field of view" in each for each in warnings)


def test_a_series_on_the_doubled_field_of_view_keeps_its_values():
    series = np.random.default_rng(0).standard_normal((2, 5, 15, 3))
    z, y, x = np.linspace(-0.8, 0.8, 7), np.linspace(-0.75, 0.75, 9), np.linspace(-0.5, 0.5, 4)
    wanted = polynomial(series, (z / 2, y / 2, x))
    np.testing.assert_allclose(polynomial(stretched(series, (0.5, 0.5)), (z, y, x)), wanted, atol=2e-3)
