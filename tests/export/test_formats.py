import logging
import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image as Picture
from PIL import ImageDraw
from pydicom.pixels import apply_modality_lut
from scipy import ndimage
from scipy.spatial.transform import Rotation

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.export import export_images
from gpjc_stream._mrd.messages import Image, ismrmrd

HEADER = "<ismrmrdHeader><sequenceParameters><TE>4</TE><TE>9.5</TE></sequenceParameters></ismrmrdHeader>"
OBLIQUE = Rotation.from_euler("zyx", [25, -40, 10], degrees=True).as_matrix().T
CENTRE = np.array([12.0, -30.0, 44.0])


def make_image(data, position=CENTRE, directions=OBLIQUE, voxel=(2, 3, 4), meta=None, **fields):
    head = ismrmrd.ImageHeader()
    head.field_of_view[:] = np.array(data.shape[::-1]) * voxel
    head.position[:] = position
    head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = directions
    for name, value in {"image_type": ismrmrd.IMTYPE_MAGNITUDE, **fields}.items():
        setattr(head, name, value)
    return Image(head, data[None], meta or {})


def flat(value, dtype="f4"):
    return np.full((1, 5, 6), value, dtype)


def nifti_voxels(path):
    """Each voxel's LPS position and its values."""
    image = nibabel.load(path)
    np.testing.assert_allclose(image.get_qform(), image.get_sform(), atol=1e-3)
    index = np.indices(image.shape[:3]).reshape(3, -1).T
    values = np.asarray(image.dataobj).reshape(len(index), -1)
    return nibabel.affines.apply_affine(image.affine, index) * [-1, -1, 1], values


