"""The user's own coil maps and PSF: through `gpjc wave`, in Python, and in the chain."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._cli.main import main
from gpjc_stream._files.cfl import file_of, read_array, write_array
from gpjc_stream._files.scans import read_images, write_scan
from gpjc_stream._maths.solvers.like_bart import shrink_wavelets
from tests.maths.explicit import random_complex
from tests.scan.harness import difference, parts_of, run, scan_of

NAMES = ("maps", "psf", "kspace")
FILES = " ".join(NAMES)


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs a command line in an empty folder; gives its status and what it warned of or failed with."""
    monkeypatch.chdir(tmp_path)
    return lambda words: (main(words.split()), capsys.readouterr().err)


def save(names, *arrays):
    for name, array in zip(names, arrays, strict=True):
        write_array(file_of(name), array.shape, array.__getitem__, True)


def encoded(maps, psf, image):
    """The ``(coil, z, y, sample)`` k-space of a ``(set, z, y, x)`` image, as a plain sum."""

    def phasors(n_k, n_r):
        return np.exp(-2j * np.pi * np.outer(np.arange(n_k) - n_k // 2, np.arange(n_r) - n_r // 2) / n_k)

    along = map(phasors, psf.shape, image.shape[1:])
    return np.einsum("sczyx,szyx,zyt,kz,ly,tx->cklt", maps, image, psf, *along, optimize=True)


def rough_scan(matrix=(4, 10, 9), n_samples=36, period=12, n_sets=1, seed=0):
    """Maps that are neither smooth nor normalised, and have holes; a PSF of any phase; 70% of the lines."""
    rng = np.random.default_rng(seed)
    maps = 30 * random_complex(rng, n_sets, 6, *matrix) * (rng.random((n_sets, 1, *matrix)) > 0.2)
    cycle = np.exp(2j * np.pi * rng.random((*matrix[:2], period))) * rng.uniform(1, 2, period)
    psf = np.tile(cycle, n_samples // period)
    image = random_complex(rng, n_sets, *matrix) * maps.any(1)
    return maps, psf, encoded(maps, psf, image) * (rng.random((*matrix[:2], 1)) < 0.7), image


def smooth_scan():
    """A simulated head under a wave, which leaves it little outside the centre of k-space."""
    scan = scan_of(field="wave")
    maps, (_, n_y, _), n = scan.coil_maps()[None], scan.truth.shape, scan.encoding.n_samples
    psf = np.exp(-20j * np.outer(np.arange(n_y) / n_y - 0.5, np.sin(np.arange(n) * np.pi / 12 + 1)))[None]
    return maps, psf, encoded(maps, psf, scan.truth[None]) * (np.arange(n_y) % 3 == 0)[:, None]


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"period": 36},
        {"n_sets": 2},
        {"n_sets": 2, "period": 36},
        {"matrix": (1, 15, 8), "n_samples": 35, "period": 35},
        {"matrix": (3, 7, 10), "n_samples": 25, "period": 5},
        {"matrix": (2, 8, 12), "n_samples": 12, "period": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("suffix", ["", ".npy"])
def test_wave_inverts_the_plain_sum(command, shape, suffix):
    *arrays, image = rough_scan(**shape)
    names = [name + suffix for name in (*NAMES, "image")]
    save(names[:3], *arrays)
    assert command(f"wave -t 0 --compression none {' '.join(names)}") == (0, "")
    found = read_array(names[3], 5, "")[:, 0] * np.linalg.norm(arrays[2])
    turn = np.vdot(image, found) / abs(np.vdot(image, found))  # BART's constant, which the next test checks
    assert distance(found, turn * image) < 2e-3


@pytest.mark.skipif(not shutil.which("bart"), reason="bart is not installed")
@pytest.mark.parametrize(
    "shape", [((4, 10, 8), 36, 12), ((2, 6, 10), 36, 36, 2), ((1, 8, 8), 30, 10)], ids=str
)
def test_the_image_has_barts_scale_and_phase_step_by_step(command, shape):
    save(NAMES, *rough_scan(*shape)[:3])
    subprocess.run(f"bart wave -i 5 {FILES} theirs".split(), check=True, capture_output=True)
    assert command(f"wave -i 5 --compression none {FILES} ours")[0] == 0
    assert distance(*(read_array(name, 5, "") for name in ("ours", "theirs"))) < 1e-3


@pytest.mark.skipif(not shutil.which("bart"), reason="bart is not installed")
@pytest.mark.parametrize("flags", ["-w -f", "-w"])
def test_a_weight_smooths_as_much_as_in_bart(command, flags):
    save(NAMES, *smooth_scan())
    words = f"wave {flags} -i 40 -t 0"
    for weight in (0, 0.1):
        subprocess.run(
            f"bart {words} -r {weight} {FILES} bart{weight}".split(), check=True, capture_output=True
        )
        assert command(f"{words} -r {weight} {FILES} ours{weight}")[0] == 0
    ours, theirs = (
        distance(*(read_array(f"{name}{weight}", 5, "") for weight in (0.1, 0))) for name in ("ours", "bart")
    )
    assert theirs > 0.02
    assert ours == pytest.approx(theirs, 0.15)


@pytest.mark.parametrize("shape", [(1, 40, 33), (2, 5, 18, 64)])
def test_the_wavelets_are_orthonormal(shape):
    image = random_complex(rng := np.random.default_rng(0), *shape)
    assert distance(shrink_wavelets(image, 0, rng), image) < 1e-5
    assert not shrink_wavelets(image, 10, rng).any()


@pytest.mark.parametrize("shape", [{}, {"period": 36, "n_sets": 2}], ids=str)
def test_the_problem_of_three_arrays_holds_their_image(shape):
    *arrays, image = rough_scan(**shape)
    problem = gpjc.wave_problem(*arrays, compression="none")
    operator, x = problem.operator, np.zeros(problem.operator.image_shape, np.complex64)
    for _ in range(1500):
        x += operator.adjoint(problem.data) - operator.normal(x)
    assert distance(operator.forward(x), problem.data) < 1e-3
    maps = arrays[0]
    norms = np.linalg.norm(maps, axis=1)
    wanted = np.linalg.norm(np.einsum("sc...,s...->c...", maps, image), axis=0)
    found = np.abs(problem.finish(x)) * np.where(norms[0] > 0, norms[0], norms[-1])
    assert distance(found * np.vdot(found, wanted) / np.vdot(found, found), wanted) < 0.02


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("maps", lambda maps: maps[:, 1:], "the maps are 9 x 10 x 4 x 5 x 1"),
        ("psf", lambda psf: psf[..., 1:], "the PSF 35 x 10 x 4"),
        ("psf", lambda psf: np.stack([psf, psf]), "at most 3 dimensions"),
        ("maps", lambda maps: changed(maps, (0, 1, 2, 3), np.nan), "NaN or infinity in the coil maps"),
        ("psf", lambda psf: changed(psf, (1, 2, 3), np.inf), "NaN or infinity in the PSF"),
        ("kspace", lambda k: np.where(k == k.max(), np.nan, k), "NaN or infinity in the k-space"),
        ("kspace", lambda k: changed(k, np.s_[2, 1], 0), "differs between coils: coil 2"),
        ("kspace", lambda k: changed(k, np.s_[:, 1, :, :9], 0), "differs between samples"),
        *((name, np.zeros_like, "zero everywhere") for name in NAMES),
    ],
)
def test_bad_arrays_are_refused_by_name(command, name, change, cause):
    arrays = dict(zip(NAMES, rough_scan(), strict=False))
    save(NAMES, *(arrays | {name: change(arrays[name])}).values())
    status, errors = command(f"wave {FILES} image")
    assert (status, cause in errors, Path("image.cfl").exists()) == (1, True, False), errors


def test_flags_and_files(command):
    save(NAMES, *rough_scan()[:3])
    assert command(f"wave -H -g -c 0.9 -e 1e5 -w -f -i 200 {FILES} image") == (0, "")
    for words, cause in (
        (f"-l {FILES} image", "locally low rank"),
        (f"-b 8 {FILES} image", "block size"),
        (f"-v {FILES} image", "real and imaginary"),
        (f"{FILES} kspace", "is the input"),
        ("maps absent kspace image", "cannot read the PSF absent.cfl"),
    ):
        assert cause in command(f"wave {words}")[1]
    Path("kspace.cfl").write_bytes(Path("kspace.cfl").read_bytes()[:-8])
    assert "it is cut" in command(f"wave {FILES} image")[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.conj, "conjugate would leave only"),
        (lambda psf: np.roll(psf[..., ::-1], 1, -1), "mirror along the readout would leave only"),
        (lambda psf: np.roll(psf, 5, -1), "not this scan's"),
    ],
)
def test_a_wrong_psf_is_named(command, change, words):
    maps, psf, kspace = smooth_scan()
    save(NAMES, maps, change(psf), kspace)
    status, errors = command(f"wave -i 30 {FILES} image")
    assert (status, words in errors) == (0, True), errors


