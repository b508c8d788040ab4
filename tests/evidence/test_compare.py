import csv

import pytest

from gpjc_stream._cli.main import main
from gpjc_stream._simulation import Protocol
from tests.evidence.pages import HOSTILE_NAME, ParsedPage, scan_file

VERSION_1 = (
    "method,factor,nrmse_percent,ssim,error_percent,gfactor_mean,gfactor_max,compression_s,reconstruction_s,"
    "matrix_gb,peak_gb,auto,version"
)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return scan_file(tmp_path_factory.mktemp("compare") / HOSTILE_NAME, Protocol(acceleration=(1, 1)))


def compare(scan, tmp_path, *options):
    assert main(["compare", scan, "-o", str(tmp_path / "a.csv"), *options]) == 0
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert lines[0] == VERSION_1
    return [
        {name: value if name == "method" or not value else float(value) for name, value in row.items()}
        for row in csv.DictReader(lines)
    ]


def test_a_sweep_of_an_undersampled_full_scan(full, tmp_path, capsys):
    options = ["--undersample", "4", "--rf", "4", "--joint", "4,24,auto", "-o", str(tmp_path / "a.html")]
    none, rf, joint, too_much, auto = compare(full, tmp_path, *options)
    assert [row["factor"] for row in (none, rf, joint, too_much)] == [1, 4, 4, 24]
    assert (auto["auto"], joint["auto"], auto["version"]) == (1, 0, 1)
    assert 0 < none["error_percent"] < 5
    assert joint["nrmse_percent"] < 1.15 * none["nrmse_percent"]
    assert rf["nrmse_percent"] > 1.5 * joint["nrmse_percent"]
    assert too_much["ssim"] < 0.8 < 0.98 < joint["ssim"]
    assert 1 < none["gfactor_mean"] <= joint["gfactor_mean"] < rf["gfactor_mean"]
    assert none["matrix_gb"] == pytest.approx(8 * (8 * 192) * 48**2 / 1e9)
    assert joint["matrix_gb"] == pytest.approx(none["matrix_gb"] / 4)
    assert capsys.readouterr().out.count("coil maps took") == 1

    page = ParsedPage(tmp_path / "a.html")
    assert list(page.pictures) == ["Results", "Images", "Difference images", "g-factor"]
    assert HOSTILE_NAME in page.text
    assert "script" not in page.tags


def test_without_undersampling_the_uncompressed_image_is_the_reference(full, tmp_path):
    none, joint = compare(full, tmp_path, "--rf", "", "--joint", "8")
    assert (none["nrmse_percent"], none["ssim"]) == pytest.approx((0, 1))
    assert none["gfactor_mean"] == pytest.approx(1, abs=0.01)
    assert 0 < joint["error_percent"] < 3


def test_a_poisson_disc_has_no_gfactor(full, tmp_path):
    rows = compare(full, tmp_path, "--poisson", "2.5", "--rf", "", "--joint", "6")
    assert [row["gfactor_mean"] for row in rows] == ["", ""]
    assert all(0 < row["error_percent"] < 8 for row in rows)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--undersample", "3"], "fully sampled"),
        (["--undersample", "2x2"], "exceeds"),
        (["--caipi", "1"], "step along z"),
        (["--joint", "0.5"], "at least 1"),
        (["--slice", "3"], "slice 3"),
        (["--set", "compression=rf"], "--joint"),
        (["-o", "a.pdf"], "format"),
    ],
)
def test_what_cannot_be_compared_is_refused(tmp_path, capsys, options, cause):
    assert main(["compare", scan_file(tmp_path / "a.h5", Protocol()), *options]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
