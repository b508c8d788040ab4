import numpy as np
import pytest

from gpjc_stream._cli.main import main
from gpjc_stream._mrd.messages import ismrmrd

SMALL = ["--coils", "2", "--oversampling", "2", "--period", "8", "--acs", "4"]


def test_the_ismrmrd_library_reads_the_scan_and_the_truth_is_version_1(tmp_path):
    sampling = ["--matrix", "16x12x8", "--sampling", "caipi", "--acceleration", "3x2"]
    assert main(["simulate", "-o", str(tmp_path / "a.h5"), *SMALL, *sampling]) == 0
    dataset = ismrmrd.Dataset(str(tmp_path / "a.h5"), create_if_needed=False)
    size = ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).encoding[0].encodedSpace.matrixSize
    assert (size.x, size.y, size.z) == (32, 12, 8)
    assert dataset.number_of_acquisitions() == 16 + 2 * 16 + 16
    assert dataset.read_acquisition(60).data.shape == (2, 32)
    dataset.close()
    with np.load(tmp_path / "a.truth.npz") as truth:
        assert sorted(truth) == ["head", "image", "version"]
        assert truth["version"] == 1
        assert truth["image"].shape == truth["head"].shape == (8, 12, 16)


def test_a_multiband_scan_has_a_valid_header_and_a_truth_for_each_slice(tmp_path):
    bands = ["--matrix", "16x12", "--acceleration", "2", "--slices", "4", "--multiband", "2"]
    assert main(["simulate", "-o", str(tmp_path / "a.h5"), *SMALL, *bands]) == 0
    with ismrmrd.Dataset(str(tmp_path / "a.h5"), create_if_needed=False) as dataset:
        stated = (
            ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).encoding[0].parallelImaging.multiband
        )
        assert dataset.number_of_acquisitions() == 16 + 4 * 2 * 4 + 2 * 6
    assert (stated.multiband_factor, stated.deltaKz * stated.spacing[0].dZ[0]) == (2, pytest.approx(0.5))
    assert np.load(tmp_path / "a.truth.npz")["image"].shape == (4, 12, 16)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--matrix", "64"], "--matrix"),
        (["--matrix", "4000x4000x4000"], "GB of memory"),
        (["--sampling", "caipi"], "third size"),
        (["--period", "9999"], "period"),
        (["--acceleration", "2.5"], "poisson"),
        (["--slices", "4", "--multiband", "3"], "must divide"),
        (["-o", "a.png"], "format"),
    ],
)
def test_bad_options_get_one_line_and_no_file(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "-o", "a.h5", *arguments]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())
