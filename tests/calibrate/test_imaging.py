"""The field from the imaging lines: its systems against a direct sum, and its images against a twin's."""

import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._maths.calibrate.imaging.systems import Projected, Systems


def image_of(scan, period=24):
    found = gpjc.calibrate(
        scan.encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise, period_samples=period
    )
    return gpjc.reconstruct(found, scan.imaging)


def test_cost_slope_and_curvature_are_those_of_the_written_out_systems():
    rng = np.random.default_rng(0)
    coils = rng.normal(size=(3, 4, 10)).view(complex)
    coils /= np.linalg.norm(coils, axis=1, keepdims=True)
    readout, polynomials = rng.normal(size=(3, 5)) * 4, rng.normal(size=(3, 5, 2))
    angles, weights = np.arange(12) * np.pi / 6 - 1, rng.normal(size=(2, 2, 2))

    waveforms = np.array([[np.cos(h * angles), np.sin(h * angles)] for h in (1, 2)])

    def matrices(weights):
        phase = np.einsum("hwp,hwt,smp->stm", weights, waveforms, polynomials)
        phase += readout[:, None] * angles[:, None] / (2 * np.pi)
        return (coils[:, :, None] * np.exp(-1j * phase)[:, None]).reshape(3, 48, 5)

    data = matrices(weights) @ rng.normal(size=(3, 5, 2)).view(complex)
    systems = Systems(data.reshape(3, 4, 12), coils, readout, polynomials, angles, waveforms)

    def cost(weights):
        return np.linalg.norm(data - matrices(weights) @ np.linalg.pinv(matrices(weights)) @ data) ** 2

    off, step = weights + 0.2 * rng.normal(size=weights.shape), 1e-4 * rng.normal(size=weights.shape)
    solved = Projected(systems, off)
    assert solved.left == pytest.approx(cost(off), rel=1e-3)
    assert 4 * np.vdot(solved.slope, step) == pytest.approx(cost(off + step) - cost(off - step), rel=1e-2)
    step[0], along = 0, step[1].T.ravel()
    curvature = Projected(systems, weights).curvatures({1: 2}, 3)[1]
    assert along @ curvature @ along == pytest.approx(cost(weights + step), rel=1e-2)


@pytest.mark.parametrize(
    ("protocol", "period"),
    [
        ({"strength": 9, "head_size": (1, 0.8, 0.8), "head_offset": (0, 0.08, 0.05)}, 24),
        ({"field": "local", "period": 21.7}, None),
        ({"field": "fronsac"}, None),
        ({"matrix": (18, 24, 32), "acceleration": (2, 2), "acs": (16, 16), "n_coils": 12, "period": 16}, 16),
    ],
)
def test_the_imaging_lines_alone_do_as_well_as_a_modulated_acs(protocol, period):
    twin = gpjc.simulate(other_contrast=True, **protocol)
    result = image_of(gpjc.simulate(other_contrast=True, modulated_acs=False, **protocol), period)
    assert twin.error(result.image) < 1.1 * twin.error(image_of(twin, period).image)
    assert not result.warnings


@pytest.mark.parametrize(
    "fault",
    [{"motion": (0, 1, 1, 4), "motion_at": -1}, {"motion": (0, 0, 0.3, 0), "motion_at": -1}, {"drift": 0.1}],
)
def test_the_imaging_lines_mend_an_acs_that_does_not_describe_them(fault):
    scan, healthy = gpjc.simulate(**fault), gpjc.simulate()
    result = image_of(scan)
    assert scan.error(result.image) < 1.25 * healthy.error(image_of(healthy).image)
    assert not result.warnings


def test_a_wrong_period_is_measured_and_reported():
    scan = gpjc.simulate(modulated_acs=False)
    result = image_of(scan, period=25)
    assert scan.error(result.image) < 0.02
    assert "every 24 samples, not every 25" in result.warnings[0]


def test_plain_lines_of_another_contrast_need_no_field():
    scan = gpjc.simulate(field="none", modulated_acs=False, other_contrast=True)
    result = image_of(scan, period=None)
    assert scan.error(result.image) < 0.03
    assert not result.warnings


@pytest.mark.parametrize(
    ("protocol", "reason"),
    [
        ({"course": "chirp"}, "periodic field"),
        ({"n_states": 2}, "periodic field"),
        ({"n_coils": 2}, "fewer than 3 coils"),
        ({"sampling": "poisson", "course": "chirp"}, "not regularly sampled"),
    ],
)
@pytest.mark.slow
def test_lines_that_do_not_give_the_field_are_refused(protocol, reason):
    with pytest.raises(gpjc.GpjcError, match=f"no modulated ACS.*{reason}"):
        image_of(gpjc.simulate(modulated_acs=False, other_contrast=True, **protocol))


def test_the_full_centre_of_random_lines_gives_the_field_at_any_contrast():
    scan = gpjc.simulate(modulated_acs=False, other_contrast=True, sampling="poisson")
    result = image_of(scan)
    assert (scan.error(result.image) < 0.016, result.warnings) == (True, ())


@pytest.mark.parametrize("protocol", [{"course": "chirp"}, {"sampling": "poisson"}, {"n_coils": 2}])
@pytest.mark.slow
def test_with_the_standard_acs_any_lines_give_any_field(protocol):
    alone, twin = (gpjc.simulate(modulated_acs=given, **protocol) for given in (False, True))
    assert alone.error(image_of(alone).image) < 1.1 * twin.error(image_of(twin).image)
