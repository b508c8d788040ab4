import nibabel
import numpy as np
import pytest

from gpjc_stream._chain.context import Context
from gpjc_stream._cli.main import main
from gpjc_stream._errors import GpjcError
from gpjc_stream._evidence.undersampling import Undersampling, kept_lines
from gpjc_stream._files.cfl import write_array
from gpjc_stream._simulation import Protocol, masks, simulate
from tests.scan.harness import run

FULL = {"matrix": (1, 24, 24), "field": "none", "oversampling": 2, "acceleration": (1, 1)}


def asked(**values):
    return Undersampling(Context(""), values)


def test_each_echo_is_that_of_a_scan_that_took_only_those_lines():
    scan = simulate(Protocol(**FULL, n_echoes=2))
    header, readouts = scan.header_xml(), list(scan.readouts())
    n_other = len(readouts) - 2 * 24
    taken = [r for n, r in enumerate(readouts) if n < n_other or r.head.idx.kspace_encode_step_1 % 3 == 0]
    found, wanted = run(header, readouts, undersample=3).images, run(header, taken).images
    assert len(found) == 2
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one.data, other.data, atol=1e-4 * other.data.max())


def test_a_mask_file_gives_its_image_and_a_gfactor_by_replicas(tmp_path):
    (scan := simulate(Protocol(**FULL))).save(tmp_path / "full.h5", False)
    np.save(tmp_path / "mask.npy", np.isin(np.arange(24), [0, 3, 4, 7, 10, 11, 12, 13, 15, 18, 20, 23]))
    files = [tmp_path / "full.h5", "-o", tmp_path / "a.nii", "--mask", tmp_path / "mask.npy"]
    assert main(["recon", *map(str, files), "--set", "solver=lsqr", "--set", "gfactor_replicas=8"]) == 0
    assert scan.error(nibabel.load(tmp_path / "a.nii").get_fdata().T) < 0.05
    assert 1.1 < np.median(nibabel.load(tmp_path / "a_gfactor.nii").get_fdata().T[scan.head]) < 3
    assert "8 replicas" in (tmp_path / "a_gfactor.json").read_text()


@pytest.mark.parametrize("n_x", [None, 1, 5])
def test_a_mask_is_read_in_the_order_of_bart(tmp_path, n_x):
    mask = masks.lattice((4, 6), 2, 3, 1)
    values = mask if n_x is None else mask[..., None].repeat(n_x, 2)
    np.save(tmp_path / "a.npy", values.T)
    write_array(tmp_path / "b.cfl", values.shape, values.__getitem__, False)
    for name in ("a.npy", "b"):
        assert np.array_equal(asked(mask=str(tmp_path / name)).mask((4, 6)), mask)
    assert np.array_equal(asked(undersample=(3, 2), caipi=1).mask((4, 6)), mask)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((4, 6)), "is 4 x 6"),
        (np.full((6, 4), 0.5), "0 and 1"),
        (np.tri(6)[..., None] * np.ones(4), "along x"),
    ],
)
def test_a_mask_that_could_be_misread_is_refused(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(GpjcError, match=cause):
        asked(mask=str(tmp_path / "a.npy")).mask((4, 6))


def test_a_scan_at_2x_can_be_taken_to_4x_but_not_to_3x():
    k = masks.lines_of(masks.lattice((1, 24), 1, 2))
    assert kept_lines(k, masks.lattice((1, 24), 1, 4)).sum() == 6
    with pytest.raises(GpjcError, match="fully sampled"):
        kept_lines(k, masks.lattice((1, 24), 1, 3))


def test_two_masks_are_refused():
    with pytest.raises(GpjcError, match="only one"):
        asked(undersample=(2,), poisson=3)
