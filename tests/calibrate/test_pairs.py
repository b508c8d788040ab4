"""Imperfections two at a time, through the chain and through the arrays."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gpjc_stream as gpjc
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._files.scans import write_scan
from gpjc_stream._maths.calibrate.coil_fit import assemble, learn_coils
from gpjc_stream._maths.calibrate.estimate import Estimate, checked_on, estimate_field
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._scan.events import Solved
from tests.calibrate.scans import phase_error, whitener_of
from tests.scan.harness import difference, edit, parts_of, rewrite, run, scan_of


def test_arrays_and_the_chain_widen_a_long_object_alike():
    scan = scan_of(matrix=(1, 48, 72), period=48, fov_mm=(5, 220, 330), announce_period=False)
    narrow = rewrite(scan.header_xml(), reconSpace__matrixSize__x=36, reconSpace__fieldOfView_mm__x=165)
    solved = next(event for event in run(narrow, scan.readouts()).events if isinstance(event, Solved))
    assert solved.frame.encoded_fov_mm[2] > 200

    encoding = gpjc.Encoding((1, 48, 36), 288, 144, 8)
    ours = gpjc.calibrate(encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise)._estimate.model

    assert ours.encoding == solved.calibration.encoding
    np.testing.assert_allclose(ours.coils.values, solved.calibration.coils.values, atol=1e-3)
    for first, words in (
        (scan.standard_acs, "swapped"),
        (scan.modulated_acs, "both ACS blocks are modulated"),
    ):
        with pytest.raises(gpjc.GpjcError, match=words):
            gpjc.calibrate(scan.encoding, scan.modulated_acs, first, noise=scan.noise)


BASE = {"matrix": (1, 60, 48), "n_coils": 12, "seed": 1}
TRAITS = {
    "wrap": {"head_size": (1, 1.5, 1)},
    "twitch": {"motion": (0, 0.3, 0.3, 0.7), "motion_at": -1},
    "nod": {"motion": (0, 1, 1, 3), "motion_at": -1},
    "no modulated ACS": {"modulated_acs": False},
    "other contrast": {"other_contrast": True},
    "stronger": {"drift": 0.06},
    "ramp": {"course": "ramp"},
    "chirp": {"course": "chirp"},
    "random": {"sampling": "poisson"},
    "full centre": {"full_centre": (0, 24)},
    "local coils": {"field": "local"},
    "quiet": {"snr": 400},
    "states": {"n_states": 2},
}


def both_ways(*traits):
    """The scan, and its image and warnings from the chain and, if it has one state, from arrays."""
    scan = scan_of(**BASE, **{name: value for trait in traits for name, value in TRAITS[trait].items()})
    results = [run(scan.header_xml(), scan.readouts())]
    if scan.protocol.n_states == 1:
        modulated = scan.modulated_acs if scan.protocol.modulated_acs else None
        period = None if scan.protocol.course == "chirp" else scan.protocol.period
        found = gpjc.calibrate(
            scan.encoding, scan.standard_acs, modulated, noise=scan.noise, period_samples=period
        )
        results.append(gpjc.reconstruct(found, scan.imaging))
    return scan, results


@cache
def error_of(*traits):
    scan, results = both_ways(*traits)
    return scan.error(results[0].image)


@pytest.mark.parametrize(
    "traits",
    [
        ("wrap", "twitch"),
        ("wrap", "ramp", "quiet"),
        pytest.param(("wrap", "chirp", "quiet"), marks=pytest.mark.slow),
        ("wrap", "no modulated ACS"),
        pytest.param(("twitch", "ramp"), marks=pytest.mark.slow),
        ("twitch", "states"),
        ("twitch", "local coils"),
        pytest.param(("nod", "random"), marks=pytest.mark.slow),
        pytest.param(("nod", "other contrast"), marks=pytest.mark.slow),
        pytest.param(("stronger", "ramp"), marks=pytest.mark.slow),
        pytest.param(("no modulated ACS", "chirp", "full centre"), marks=pytest.mark.slow),
        ("no modulated ACS", "random", "full centre"),
    ],
    ids=" + ".join,
)
def test_imperfections_together_cost_no_more_than_apart(traits):
    scan, results = both_ways(*traits)
    squares = sum(max(error_of(trait) ** 2 - error_of() ** 2, 0) for trait in traits)
    for result in results:
        assert scan.error(result.image) < 1.25 * np.sqrt(error_of() ** 2 + squares) + 0.002
        assert not [each for each in result.warnings if "[spikes]" in each]
    assert difference(results[0].image, results[-1].image) < 0.01


def test_motion_widens_the_mask_of_every_set_of_maps():
    scan = scan_of(**BASE, **TRAITS["wrap"])
    coils = learn_coils(scan.standard_acs, whitener_of(scan), scan.encoding)
    still, moved = (assemble(replace(coils, has_moved=each), None, scan.encoding) for each in (False, True))
    assert len(still.map_sets) > 1
    for before, after in zip(still.map_sets, moved.map_sets, strict=True):
        assert (after.coils.soft_mask > 0).sum() > (before.coils.soft_mask > 0).sum()


def test_a_check_withdraws_only_its_own_doubt():
    scan = scan_of(drift=0.1)
    estimate = gpjc.calibrate(
        scan.encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise
    )._estimate
    own, other = (
        Doubt(code, "leaves 20% of the modulated ACS unexplained") for code in (Code.FIELD, Code.WRAP)
    )
    assert checked_on(scan.imaging, replace(estimate, doubts=(own, other)), estimate.model, True).doubts == (
        other,
    )


def test_projections_that_do_not_fit_give_way_to_the_imaging_lines():
    scan = scan_of(matrix=(16, 32, 32), acceleration=(1, 2), acs=(16, 16))
    row = np.arange(-8, 8)[:, None]
    plain = [scan.acquire(row * along, None) for along in ([0, 1], [1, 0])]
    pairs = tuple((each, gpjc.Lines(each.k, np.roll(each.data, 3, 1)[::-1])) for each in plain)
    evidence = Evidence(scan.encoding, scan.standard_acs, 24, projections=pairs)
    estimate = estimate_field(
        Estimate(learn_coils(scan.standard_acs, whitener_of(scan), scan.encoding)), evidence
    )
    assert (estimate.model, bool(estimate.disagreement)) == (None, True)
    assert phase_error(scan, estimate_field(estimate, evidence.with_all(scan.imaging)).model.field) < 0.05


def test_a_scan_presumed_plain_says_so_beside_other_doubts_and_after_saving(tmp_path):
    scan = scan_of(field="none", announce_period=False, spikes=1)
    parts, path = parts_of(scan), str(tmp_path / "calibration")
    result = run(scan.header_xml(), parts.calibration + parts.imaging, save_calibration=path)
    assert {each.code for each in result.warnings} == {Code.PRESUMED_PLAIN, Code.SPIKES}
    other = edit(parts.imaging, data=lambda samples: samples[::-1])
    with pytest.raises(gpjc.GpjcError, match="plain SENSE leaves"):
        run(scan.header_xml(), other, load_calibration=path, compression="none")


def test_a_doubt_about_the_scan_is_told_once_and_carried_by_its_images():
    scan = scan_of()
    parts = parts_of(scan)
    result = run(
        scan.header_xml(),
        edit(parts.noise, data=np.zeros_like) + parts.standard + parts.modulated + parts.imaging,
    )
    assert [each.code for each in result.warnings] == [Code.NOISE]
    assert result.images[0].meta["ImageComments"] == [f"WARNING: {result.warnings[0]}"]


def test_the_users_own_solver_keeps_its_blas_threads(tmp_path):
    scan = scan_of(n_echoes=2)
    write_scan(tmp_path / "scan.h5", scan.header_xml(), scan.readouts())
    with threadpool_limits(2, "blas"):
        for _ in gpjc.problems(tmp_path / "scan.h5"):
            assert {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"} == {2}


@pytest.mark.parametrize("damage", ["no jit", "empty cache"])
def test_fista_runs_without_its_kernels(tmp_path, damage):
    code = "import gpjc_stream._maths.operators.kernels as k, numpy as n; i = n.zeros((1,) * 4, 'i4'); "
    code += "k.gather(n.ones(i.shape, 'c8'), i, v := n.zeros(1, 'c8'), 0, 1); assert v[0] == 1"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path)}
    if damage == "no jit":
        settings["NUMBA_DISABLE_JIT"] = "1"
        code = "import gpjc_stream as g; s = g.simulate(sampling='poisson'); "
        code += "r = g.reconstruct(g.calibrate(s.encoding, s.standard_acs, s.modulated_acs), s.imaging); "
        code += "assert r.solver == 'fista' and s.error(r.image) < 0.03"
    for _ in range(1 + (damage == "empty cache")):
        for file in tmp_path.rglob("*.nb?"):
            file.write_bytes(b"")
        subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)
    assert all(file.stat().st_size for file in tmp_path.rglob("*.nb?"))
