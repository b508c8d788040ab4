import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._cli.main import main
from gpjc_stream._evidence import figures
from gpjc_stream._evidence.recording import Recording
from gpjc_stream._evidence.report import write_report
from gpjc_stream._files.scans import write_scan
from gpjc_stream._simulation import Protocol, simulate
from tests.evidence.pages import HOSTILE_NAME, ParsedPage, scan_file
from tests.scan.harness import run

PANELS = [
    "Image",
    "Phase",
    "Where the model fails",
    "Sampling mask",
    "Coil maps",
    "Calibrated field",
    "The field in k-space, and its residual",
    "Singular values",
    "Virtual maps and their k-space kernels",
    "g-factor",
    "Power and cardinal functions",
    "Convergence",
    "Timeline",
]


def report(scan, *options, status=0):
    path = f"{scan}.html"
    assert main(["report", str(scan), "-o", path, *options]) == status
    return ParsedPage(scan.with_name(f"{scan.name}.html"))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path, scan = tmp_path_factory.mktemp("report") / HOSTILE_NAME, simulate()
    patient = "<subjectInformation><patientName>Secret^Name</patientName></subjectInformation><encoding>"
    write_scan(path, scan.header_xml().replace("<encoding>", patient), scan.readouts())
    return report(path), path.with_name(f"{path.name}.html")


def test_a_clean_scan_gets_every_panel_under_a_good_verdict(clean):
    page, _ = clean
    assert page.verdict == "good"
    assert list(page.pictures) == PANELS
    assert "24 lines of a 48x48 matrix, 2.0x undersampled, with a lattice of 2." in page.text
    assert "period of 24 samples" in page.text


def test_every_echo_is_drawn_and_timed(monkeypatch):
    drawn = []
    monkeypatch.setattr(figures, "tile_sheet", lambda tiles, *_: drawn.append(tiles))
    scan = simulate(Protocol(matrix=(1, 24, 24), field="none", oversampling=2, n_echoes=3, tr_ms=20))
    recording = Recording(scan.header_xml())
    recording.images = run(scan.header_xml(), scan.readouts(), output="magnitude,phase").images
    recording.warn("no image is shown in detail")

    assert "TE is 5, 10, 15 ms. TR is 20 ms." in write_report("scan", recording, None)[0]

    for tiles, images in zip(drawn, (recording.images[::2], recording.images[1::2]), strict=True):
        assert [tile.title for tile in tiles] == [f"echo {n} slice 0" for n in (1, 2, 3)]
        assert np.array_equal(np.nan_to_num(tiles[2].values), images[2].data[0, 0])


def test_text_stays_text_and_the_patient_stays_out(clean):
    page, _ = clean
    assert HOSTILE_NAME in page.text
    assert "script" not in page.tags
    assert "Secret" not in page.text


def test_a_browser_decodes_every_picture(clean, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    # The page's own policy forbids scripts, so the one that measures it has to come before that policy.
    probe = (
        "<head><script>onload = () => document.body.textContent = `decoded=${[...document.images].filter("
        "each => each.naturalWidth > 100).length} "
        "overflow=${document.documentElement.scrollWidth > innerWidth}`</script>"
    )
    path = tmp_path / "page.html"
    path.write_text(clean[1].read_text("utf-8").replace("<head>", probe, 1), "utf-8")
    flags = ["--headless", "--no-first-run", f"--user-data-dir={tmp_path}", "--window-size=600,800"]
    flags += [
        f"--disable-{each}" for each in ("gpu", "quic", "background-networking", "component-update", "sync")
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run([browser, *flags, "--dump-dom", path.as_uri()], capture_output=True, timeout=200)
    assert f"decoded={len(PANELS)} overflow=false" in shown.stdout.decode()


@pytest.mark.slow
def test_too_much_compression_of_a_volume_is_doubtful(tmp_path):
    protocol = Protocol(matrix=(12, 20, 24), strength=2, sampling="caipi", acceleration=(2, 2), acs=(12, 16))
    scan_file(tmp_path / "a.h5", protocol)
    page = report(tmp_path / "a.h5", "--set", "compression_factor=12")
    assert page.verdict == "doubtful"
    assert float(re.search(r"raises the mean g-factor ([\d.]+)-fold", page.text)[1]) > 1.2
    assert list(page.pictures) == PANELS


@pytest.mark.slow
def test_unmodulated_slices_with_an_irregular_mask(tmp_path):
    protocol = Protocol(field="none", sampling="poisson")
    scans = [simulate(replace(protocol, seed=index)) for index in range(2)]
    readouts = [
        each for n, scan in enumerate(scans) for each in scan.readouts(slice=n, position=(0, 0, 6 * n))
    ]
    write_scan(tmp_path / "a.h5", scans[0].header_xml(slice=2), readouts)
    page = report(tmp_path / "a.h5", "--slice", "0")
    for words in (
        "covers all 2 images",
        "show slice 0",
        "no modulation",
        "Not defined for irregular",
        "FISTA ran",
    ):
        assert words in page.text
    assert list(page.pictures) == [name for name in PANELS if "field" not in name and name != "g-factor"]


@pytest.mark.parametrize(
    ("change", "words", "panel"),
    [
        ({"n_states": 2, "course": "ramp"}, "The field is aperiodic", "Calibrated field, state 2 of 2"),
        (
            {"head_size": (1, 1.3, 1), "motion": (0, 1, 1, 2), "motion_at": 0.4},
            "expect artefacts",
            "Sets of maps",
        ),
    ],
)
@pytest.mark.slow
def test_the_page_covers_states_courses_and_wrapping(tmp_path, change, words, panel):
    scan_file(tmp_path / "a.h5", Protocol(n_coils=10, **change))
    page = report(tmp_path / "a.h5", "--set", "state_counter=user0")
    assert words in page.text
    assert "square roots of the paper's F_g" in page.text
    assert panel in page.pictures


def test_a_refused_calibration_still_gets_its_verdict(tmp_path, capsys):
    scan_file(tmp_path / "a.h5", Protocol())
    page = report(tmp_path / "a.h5", "--set", "period_samples=9999", status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert page.verdict == "failed"
    assert "period" in line
    assert line.removeprefix("gpjc: error: ").partition(" (see ")[0] in page.text
    assert "Image" not in page.pictures


def test_a_page_is_not_replaced_unasked(clean, capsys):
    assert main(["report", str(clean[1].with_suffix("")), "-o", str(clean[1])]) == 1
    assert "already exists" in capsys.readouterr().err
