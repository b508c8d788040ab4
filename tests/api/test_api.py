import re
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._chain.config import load_chain
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._simulation import Protocol, simulate


@pytest.fixture(scope="module")
def scan():
    return simulate(Protocol())


@pytest.fixture(scope="module")
def calibration(scan):
    return gpjc.calibrate(
        scan.encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise, period_samples=24
    )


def test_the_public_names_are_exactly_these_and_cost_nothing_to_import():
    names = "Calibration Context Encoding Gadget GpjcError Group Image Kind Lines Operator Problem Property "
    names += "Readout Reconstruction"
    assert dir(gpjc) == [
        *names.split(),
        "Simulation",
        "Waveform",
        "calibrate",
        "problems",
        "reconstruct",
        "simulate",
        "wave_problem",
    ]
    assert [getattr(gpjc, name).__name__ for name in dir(gpjc)] == dir(gpjc)
    code = "import sys, gpjc_stream; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_manuals_examples_run_as_printed(tmp_path, monkeypatch):
    page, names = (Path(__file__).parents[2] / "docs" / "python.md").read_text(), {}
    monkeypatch.chdir(tmp_path)

    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        if "torch" not in block or find_spec("torch"):
            exec(block, names)

    assert max(map(names["scan"].error, (names["image"], names["result"].image))) < 0.04
    assert names["calibration"].period_samples == 24
    assert names["result"].warnings == names["problem"].warnings == ()


def test_arrays_and_the_chain_give_one_image(scan, calibration):
    chain = load_chain("default.xml").with_settings({"compression_factor": "6", "solver": "fista"})
    (streamed,) = run_chain(chain, gpjc.Context(scan.header_xml()), scan.readouts())

    result = gpjc.reconstruct(calibration, scan.imaging, compression_factor=6, solver="fista")

    assert (result.compression_factor, result.solver) == (6, "fista")
    ours, theirs = np.abs(result.image), streamed.data[0]
    np.testing.assert_allclose(ours, theirs, atol=2e-3 * theirs.max())


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("solver", ["direct", "fista"])
def test_the_image_does_not_depend_on_the_scale_of_the_data(scan, calibration, scale, solver):
    standard, modulated, imaging = (
        gpjc.Lines(lines.k, lines.data.astype(complex) * scale)
        for lines in (scan.standard_acs, scan.modulated_acs, scan.imaging)
    )
    scaled = gpjc.calibrate(scan.encoding, standard, modulated, noise=scan.noise * scale, period_samples=24)

    image = np.abs(gpjc.reconstruct(scaled, imaging, solver=solver).image)

    wanted = np.abs(gpjc.reconstruct(calibration, scan.imaging, solver=solver).image)
    assert np.linalg.norm(image - wanted) < 1e-3 * np.linalg.norm(wanted)


def test_a_scan_without_modulation_or_noise_lines_is_sense():
    scan = simulate(replace(Protocol(), field="none", oversampling=2))
    calibration = gpjc.calibrate(scan.encoding, scan.standard_acs, None)

    result = gpjc.reconstruct(calibration, scan.imaging, gfactor=True)

    assert calibration.period_samples is None
    assert scan.error(result.image) < 0.04
    assert 1 < np.median(result.gfactor[scan.head]) < 2


def test_bad_arguments_are_named(scan, calibration):
    k, data = scan.imaging.k, scan.imaging.data
    plain = gpjc.calibrate(scan.encoding, scan.standard_acs, None, noise=scan.noise)
    for call, words in [
        (
            lambda: gpjc.reconstruct(plain, gpjc.Lines(np.delete(k, 9, 0), np.delete(data, 9, 0)[:, ::-1])),
            "look modulated",
        ),
        (lambda: gpjc.reconstruct(calibration, gpjc.Lines(k, data[:, 1:])), "imaging data"),
        (lambda: gpjc.reconstruct(calibration, gpjc.Lines(k, data[..., 1:])), "imaging data"),
        (lambda: gpjc.reconstruct(calibration, gpjc.Lines(k[:0], data[:0])), "imaging data"),
        (lambda: gpjc.reconstruct(calibration, scan.imaging, solver="cg"), "solver must"),
        (lambda: gpjc.reconstruct(calibration, scan.imaging, compression="zip"), "compression must"),
        (lambda: gpjc.reconstruct(calibration, scan.imaging, compression_factor=0), "at least 1"),
        (lambda: gpjc.reconstruct(calibration, scan.imaging, lambda_tv=-1), "lambda_tv"),
        (lambda: gpjc.calibrate(scan.encoding, scan.standard_acs, None, noise=data[0]), "noise must"),
        (lambda: gpjc.Lines(k[:, 1], data), "shape"),
    ]:
        with pytest.raises(gpjc.GpjcError, match=words):
            call()
