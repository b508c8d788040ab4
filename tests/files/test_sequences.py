"""What a Pulseq file says about its scan, against the arithmetic that designed it."""

import numpy as np
import pytest

from fuzz.scanner_files import FOV_M, Shot, write_seq
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.pulseq.plan import STEPS, make_plan
from gpjc_stream._files.pulseq.seq_file import parse_seq
from gpjc_stream._files.pulseq.sweeps import find_period, sweep_of
from gpjc_stream._files.pulseq.trajectory import follow
from gpjc_stream._mrd.flags import ACS, DUMMY, REVERSE
from tests.files.subject import lines, two_blocks


def plan_of(shots, calibrates=None, **options):
    return make_plan(parse_seq(write_seq(shots, **options)[0]), calibrates)


def positions(plan):
    """(line, partition) of each readout, from the centre and along the sequence's axes."""
    sizes = np.array([plan.spaces[n].encoded[1:] for n in plan.space])
    return ((np.stack([plan.counters[name] for name in STEPS], 1) - sizes // 2) * plan.signs[1:]).tolist()


def projections(n=12, n_acs=6):
    along_y = [Shot(line, 0, (swing, 0)) for swing in (0, 2.3) for line in lines(n)]
    along_z = [Shot(0, line, (0, swing)) for swing in (0, 1.4) for line in lines(n)]
    return [*along_y, *along_z, *(Shot(y, z) for y in lines(n_acs) for z in lines(n_acs))]


@pytest.mark.parametrize("minor", [3, 4, 5])
@pytest.mark.parametrize(
    "options", [{}, {"axes": (2, 1, 0)}, {"pieces": 2}, {"spin_echo": True}, {"echoes": (1, -1, 1)}], ids=str
)
def test_every_sample_lies_where_it_was_designed_to(minor, options):
    shots = [Shot(y, z, (2, 1)) for y in (-3, 0, 2) for z in (1, -2)]
    text, played = write_seq(shots, minor=minor, **options)
    found = follow(parse_seq(text.replace("\n", "\r\n")))
    k = found.start[..., None] + np.array(found.paths)[found.path]
    assert np.abs(k[:, options.get("axes", (0, 1, 2))] - [each.k for each in played]).max() < 1e-3


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_geometry_and_timing_follow_from_the_gradients(axes):
    order = np.random.default_rng(0).permutation([(y, z) for y in lines(12, 2) for z in lines(7)])
    plan = plan_of(
        [Shot(y, z, (2.3, 1)) for y, z in order], oversampling=4, cycles=5, axes=axes, echoes=(1, -1)
    )
    (space,) = plan.spaces
    assert (plan.axes, space.encoded, space.recon, space.acceleration) == (
        axes,
        (64, 12, 7),
        (16, 12, 7),
        (2, 1),
    )
    assert space.recon_fov_mm == pytest.approx(np.multiply(FOV_M, 1e3))
    assert positions(plan) == np.repeat(order, 2, axis=0).tolist()
    assert plan.counters["contrast"].tolist() == (plan.flags & REVERSE != 0).tolist() == [0, 1] * len(order)
    assert (plan.period, set(plan.center_sample)) == (12.8, {32})
    assert plan.timing == {"TR": [4.48], "TE": [1.32, 2.76], "flipAngle_deg": [20]}


def test_labels_settle_the_axes_their_directions_and_the_skipped_last_lines():
    shots = [Shot(-y, z, labels={"PAR": y + 5, "LIN": z + 10}) for y in lines(10) for z in lines(20, 3)]
    plan = plan_of(shots)
    assert (plan.axes, plan.signs, plan.spaces[0].recon) == ((0, 2, 1), (1, 1, -1), (16, 20, 10))
    assert plan.counters[STEPS[0]].tolist() == [shot.labels["LIN"] for shot in shots]


@pytest.mark.parametrize(
    ("acquired", "definitions", "size"),
    [
        (lines(15), {}, 15),
        (lines(16)[4:], {}, 16),
        ([-each for each in lines(16)], {}, 16),
        (np.arange(16) - 7.5, {}, 16),
        (lines(16), {"FOV": "", "Ny": 64}, 16),
        (lines(23, 4), {"Ny": 23}, 23),
    ],
)
def test_the_matrix_of_unlabelled_lines(acquired, definitions, size):
    space = plan_of([Shot(line) for line in acquired], definitions=definitions).spaces[0]
    assert (space.recon, space.recon_fov_mm[:2]) == ((16, size, 1), pytest.approx((200, 160), 1e-4))


def test_slices_are_told_by_their_pulses_and_repeats_by_their_order():
    plan = plan_of([Shot(line, slice_mm=mm) for _ in range(2) for line in lines(4) for mm in (6, -6, 0)])
    assert plan.counters["slice"].tolist() == [2, 0, 1] * 8
    assert plan.shift_mm[:3] == pytest.approx(np.outer([6, -6, 0], [0, 0, 1]), abs=1e-3)
    assert plan.counters["repetition"].tolist() == [0] * 12 + [1] * 12
    plan = plan_of([Shot(line) for line in lines(4) for _ in range(2)])
    assert (plan.counters["average"].tolist(), plan.counters["repetition"].max()) == ([0, 1] * 4, 0)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("kind", ["blocks", "projections"])
def test_an_unlabelled_calibration_is_found(kind, step, last):
    acs, sets = two_blocks(8, 2.3), [0] * 8 + [1] * 8
    imaging = [Shot(y, 0, (2.3, 0)) for y in lines(20, step)]
    if kind == "projections":
        acs, sets = projections(), [*np.repeat(range(4), 12), *[4] * 36]
        imaging = [Shot(y, z, (2.3, 1.4)) for y in lines(20, step) for z in lines(8)]
    shots = imaging + acs if last else acs + imaging
    plan = plan_of(shots)
    is_acs = plan.flags & ACS != 0
    assert is_acs.tolist() == [any(shot is each for each in acs) for shot in shots]
    assert plan.counters["set"][is_acs].tolist() == sets
    assert positions(plan) == [[shot.line, shot.partition] for shot in shots]
    assert plan.is_calibrated_by(plan)


def test_a_calibration_of_its_own_gets_its_own_space_and_must_play_the_same_waves():
    scan, other = (
        plan_of([Shot(y, z, (swing, 1.4)) for y in lines(20, 2) for z in lines(8)]) for swing in (2.3, 3)
    )
    calibration = plan_of(projections(), scan, fov_m=(0.2, 0.16, 0.15))
    assert (calibration.flags == ACS).all()
    assert set(calibration.space) == {1}
    assert calibration.spaces[1].recon_fov_mm == pytest.approx((200, 160, 150))
    assert not scan.is_calibrated_by(calibration)  # its z wave swings by lines of its own
    assert scan.is_calibrated_by(plan_of(projections(), scan))
    assert not other.is_calibrated_by(plan_of(projections(), other))


def test_without_waves_in_the_imaging_lines_only_the_standard_acs_is_used():
    acs = [Shot(each.line, each.partition, each.waves, {"REF": 1}) for each in projections()]
    plan = plan_of([*acs, *(Shot(y, z, labels={"REF": 0}) for y in lines(20, 2) for z in lines(8))])
    assert plan.flags[:85].tolist() == [DUMMY] * 48 + [ACS] * 36 + [0]
    assert (plan.counters["set"][48:].max(), plan.period) == (0, None)


def test_lines_with_different_waves_are_numbered_with_their_acs():
    acs = [Shot(y, 0, (swing, 0), {"REF": 1}) for swing in (0, 2, -2) for y in lines(8)]
    plan = plan_of([*acs, *(Shot(y, 0, (2 - 2 * (y % 4), 0), {"REF": 0}) for y in lines(16, 2))])
    first, second = plan.state[8], plan.state[16]
    assert {first, second} == {0, 1}
    assert plan.state[8:].tolist() == [first] * 8 + [second] * 8 + [first, second] * 4
    assert positions(plan)[24:] == [[y, 0] for y in lines(16, 2)]


@pytest.mark.parametrize("period", [8, 31.7, 102.4, 333.3])
def test_the_period_of_any_waveform(period):
    angle = 2 * np.pi * np.arange(1024) / period
    assert find_period([np.array([np.sin(angle) + 0.7 * np.sin(2 * angle + 1)])]) == pytest.approx(
        period, 5e-4
    )
    assert find_period([np.array([np.sin(angle * (1 + angle / angle[-1]))])]) is None


def test_what_is_not_cartesian_is_refused_with_the_reason():
    t = np.linspace(0, 1, 200)
    for path, reason in (
        ([500 * t, 200 * t, 0 * t], "obliquely"),
        ([300 * t * np.cos(30 * t), 300 * t * np.sin(30 * t), 0 * t], "spiral"),
        ([300 * np.cos(np.pi * t), 0 * t, 0 * t], "ramps"),
    ):
        with pytest.raises(GpjcError, match=f"not Cartesian.*{reason}"):
            sweep_of(np.array(path))
    with pytest.raises(GpjcError, match=r"not Cartesian.*unevenly spaced along y"):
        plan_of([Shot(line) for line in (-3.3, -1.2, 0, 1, 2.6)])
    with pytest.raises(GpjcError, match="no phase encoding"):
        plan_of([Shot(0)] * 3)
    assert sweep_of(np.array([500 * t + 9 * np.sin(40 * t), 0 * t, 0 * t])).step == pytest.approx(
        500 / 199, 1e-3
    )


@pytest.mark.parametrize(
    ("name", "matrix", "period", "timing"),
    [
        ("wave_gre", (250, 196, 72), 100, {"TR": [30], "TE": [20], "flipAngle_deg": [15]}),
        ("wave_mprage", (256, 220, 172), 102.4, {"TR": [2500], "TI": [pytest.approx(1100, abs=0.01)]}),
    ],
)
def test_the_public_wave_sequences(shared, name, matrix, period, timing):
    plan = make_plan(parse_seq((shared / "data" / "pulseq" / f"{name}.seq").read_text()))
    assert ([space.recon for space in plan.spaces], plan.period) == ([matrix], period)
    assert {key: plan.timing[key] for key in timing} == timing
    assert np.bincount(plan.counters["set"][plan.flags & ACS != 0]).tolist() == [72, 72, 72, 72, 1024]
