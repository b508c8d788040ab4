import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest
from pypulseq.utils.safe_pns_prediction import safe_example_hw

from gpjc_stream._files.pulseq.plan import make_plan
from gpjc_stream._files.pulseq.seq_file import parse_seq
from gpjc_stream._mrd.flags import ACS, NOISE
from gpjc_stream._planning import writing

GAMMA = 42576
SLICE = "sequence -o scan.seq --matrix 64x32 --fov-mm 220x200x4 --acceleration 2"
SLAB = "sequence -o scan.seq --matrix 48x17x9 --fov-mm 200x170x60 --acceleration 2x2 --acs 12x9"


@pytest.fixture(autouse=True)
def few_dummy_scans(monkeypatch):
    monkeypatch.setattr(writing, "_SETTLING_S", 0.02)


def read_back():
    sequence = pp.Sequence(pp.Opts(rf_dead_time=1e-4, rf_ringdown_time=6e-5, adc_dead_time=2e-5))
    sequence.read("scan.seq")
    return sequence, make_plan(parse_seq(Path("scan.seq").read_text()))


def peaks(sequence):
    """Of the gradient's vector, in mT/m and T/m/s."""
    corners = sequence.waveforms()
    times = np.unique(np.concatenate([each[0] for each in corners]).round(8))
    vectors = np.array([np.interp(times, *each) for each in corners]) / GAMMA
    slew = np.diff(vectors) / np.diff(times) / 1e3
    return np.linalg.norm(vectors, axis=0).max(), np.linalg.norm(slew, axis=0).max()


@pytest.mark.parametrize(
    ("command", "gradient", "slew"),
    [
        (f"{SLAB} --echoes 2 --bandwidth-hz-px 610", 28, 110),
        (f"{SLICE} --slices 3 --slice-gap-mm 1 --flip-deg 70 --sampling poisson", 9, 35),
    ],
)
def test_the_file_keeps_the_limits_and_siemens_rules(gpjc, command, gradient, slew):
    output, _ = gpjc(f"{command} --max-grad-mt-m {gradient} --max-slew-t-m-s {slew}")
    sequence, plan = read_back()

    assert "no scanner has run" in output
    assert sequence.check_timing() == (True, [])
    assert np.less(np.divide(peaks(sequence), (gradient, slew)), 1).all()
    (n_samples,), (dwell,) = set(plan.trajectory.n_samples), set(plan.trajectory.dwell_s)
    assert n_samples % 4 == plan.period % 1 == round(1e7 * dwell, 6) % 1 == 0
    assert round(1e5 * dwell * plan.period, 6) % 1 == 0
    kinds = np.where(plan.flags & NOISE, -1, np.where(plan.flags & ACS, plan.counters["set"], 2))
    assert (np.diff(kinds) >= 0).all()
    assert set(kinds) == {-1, 0, 1, 2}
    assert not plan.doubts


def test_what_is_asked_for_is_what_the_gradients_play(gpjc):
    times = "--echoes 3 --te-ms 5 --echo-spacing-ms 7 --tr-ms 30 --flip-deg 20"
    gpjc(f"{SLAB} {times} --cycles 6 --amplitude-mt-m 2x5")
    sequence, plan = read_back()

    (space,), (wave,), whole = plan.spaces, plan.waves, plan.trajectory
    assert (space.recon, space.acceleration) == ((48, 17, 9), (2, 2))
    assert space.recon_fov_mm == pytest.approx((200, 170, 60), 1e-3)
    assert plan.timing["TE"] == pytest.approx([5, 12, 19], abs=0.006)
    assert sequence.definitions["TE"] == pytest.approx(np.divide(plan.timing["TE"], 1e3), abs=1e-6)
    assert (plan.timing["TR"], plan.timing["flipAngle_deg"], wave.shape[1] / plan.period) == ([30], [20], 6)
    assert np.abs(np.diff(wave)).max(1) / whole.dwell_s[0] / GAMMA == pytest.approx([0, 2, 5], abs=0.02)
    lines = plan.flags & NOISE == 0
    labelled = np.c_[whole.labels["LIN"] - 8, whole.labels["PAR"] - 4]
    assert np.abs(whole.middle()[:, 1:] * [0.17, 0.06] - labelled)[lines].max() < 0.01


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ("--te-ms 1 --tr-ms 2", "a TE of .* a TR of"),
        ("--echoes 2 --echo-spacing-ms 3", "an echo spacing"),
        ("--amplitude-mt-m 20 --cycles 20", "the slew rate of 100"),
        ("--amplitude-mt-m 15 --cycles 4", "an ACS of all 32 lines"),
        ("--bandwidth-hz-px 4000", "mT/m of the 24 allowed"),
        ("--acs 8", "a wider ACS"),
    ],
)
def test_a_refusal_names_the_limit_and_options_that_work(gpjc, options, limit):
    _, error = gpjc(f"{SLICE} {options}", 1)

    assert re.search(limit, error)
    assert not list(Path().iterdir())
    gpjc(f"{SLICE} {options} {error.partition('works:')[2]}")


def write_gradient_file(band_hz):
    """PyPulseq's example of a nerve model, in the form of Siemens' files."""
    nerves, system, lines = safe_example_hw(), "asGPAParameters[0].sGCParameters", []
    for name in "XYZ":
        axis = vars(getattr(nerves, name.lower()))
        lines += [f"flGSWDTau{name}[{n}] = {axis[f'tau{n + 1}']}" for n in range(3)]
        lines += [f"flGSWDA{name}[{n}] = {axis[f'a{n + 1}']}" for n in range(3)]
        lines += [f"flGSWDStimulation{each}{name} = {axis['stim_limit']}" for each in ("Limit", "Threshold")]
        lines.append(f"{system}.flGScaleFactor{name} = {axis['g_scale']}")
    lines += [f"{system}.aflAcousticResonance{n}[0] = {hz}" for n, hz in band_hz.items()]
    Path("site.asc").write_text("\n".join(lines))
    return nerves


def test_a_gradient_file_bounds_the_stimulation_and_the_frequency(gpjc):
    def measured():
        sequence, plan = read_back()
        stimulation = sequence.calculate_pns(nerves, do_plots=False)[1].max()
        return stimulation, 1 / (plan.period * plan.trajectory.dwell_s[0])

    nerves = safe_example_hw()
    gpjc(SLICE)
    stimulation, hz = measured()
    write_gradient_file({"Frequency": round(hz), "Bandwidth": 300})
    output, _ = gpjc(f"{SLICE} --overwrite --gradient-file site.asc --max-stimulation 40")
    lowered, other_hz = measured()

    assert lowered <= 0.4 < stimulation
    assert 100 * lowered == pytest.approx(float(re.search(r"stimulation (\d+)%", output)[1]), abs=1.5)
    assert abs(other_hz - hz) > 150
    assert (
        "forbidden band"
        in gpjc(f"{SLICE} --overwrite --gradient-file site.asc --cycles {hz / 200:.0f}", 1)[1]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--acceleration 2x2", "no kz"),
        ("--acceleration 2.5", "not whole"),
        ("--matrix 64x32x16 --slices 2", "two sizes"),
        ("--gradient-file absent.asc", "cannot read"),
        (f"--gradient-file {__file__}", "no Siemens gradient file"),
    ],
)
def test_bad_options_get_their_cause(gpjc, options, cause):
    assert cause in gpjc(f"{SLICE} {options}", 1)[1]


def test_other_commands_start_without_pypulseq():
    script = (
        "import sys, gpjc_stream._cli.main as cli, gpjc_stream._planning.forecast; cli.build_parser(); "
        "sys.exit('pypulseq' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
