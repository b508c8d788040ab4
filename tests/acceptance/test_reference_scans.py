"""The error targets, on scans that an independent program sums by brute force."""

import subprocess
import sys
from functools import cache

import pytest

from gpjc_stream._cli.main import main
from gpjc_stream._files.scans import read_images


@pytest.fixture(scope="module")
def scan_file(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")

    @cache
    def write(name):
        subprocess.run(
            [sys.executable, shared / "reference/scans.py", name, folder / f"{name}.h5"], check=True
        )
        return folder / f"{name}.h5"

    return write


@pytest.fixture
def recon(shared, scan_file, tmp_path):
    def run(name, *flags):
        scan, output = scan_file(name), tmp_path / "images.h5"
        assert main(["recon", str(scan), "-o", str(output), "--overwrite", *flags]) == 0
        command = [sys.executable, shared / "reference/score.py", output, scan.with_suffix(".truth.npz")]
        score = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return float(score.partition("%")[0]), read_images(output)[0].meta

    return run


@pytest.mark.parametrize(
    ("name", "flags", "most"),
    [
        ("measured-brain", [], 4.3),
        ("measured-phantom", [], 2.0),
        ("local-2d", [], 2.3),
        ("local-2d", ["-c", "gpjc_lsqr.xml"], 2.3),
        ("local-2d", ["-c", "gpjc_fista.xml"], 2.3),
        ("local-2d", ["--set", "compression_factor=18"], 2.3),
        pytest.param("local-2d-280", [], 2.5, marks=pytest.mark.slow),
        pytest.param("wave-2d-7cycles", [], 3.0, marks=pytest.mark.slow),
        pytest.param("wave-3d-small", [], 4.2, marks=pytest.mark.slow),
        pytest.param("wave-3d-small-cs", [], 5.0, marks=pytest.mark.slow),
    ],
)
def test_error_in_percent(recon, name, flags, most):
    error, meta = recon(name, *flags)

    assert error <= most
    assert "WARNING" not in str(meta)


@pytest.mark.parametrize("name", ["measured-phantom", "local-2d"])
def test_the_automatic_factor_at_32_channels(recon, name):
    error, meta = recon(name)

    assert float(meta["CompressionFactor"][0]) >= 11
    assert error < 1.1 * recon(name, "--set", "compression=none")[0]
