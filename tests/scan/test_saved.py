"""Saved calibrations serve a later scan that matches, and no other."""

import json
import zipfile

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._scan.stores.calibration_format import calibration_to_bytes
from tests.scan.harness import clean_image, difference, edit, parts_of, rewrite, run, scan_of
from tests.simulation.truth import true_calibration


def labelled(header, names="ABCDEFGH"):
    labels = "".join(f"<coilLabel><coilName>{name}</coilName></coilLabel>" for name in names)
    return header.replace("</receiverChannels>", "</receiverChannels>" + labels)


HEADER = labelled(scan_of().header_xml())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "head.calibration"
    run(HEADER, scan_of().readouts() + scan_of(field="local").readouts(slice=1), save_calibration=path)
    return path


def test_each_slice_of_a_later_scan_needs_no_acs(saved):
    lines = parts_of(scan_of(field="local"), slice=1).imaging + parts_of(scan_of()).imaging
    result = run(HEADER, lines, load_calibration=saved)
    images = {image.head.slice: image.data[0] for image in result.images}
    assert difference(images[0], clean_image()) < 1e-4
    assert difference(images[1], clean_image(field="local")) < 1e-4
    assert result.stages("field") == []
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]


def test_a_scan_of_only_acs_can_be_saved_and_replacing_is_announced(tmp_path):
    parts, path = parts_of(scan_of()), tmp_path / "acs"
    assert run(HEADER, parts.calibration, save_calibration=path).warnings == []
    result = run(HEADER, parts.calibration, save_calibration=path)
    assert (result.images, ["is replaced" in each for each in result.warnings]) == ([], [True])
    assert difference(run(HEADER, parts.imaging, load_calibration=path).image, clean_image()) < 1e-4


@pytest.mark.parametrize(
    ("header", "change", "message"),
    [
        (HEADER, {"data": lambda samples: samples[:6]}, "number of coil channels is 8, the scan's 6"),
        (labelled(scan_of().header_xml(), "ABDCEFGH"), {}, "coil label of channel 2 is 'C', the scan's 'D'"),
        (rewrite(HEADER, encodedSpace__matrixSize__y=50), {}, "its matrix"),
        (rewrite(HEADER, encodedSpace__fieldOfView_mm__y=240), {}, "its field of view"),
        (HEADER, {"position": (0, 0, 3)}, r"its position is \(0, 0, 0\), the scan's \(0, 0, 3\)"),
        (HEADER, {"patient_table_position": (0, 0, 30)}, "its table position"),
        (HEADER, {"read_dir": (0, 1, 0), "phase_dir": (1, 0, 0)}, "its orientation"),
        (HEADER, {"sample_time_us": 4.0}, "its dwell time"),
        (HEADER, {"data": lambda samples: samples[:, 24:], "center_sample": 72}, "its number of samples"),
        (rewrite(HEADER, userParameterDouble__value=32), {}, "its modulation period is 24, the scan's 32"),
        (HEADER, {"slice": 2}, "has no slice 2"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_a_mismatch_is_refused_by_name(saved, header, change, message):
    with pytest.raises(GpjcError, match=message):
        run(header, edit(parts_of(scan_of()).imaging, **change), load_calibration=saved)


def test_files_that_cannot_be_used(saved, tmp_path):
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-200])
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("version", "3")
    for name, message in [("absent", "does not exist"), ("cut", "damaged"), ("newer", "newer release")]:
        with pytest.raises(GpjcError, match=message):
            run(HEADER, [], load_calibration=tmp_path / name)
    with pytest.raises(GpjcError, match="there is no folder"):
        run(HEADER, [], save_calibration=tmp_path / "no" / "folder")


def test_version_1_stays_readable(tmp_path):
    scan = scan_of()
    identity = {
        "matrix": [48, 48, 1],
        "field of view": [220, 220, 220 / 48],
        "position": [0, 0, 0],
        "table position": [0, 0, 0],
        "orientation": np.eye(3).ravel().tolist(),
        "number of samples": [192],
        "echo sample": [96],
        "readout oversampling": [4],
        "dwell time": [3],
        "coil labels": list("ABCDEFGH"),
        "doubts": ["an old doubt"],
    }
    blob = calibration_to_bytes(
        true_calibration(scan), {name: json.dumps(each) for name, each in identity.items()}
    )
    with zipfile.ZipFile(tmp_path / "one", "w") as archive:
        archive.writestr("version", "1")
        archive.writestr("slice-0", blob)
    result = run(HEADER, parts_of(scan).imaging, load_calibration=tmp_path / "one")
    assert scan.error(result.image) < 0.03
    assert result.warnings == ["an old doubt"]
    from_twix = edit(parts_of(scan).imaging, patient_table_position=(0, 0, -1630015))
    result = run(labelled(scan.header_xml(), "BADCEFGH"), from_twix, load_calibration=tmp_path / "one")
    assert scan.error(result.image) < 0.03
