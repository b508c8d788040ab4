"""Each example runs as printed, draws its picture, and finds what the manual says that it does."""

import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name])
        plt.switch_backend("agg")
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        plt.close("all")
        assert np.asarray(Image.open(f"{name}.png").convert("L")).std() > 20
        assert (ROOT / "docs" / "images" / f"{name}.png").is_file()
        return names, [
            float(each) for each in re.findall(r"(?:error|mean g) ([\d.]+)", capfd.readouterr().out)
        ]

    return run


def test_the_method(run):
    names, (error,) = run("method")

    assert error < 2
    assert names["group"].compression_factor > 11


def test_a_scanners_file(run):
    names, _ = run("scanner_to_nifti")

    assert names["volume"].shape == (40, 40, 24)


def test_a_field_map(run):
    names, _ = run("field_map")

    x, y = np.meshgrid(*[(np.arange(64) - 32) / 64] * 2, indexing="ij")
    tissue, spacing_s = names["tissue"][..., 0], 0.008
    wanted_hz = (0.6 + 1.2 * y - 2 * x * x) / (2 * np.pi * spacing_s)
    assert tissue.mean() > 0.3
    assert np.sqrt(np.mean((names["field_hz"][..., 0] - wanted_hz)[tissue] ** 2)) < 0.3
    assert np.median(names["r2star"][names["tissue"]]) == pytest.approx(-np.log(0.75) / spacing_s, rel=0.01)


def test_solvers_of_ones_own(run):
    _, (linear, with_prior) = run("own_solver")

    assert with_prior < 0.9 * linear < 8


@pytest.mark.skipif(not find_spec("torch"), reason="the extra torch is not installed")
def test_an_unrolled_network(run):
    _, (before, after) = run("unrolled_network")

    assert after < 0.95 * before


def test_a_modulation_that_changes_between_lines(run):
    names, means = run("changing_modulation")

    assert len(means) == 9
    assert min(means) > 1
    E = names["problem"].operator
    voxels = np.flatnonzero(
        E.support.ravel() & (np.arange(72 * 72) % 12 == 0) & (np.arange(72 * 72) // 72 % 2 == 0)
    )
    columns = [E.forward((np.arange(72 * 72) == each).reshape(E.image_shape)) for each in voxels]
    wanted = np.linalg.norm(np.linalg.pinv(np.array(columns).T), axis=1) / np.sqrt(6)
    np.testing.assert_allclose(names["g"].ravel()[voxels], wanted, rtol=0.01)