def read_dicoms(path):
    return [pydicom.dcmread(file) for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


def dicom_voxels(path):
    positions, values = [], []
    for plane in read_dicoms(path):
        row, column = np.indices((plane.Rows, plane.Columns)).reshape(2, -1, 1)
        across, down = np.reshape(plane.ImageOrientationPatient, (2, 3))
        offset = column * plane.PixelSpacing[1] * across + row * plane.PixelSpacing[0] * down
        positions.append(np.array(plane.ImagePositionPatient) + offset)
        values.append(apply_modality_lut(plane.pixel_array, plane).reshape(-1, 1))
    return np.concatenate(positions), np.concatenate(values)


READERS = {"a.nii": nifti_voxels, "a.nii.gz": nifti_voxels, "a.dcm": dicom_voxels, "a": dicom_voxels}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("handedness", [1, -1])
def test_a_marked_corner_keeps_its_place(tmp_path, name, handedness):
    volume = np.zeros((4, 5, 7), "f4")
    volume[3, 0, 6] = 1
    directions = OBLIQUE * [[1], [1], [handedness]]
    export_images(tmp_path / name, [make_image(volume, directions=directions)], HEADER)
    positions, values = READERS[name](tmp_path / name)
    np.testing.assert_allclose(positions[values.argmax()], CENTRE + [6, -6, 4] @ directions, atol=1e-3)


def slices_and_echoes(offsets_mm):
    return [
        make_image(flat(100 * echo + at + 50), CENTRE + at * OBLIQUE[2], slice=index, contrast=echo)
        for echo in (1, 0)
        for index, at in enumerate(offsets_mm)
    ]


def test_interleaved_slices_with_gaps_and_echoes_fill_one_nifti(tmp_path):
    assert len(export_images(tmp_path / "a.nii", slices_and_echoes([10, 0, -5, 5]), HEADER)) == 1
    assert nibabel.load(tmp_path / "a.nii").shape == (6, 5, 4, 2)
    positions, values = nifti_voxels(tmp_path / "a.nii")
    height = (positions - CENTRE) @ OBLIQUE[2]
    np.testing.assert_allclose(values, height[:, None] + [50, 150], atol=1e-3)


def test_uneven_slices_get_a_nifti_each(tmp_path):
    paths = export_images(tmp_path / "a.nii", slices_and_echoes([0, 5, 20]), HEADER)
    assert [path.name for path in paths] == ["a.nii", "a_part2.nii", "a_part3.nii"]
    for positions, values in map(nifti_voxels, paths):
        np.testing.assert_allclose(values[:, 0], (positions - CENTRE) @ OBLIQUE[2] + 50, atol=1e-3)


def test_dicom_slices_and_echoes_share_a_series_and_a_scale(tmp_path):
    export_images(tmp_path / "a", slices_and_echoes([10, 0, 5]), HEADER)
    planes = read_dicoms(tmp_path / "a")
    assert len({(p.SeriesInstanceUID, p.RescaleSlope, p.WindowWidth) for p in planes}) == 1
    assert len({p.SOPInstanceUID for p in planes}) == 6
    assert [(p.EchoNumbers, p.EchoTime) for p in planes] == [(1, 4)] * 3 + [(2, 9.5)] * 3
    assert (planes[0].SliceThickness, planes[0].SpacingBetweenSlices) == pytest.approx((4, 5))
    found = [apply_modality_lut(p.pixel_array, p)[0, 0] for p in planes]
    assert found == pytest.approx([50, 55, 60, 150, 155, 160], abs=0.01)


@pytest.mark.parametrize("name", ["a.nii", "a"])
def test_a_rescale_slope_is_applied(tmp_path, name):
    divided = make_image(flat(4000, "u2"), meta={"RescaleSlope": ["20"]}, repetition=1)
    export_images(tmp_path / name, [make_image(flat(3000, "u2")), divided], HEADER)
    assert np.unique(READERS[name](tmp_path / name)[1]) == pytest.approx([3000, 80000], rel=1e-3)


def every_series():
    gfactor = {"GADGETRON_DataRole": ["Gfactor"]}
    return [
        make_image(flat(-2), image_series_index=2, image_type=ismrmrd.IMTYPE_PHASE),
        make_image(flat(3e-9), image_series_index=1),
        make_image(flat(1 - 2j, "c8"), image_series_index=3, image_type=ismrmrd.IMTYPE_COMPLEX),
        make_image(flat(1.25), image_series_index=4, meta=gfactor),
    ]


def test_each_series_gets_its_own_nifti(tmp_path):
    paths = export_images(tmp_path / "a.nii.gz", every_series(), HEADER)
    found = {path.name.removesuffix(".nii.gz"): nifti_voxels(path)[1][0, 0] for path in paths}
    assert found == pytest.approx({"a": 3e-9, "a_phase": -2, "a_complex": 1 - 2j, "a_gfactor": 1.25})


def test_each_series_keeps_its_values_in_dicom(tmp_path):
    export_images(tmp_path / "a.dcm", every_series(), HEADER)
    planes = read_dicoms(tmp_path / "a.dcm")
    found = {p.ImageType[2]: apply_modality_lut(p.pixel_array, p)[0, 0] for p in planes}
    assert found == pytest.approx({"M": 3e-9, "P": -2608, "R": 1, "I": -2, "GFACTOR": 125}, rel=1e-4)
    for plane, wanted in ((planes[1], -2), (planes[4], 1.25)):
        (to_unit,) = plane.RealWorldValueMappingSequence
        value = plane.pixel_array[0, 0] * to_unit.RealWorldValueSlope + to_unit.RealWorldValueIntercept
        assert value == pytest.approx(wanted, abs=1e-3)
    assert len({(p.StudyInstanceUID, p.FrameOfReferenceUID) for p in planes}) == 1


def test_header_text_stays_one_valid_dicom_value(tmp_path):
    header = (
        "<ismrmrdHeader><subjectInformation><patientName>Müller^Ann\\e&#10;&lt;b&gt;</patientName>"
        f"<patientID>{'é' * 99}</patientID><patientBirthdate>1980-02-29</patientBirthdate>"
        "<patientGender>?\\</patientGender><patientWeight_kg>nan</patientWeight_kg></subjectInformation>"
        "<studyInformation><studyDate>soon</studyDate><studyInstanceUID>../x</studyInstanceUID>"
        "</studyInformation></ismrmrdHeader>"
    )
    export_images(
        tmp_path / "a.dcm", [make_image(flat(7, "u2"), meta={"ImageComments": ["WARNING: x"]})], header
    )
    plane = pydicom.dcmread(tmp_path / "a.dcm")
    assert (plane.PatientName, plane.PatientID) == ("Müller^Ann e <b>", "é" * 32)
    assert (plane.PatientBirthDate, plane.PatientSex, plane.StudyDate) == ("19800229", "", "")
    assert plane.StudyInstanceUID.is_valid
    assert plane.ImageComments.endswith("; WARNING: x")
    assert plane.pixel_array[0, 0] == 7


def test_a_scan_without_orientation_is_axial_and_says_so(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "gpjc"):
        export_images(tmp_path / "a.nii", [make_image(flat(1), directions=np.zeros((3, 3)))], "")
    assert nibabel.aff2axcodes(nibabel.load(tmp_path / "a.nii").affine) == ("L", "P", "S")
    assert "no valid orientation" in caplog.text


def read_png(path):
    with Picture.open(path) as picture:
        return np.asarray(picture)


def tiles_in(path):
    """The height, width and middle value of each bright patch that is too large to be a letter."""
    pixels = read_png(path)
    boxes = [pixels[box] for box in ndimage.find_objects(ndimage.label(pixels)[0])]
    return [(*each.shape, each[len(each) // 2, each.shape[1] // 2]) for each in boxes if each.size > 400]


def test_png_shows_three_planes_in_true_proportion(tmp_path):
    export_images(tmp_path / "a.png", [make_image(np.ones((4, 10, 20), "f4"), voxel=(1, 3, 2))], HEADER)
    assert tiles_in(tmp_path / "a_view.png") == [(9 * a, 9 * b, 255) for a, b in [(30, 20), (8, 20), (8, 30)]]
    cells = np.split(read_png(tmp_path / "a.png") == 255, 3, axis=1)
    assert [(cell.any(1).sum(), cell.any(0).sum()) for cell in cells] == [(30, 20), (8, 20), (8, 30)]


def test_png_montage_has_one_scale(tmp_path):
    images = [make_image(flat(n), CENTRE + n * OBLIQUE[2], voxel=(1, 1, 1)) for n in (5, 1, 3)]
    export_images(tmp_path / "a.png", images, HEADER)
    assert [tile[2] for tile in tiles_in(tmp_path / "a_view.png")] == [51, 153, 255]
    assert read_png(tmp_path / "a.png")[::5, ::6].tolist() == [[51, 153], [255, 0]]


def test_many_slices_make_a_square_montage(tmp_path):
    images = [make_image(flat(1), CENTRE + n * OBLIQUE[2], voxel=(1, 1, 1)) for n in range(25)]
    export_images(tmp_path / "a.png", images, HEADER)
    assert read_png(tmp_path / "a.png").shape == (5 * 5, 5 * 6)
    pixels = read_png(tmp_path / "a_view.png")
    assert np.array_equal(pixels, np.tile(pixels[: len(pixels) // 5, : pixels.shape[1] // 5], (5, 5)))


@pytest.mark.parametrize(
    ("directions", "letters"),
    [
        (np.eye(3), "RLAP RLSI APSI"),
        ([[0, 0, -1], [0, -1, 0], [1, 0, 0]], "SIPA SILR PALR"),
        (np.zeros((3, 3)), ""),
    ],
)
def test_png_letters_name_the_left_right_top_and_bottom(tmp_path, monkeypatch, directions, letters):
    written = []
    monkeypatch.setattr(ImageDraw.ImageDraw, "text", lambda _, at, text, **__: written.append((text, *at)))
    export_images(tmp_path / "a.png", [make_image(np.ones((4, 4, 4), "f4"), directions=directions)], HEADER)
    assert "".join(each[0] for each in written) == letters.replace(" ", "")
    for start in range(0, len(written), 4):
        left, right, top, bottom = written[start : start + 4]
        assert left[1] < top[1] == bottom[1] < right[1]
        assert top[2] < left[2] == right[2] < bottom[2]


def ramps():
    ramp, role = np.linspace(0, 1, 1024, dtype="f4").reshape(1, 32, 32), {"GADGETRON_DataRole": ["Gfactor"]}
    phase = make_image(np.pi * (2 * ramp - 1), image_type=ismrmrd.IMTYPE_PHASE)
    return [phase, make_image(1 + 2 * ramp, image_series_index=4, meta=role)]


def test_phase_and_gfactor_pictures_have_a_bar_of_their_colours(tmp_path):
    for path in export_images(tmp_path / "a.png", ramps(), HEADER)[2:]:
        pixels = read_png(path)
        assert len(pixels) >= 512
        in_image, in_bar = ({*map(tuple, pixels[20:-20, at].reshape(-1, 3))} for at in (slice(20, 360), -80))
        assert len(in_image) > 200
        assert in_image <= in_bar


@pytest.mark.skipif(not shutil.which("dcm2pnm"), reason="dcmtk is not installed")
def test_dcmtk_shows_phase_and_gfactor_in_many_grey_levels(tmp_path):
    export_images(tmp_path / "a", ramps(), HEADER)
    for path in (tmp_path / "a").iterdir():
        subprocess.run(["dcm2pnm", "--use-window", "1", path, tmp_path / "a.pgm"], check=True)
        assert len(np.unique(read_png(tmp_path / "a.pgm"))) > 160


@pytest.mark.parametrize("name", ["a.png", "a.nii", "a.dcm"])
def test_files_are_replaced_only_when_asked(tmp_path, name):
    (tmp_path / name).write_text("precious")
    images = slices_and_echoes([0, 5])
    with pytest.raises(GpjcError, match="already exists"):
        export_images(tmp_path / name, images, HEADER)
    assert (tmp_path / name).read_text() == "precious"
    export_images(tmp_path / name, images, HEADER, overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} - {"a.json", "a_view.png"} == {name}
    assert (tmp_path / name).is_dir() or (tmp_path / name).read_bytes() != b"precious"


def test_a_further_series_never_replaces_a_file(tmp_path):
    (tmp_path / "a_phase.nii").write_text("precious")
    assert export_images(tmp_path / "a.nii", every_series(), HEADER)[1].name == "a_phase2.nii"
    assert (tmp_path / "a_phase.nii").read_text() == "precious"


def test_unknown_formats_and_empty_results_are_refused(tmp_path):
    with pytest.raises(GpjcError, match="format"):
        export_images(tmp_path / "a.jpg", every_series(), HEADER)
    with pytest.raises(GpjcError, match="no images"):
        export_images(tmp_path / "a.png", [], HEADER)