@pytest.mark.parametrize(
    "protocol",
    [{}, {"course": "chirp"}, {"sampling": "poisson"}, {"matrix": (16, 32, 32), "acs": (16, 16)}],
    ids=str,
)
def test_our_calibration_goes_out_as_arrays_and_comes_back(command, protocol):
    scan = scan_of(field="wave", **protocol)
    scan.save(Path("scan.h5"))
    own = run(scan.header_xml(), scan.readouts()).image
    assert command("arrays scan.h5 -o .") == (0, "")
    assert command(f"wave -i 60 {FILES} image") == (0, "")
    assert scan.error(read_array("image", 3, "")) < 2 * scan.error(own)
    parts = parts_of(scan)
    for given, readouts in (
        ("--set coil_maps=maps", parts.calibration),
        ("--set psf=psf", parts.noise + parts.standard),
        ("--set coil_maps=maps --set psf=psf", parts.noise),
    ):
        write_scan("less.h5", scan.header_xml(), readouts + parts.imaging, overwrite=True)
        assert command(f"recon less.h5 {given} -o out.h5 -o out.cfl --overwrite") == (0, "")
        found = read_images("out.h5")[0].data[0]
        assert difference(read_array("out", 3, ""), found) < 1e-6
        if "coil_maps" in given:  # the image is then weighted by their norm before whitening
            found = found * np.linalg.norm(np.tensordot(whitener(scan), read_array("maps", 4, ""), 1), axis=0)
        assert scan.error(found) < 1.15 * scan.error(own)


def whitener(scan):
    return np.linalg.inv(np.linalg.cholesky(scan.covariance))


def test_what_bart_cannot_hold_and_what_the_scan_cannot_take_are_refused(command):
    scan_of(field="local").save(Path("local.h5"))
    assert "varies along x" in command("arrays local.h5 -o .")[1]
    save(NAMES, *rough_scan()[:3])
    assert "but the scan needs" in command("recon local.h5 --set psf=psf -o out.h5")[1]
    assert "but the scan needs" in command("recon local.h5 --set coil_maps=maps -o out.h5")[1]
