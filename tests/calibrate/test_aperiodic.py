import numpy as np
import pytest

from gpjc_stream._maths.calibrate.field.aperiodic.smoothing import Smoother
from gpjc_stream._maths.calibrate.field.fit import NoFitError
from gpjc_stream._simulation import Protocol, simulate
from tests.calibrate.scans import TURN, fit, fit_projections, phase_error, scan_of
from tests.scan.harness import run

VOLUME = {"matrix": (16, 24, 32), "acs": (16, 16), "strength": 3}


@pytest.mark.parametrize(
    ("settings", "period", "n_maps"),
    [
        ({"course": "ramp"}, 24, 1),
        ({"course": "settling", "strength": 8}, 24, 1),
        ({"course": "chirp"}, 24, 1),
        ({"course": "chirp", "field": "local", "seed": 1}, None, 4),
        ({"course": "two-tone", "strength": 8, "one_sided": True}, None, 1),
        ({"course": "chirp", **VOLUME}, None, 2),
    ],
    ids=str,
)
def test_cycles_that_differ_are_followed_with_few_maps(settings, period, n_maps):
    scan = scan_of(**settings)
    found = fit(scan, period)
    assert found.doubts == ()
    assert found.residual < 0.05
    assert found.field.sampled.shape[1] == scan.encoding.n_samples
    assert len(found.field.sampled) <= n_maps
    assert phase_error(scan, found.field) < 0.05
    assert found.field.period == pytest.approx(24, rel=0.4)


def test_a_deviation_that_would_not_show_in_the_image_stays_periodic():
    steady = scan_of()
    scan = simulate(steady.protocol, lambda t, *r: steady.phase(t, *r) * (1 - 0.02 * np.exp(-t / 24)))
    assert fit(scan).field.sampled is None


def test_motion_between_the_blocks_is_not_taken_for_cycles_that_differ():
    assert fit(scan_of(motion=(0, 0.2, 0.2, 0.5), motion_at=-1)).field.sampled is None
    with pytest.raises(NoFitError):
        fit(scan_of(motion=(0, 3, 2, 6), motion_at=-1))


@pytest.mark.parametrize(
    "z_cycles", [lambda t: t / 24 * (1 + t / 1000), lambda t: t / 17.3], ids=["chirp", "tone"]
)
def test_projections_of_waves_without_a_common_period(z_cycles):
    def along_y(t, z, y, x):
        return 2 * TURN * (y + 0.2) * (1 - np.cos(TURN * t / 24))

    def along_z(t, z, y, x):
        return TURN * (z - 0.3) * np.sin(TURN * z_cycles(t))

    scan = simulate(Protocol(**VOLUME, refinement=3), lambda *r: along_y(*r) + along_z(*r))
    row = np.arange(-20, 20)[:, None]
    sets = [(row * [0, 1], None), (row * [0, 1], along_y), (row * [1, 0], None), (row * [1, 0], along_z)]
    lines = [scan.acquire(k, phase, draw) for draw, (k, phase) in enumerate(sets)]
    found = fit_projections(scan, lines, 24)
    assert found.doubts == ()
    assert phase_error(scan, found.field) < 0.05


def test_the_smoother_removes_noise_and_continues_two_tones():
    times, wanted = np.arange(0, 240, 3), np.arange(252)
    course = 2 * np.sin(TURN * wanted / 48) + np.cos(TURN * wanted / 31)
    noisy = course[times] + 0.1 * np.random.default_rng(0).standard_normal(len(times))
    found = Smoother(1, 48, 3, 252)(times, noisy[None], np.full((1, len(times)), 0.01), wanted, 8)[0]
    assert np.std((found - course)[:240]) < 0.06
    assert np.abs(found - course)[240:].max() < 0.3


def test_a_chirp_gives_the_steady_image_and_says_which_form_it_took():
    scans = scan_of(), scan_of(course="chirp")
    steady, chirped = (run(scan.header_xml(), scan.readouts()) for scan in scans)
    assert [each.images[0].meta["ModulationForm"] for each in (steady, chirped)] == [
        ["periodic"],
        ["aperiodic"],
    ]
    assert chirped.warnings == []
    assert scans[1].error(chirped.image) < 1.2 * scans[0].error(steady.image)
