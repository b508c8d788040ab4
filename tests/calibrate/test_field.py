from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._maths import pipeline
from gpjc_stream._maths.calibrate.blocks import Block
from gpjc_stream._maths.calibrate.coil_fit import assemble, learn_coils
from gpjc_stream._maths.calibrate.field.fit import fit_field
from gpjc_stream._maths.calibrate.field.prediction import (
    Blocks,
    adjoint,
    forward,
    make_template,
    spread_angles,
    take_samples,
)
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._simulation import Protocol, simulate
from tests.calibrate.scans import TURN, fit, fit_projections, only, phase_error, scan_of, times, whitener_of

VOLUME = {"matrix": (16, 24, 32), "acs": (16, 16), "strength": 3}


def check(scan, found, tolerance=0.02):
    assert found.doubts == ()
    assert found.residual < 0.05
    assert found.displacement is None
    assert phase_error(scan, found.field) < tolerance


def test_the_prediction_equals_the_brute_force_sum_and_has_its_adjoint():
    scan = scan_of(acs=(1, 40))
    ky = np.arange(-20, 20)
    blocks = [
        Block(
            np.zeros(1, int),
            ky,
            1e6 * scan.signal(scan.standard_acs.k, phase).data[None],
            np.ones((1, 40), bool),
        )
        for phase in (None, scan.phase)
    ]
    template = make_template(Blocks(*blocks, 1, scan.encoding), 10)
    samples = take_samples(template, 24, spread_angles(24, 5))
    phase = scan.phase(*np.ix_(96 + samples.angles * 24 / TURN, *template.axes))
    modulation = np.exp(-1j * np.broadcast_to(phase, (5, *template.density.shape))).astype("c8")
    predicted = forward(template, modulation, samples.along_x)
    error = ((predicted - samples.data) * samples.valid)[:, :, 8:-8]
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(samples.data)
    back = adjoint(template, samples.data, samples.along_x)
    assert back.shape == modulation.shape
    assert np.vdot(back, modulation) == pytest.approx(np.vdot(samples.data, predicted), rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"field": "fronsac", "strength": 10},
        {"field": "local"},
        {"strength": 12, "one_sided": True},
        {"period": 25.6},
        {"period": 60},
        {"period": 12.8, "oversampling": 2},
        {"period": 45, "oversampling": 8},
        {"matrix": (1, 45, 51), "oversampling": 3, "period": 19},
        {"n_coils": 1},
        {"snr": 1e7},
        {"strength": 0.3},
        VOLUME,
    ],
    ids=str,
)
def test_the_field_is_recovered(settings):
    scan = scan_of(**settings)
    found = fit(scan)
    check(scan, found)
    assert found.field.period == scan.protocol.period
    assert found.times.shape == found.residual_by_time.shape


def test_low_snr_is_not_refused():
    scan = scan_of(snr=5)
    found = fit(scan)
    assert phase_error(scan, found.field) < 0.05
    assert found.residual_over_noise == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "phase",
    [
        lambda a, y, x: 4 * TURN * y * np.abs(a / np.pi % 2 - 1),
        lambda a, y, x: 2 * TURN * (y * np.cos(a) + x * np.sin(a)),
        lambda a, y, x: 2 * TURN * y * np.cos(a) + 12 * np.sin(a),
    ],
    ids=["square gradient", "along x too", "far off centre"],
)
def test_other_waveforms(phase):
    scan = simulate(Protocol(period=48, oversampling=8), lambda t, z, y, x: phase(TURN * t / 48, y, x))
    check(scan, fit(scan))


def test_blocks_of_other_sizes_gains_and_phases():
    scan = scan_of(strength=8, one_sided=True)
    ky = scan.standard_acs.k[:, 1]
    check(scan, fit(scan, modulated=times(only(scan.modulated_acs, (ky >= -5) & (ky < 5)), 1.2j)))
    check(scan, fit(scan, standard=only(scan.standard_acs, ky >= -8)))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_noise_free_data_at_any_scale(scale):
    scan = scan_of()
    blocks = (times(scan.signal(scan.standard_acs.k, phase), scale) for phase in (None, scan.phase))
    check(scan, fit_field(*blocks, np.eye(8, dtype="c8"), scan.encoding, 24))


def test_an_asymmetric_echo():
    scan = scan_of()
    blocks = (Lines(lines.k, lines.data[..., 55:]) for lines in (scan.standard_acs, scan.modulated_acs))
    found = fit_field(*blocks, whitener_of(scan), replace(scan.encoding, n_samples=137, center_sample=41), 24)
    assert phase_error(scan, found.field, first_sample=55) < 0.02


def test_a_start_up_transient_is_followed():
    steady = scan_of(matrix=(1, 48, 96))
    scan = simulate(steady.protocol, lambda t, *r: steady.phase(t, *r) * (1 - np.exp(-t / 12)))
    check(scan, fit(scan), tolerance=0.05)


def image_error(scan):
    whitener, lines = whitener_of(scan), scan.imaging
    coils = learn_coils(scan.standard_acs, whitener, scan.encoding, plain=True)
    calibration = assemble(coils, fit(scan), scan.encoding)
    return scan.error(
        pipeline.solve(pipeline.compress([(calibration, lines)], "none"), SolverSettings()).image
    )


def test_drift_along_the_readout_gives_the_clean_image():
    steady = scan_of(matrix=(1, 96, 96), strength=10, one_sided=True)
    scan = simulate(steady.protocol, lambda t, z, y, x: steady.phase(t, z, y, x) + TURN * (y + 0.3) * t / 384)
    assert image_error(scan) < 1.15 * image_error(steady)


@pytest.mark.parametrize("period", [24, None])
def test_projections_give_both_waves_of_an_off_centre_scan(period):
    def along_y(t, z, y, x):
        return 2 * TURN * (y + 0.2) * (1 - np.cos(TURN * t / 24))

    def along_z(t, z, y, x):
        return TURN * (z - 0.3) * np.sin(TURN * t / 24)

    scan = simulate(Protocol(**VOLUME, refinement=3), lambda *r: along_y(*r) + along_z(*r))
    row = np.arange(-20, 20)[:, None]
    sets = [(row * [0, 1], None), (row * [0, 1], along_y), (row * [1, 0], None), (row * [1, 0], along_z)]
    lines = [scan.acquire(k, phase, draw) for draw, (k, phase) in enumerate(sets)]
    check(scan, fit_projections(scan, lines, period))


def test_another_slices_field_spares_the_search_under_a_wave_across_the_slices(monkeypatch):
    scan = scan_of(matrix=(1, 48, 48))
    first, period = fit(scan), scan.protocol.period
    across = np.exp(-4j * np.sin(TURN * np.arange(scan.encoding.n_samples) / period)).astype(np.complex64)
    modulated = replace(scan.modulated_acs, data=scan.modulated_acs.data * across)
    monkeypatch.setattr("gpjc_stream._maths.calibrate.field.search.fit_model", None)

    found = fit_field(scan.standard_acs, modulated, whitener_of(scan), scan.encoding, period, first.field)

    change = found.field.coefficients[1:3, 0, 0, 0] - first.field.coefficients[1:3, 0, 0, 0]
    np.testing.assert_allclose(change, [0, 4], atol=0.02)
