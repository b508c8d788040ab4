"""Scans whose flags or header mislead, as sequences and converters deliver them."""

import json

import h5py
import nibabel
import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.export import export_images
from gpjc_stream._files.export.sidecar import RunNotes
from gpjc_stream._files.hdf5_images import read_series
from gpjc_stream._files.outputs import ImageFiles
from gpjc_stream._files.scans import open_scan, write_scan
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._scan.lines.header import read_header
from gpjc_stream._scan.lines.orientation import axis_signs
from tests.scan.harness import (
    ACS,
    NOISE,
    acquire,
    alternate,
    clean_image,
    difference,
    edit,
    parts_of,
    rewrite,
    run,
    scan_of,
    without,
)

SURFACE_COIL = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA
PLAIN = {"field": "none", "oversampling": 2}
HEADER = scan_of().header_xml()
SIEMENS = HEADER.replace("<receiverChannels>", "<systemVendor>Siemens</systemVendor><receiverChannels>")


def adding(header, text):
    return header.replace("</ismrmrdHeader>", text + "</ismrmrdHeader>")


def parameter(name, value):
    entry = f"<userParameterString><name>{name}</name><value>{value}</value></userParameterString>"
    return f"<userParameters>{entry}</userParameters>"


def ky_of(readout):
    return readout.head.idx.kspace_encode_step_1 - 24


def assert_clean(result, warned="", **protocol):
    assert difference(result.image, clean_image(**protocol)) < 1e-3
    assert [warned in warning for warning in result.warnings] == [True] * bool(warned)


BARE = without(SIEMENS, "sequenceParameters")


@pytest.mark.parametrize(
    ("header", "given", "signs"),
    [
        (HEADER, None, "+++"),
        (BARE, None, "---"),
        (
            adding(BARE, "<sequenceParameters><sequence_type>Flash</sequence_type></sequenceParameters>"),
            None,
            "---",
        ),
        (
            adding(BARE, "<sequenceParameters><sequence_type>Unknown</sequence_type></sequenceParameters>"),
            None,
            "+++",
        ),
        (
            adding(
                BARE, "<measurementInformation><protocolName>PulSeq_1</protocolName></measurementInformation>"
            ),
            None,
            "+++",
        ),
        (adding(BARE, parameter("tSequenceFileName", "%CustomerSeq%/pulseq")), None, "+++"),
        (rewrite(BARE, encodedSpace__matrixSize__z=2), None, "+++"),
        (adding(BARE, parameter("AxisSigns", "+, -, +")), None, "+-+"),
        (adding(BARE, parameter("AxisSigns", "up")), "-++", "-++"),
    ],
    ids=lambda value: "" if len(str(value)) > 9 else value,
)
def test_where_the_axis_signs_come_from(header, given, signs):
    assert axis_signs(read_header(header), given)[0] == signs


def test_the_vendors_fourier_sign_gives_the_same_voxels_in_the_same_places(tmp_path):
    protocol = {"matrix": (12, 15, 16), "acceleration": (1, 1), "acs": (12, 12), **PLAIN}
    scan = scan_of(**protocol)
    header = scan.header_xml().replace("<receiverC", "<systemVendor>SIEMENS</systemVendor><receiverC")
    header = without(header, "sequenceParameters")
    turned, twin = run(header, edit(scan.readouts(), data=np.conj)), run(scan.header_xml(), scan.readouts())
    assert (turned.warnings, turned.images[0].meta["AxisSigns"]) == ([], ["---"])
    ours, theirs = (
        nibabel.load(export_images(tmp_path / name, result.images, header)[0])
        for name, result in (("a.nii", turned), ("b.nii", twin))
    )
    np.testing.assert_array_equal(ours.affine, theirs.affine)
    assert difference(ours.get_fdata(), theirs.get_fdata()) < 0.02 < difference(twin.image[::-1], twin.image)


def test_each_axis_can_be_mirrored_about_its_middle():
    image = run(HEADER, scan_of().readouts(), axis_signs="+-+").image
    np.testing.assert_allclose(image[:, 1:], clean_image()[:, :0:-1], rtol=1e-4, atol=1e-3)
    with pytest.raises(GpjcError, match="AxisSigns is '--', not three"):
        run(adding(HEADER, parameter("AxisSigns", "--")), [])


def test_the_sidecar_has_timing_settings_and_warnings_and_spares_other_files(tmp_path):
    scan = scan_of(n_echoes=2)
    timing = "<sequenceParameters><TR>20</TR><TE>2.5</TE><TE>7</TE></sequenceParameters>"
    header = adding(without(scan.header_xml(), "sequenceParameters"), timing)
    images, notes = run(header, scan.readouts()).images, RunNotes({"solver": "direct"}, ["of the run"])
    images[1].meta["ImageComments"] = ["WARNING: of an image"]
    (tmp_path / "b.json").write_text('{"mine": 1}')
    for name in ("a.nii.gz", "a.nii.gz", "b.nii"):
        export_images(tmp_path / name, images, header, True, notes)

    sidecar = json.loads((tmp_path / "a.json").read_text())
    assert (sidecar["RepetitionTime"], sidecar["EchoTime"]) == (0.02, [0.0025, 0.007])
    assert (sidecar["Settings"], sidecar["Warnings"]) == ({"solver": "direct"}, ["of the run", "of an image"])
    assert sorted(path.name for path in tmp_path.glob("*.json")) == ["a.json", "b.json", "b_2.json"]
    assert (tmp_path / "b.json").read_text() == '{"mine": 1}'


@pytest.mark.parametrize(("n", "counter", "center"), [(2, "segment", 48), (4, "segment", 0), (3, "set", 32)])
def test_a_readout_in_pieces(n, counter, center):
    parts, header, settings = parts_of(scan_of()), HEADER, {}
    if counter == "set":
        header, settings = scan_of().header_xml(set=n), {"acs_counter": "user1"}
        parts.modulated = edit(parts.modulated, user=(0, 1))
    whole = parts.standard + parts.modulated + parts.imaging
    pieces = alternate(
        *(
            edit(whole, data=lambda d, i=i: np.split(d, n, 1)[i], center_sample=center, **{counter: i})
            for i in range(n)
        )
    )
    assert_clean(run(header, parts.noise + pieces, **settings))
    with pytest.raises(GpjcError, match=f"come in {n} pieces, but line .* has only {n - 1}"):
        run(header, parts.noise + pieces[:-1], **settings)


@pytest.mark.parametrize("n_sets", [1, 2])
def test_oversampling_that_only_the_header_still_has(n_sets):
    def cropped(data):
        profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(data, 1), norm="ortho"), 1)[:, 24:72]
        return np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profile, 1), norm="ortho"), 1)

    scan, parts = scan_of(**PLAIN), parts_of(scan_of(**PLAIN))
    lines = parts.standard + alternate(*(edit(parts.imaging, set=n) for n in range(n_sets)))
    result = run(scan.header_xml(set=n_sets), parts.noise + edit(lines, data=cropped, center_sample=24))
    assert [difference(image.data[0], clean_image(**PLAIN)) < 0.02 for image in result.images] == [
        True
    ] * n_sets
    assert "48 samples do not fit the header's 96" in result.warnings[0]


def test_a_standard_acs_with_less_oversampling_in_the_same_space():
    parts = parts_of(scan_of())
    halved = edit(parts.standard, data=lambda d: d[:, ::2], center_sample=48, sample_time_us=lambda t: 2 * t)
    result = run(HEADER, parts.noise + halved + parts.modulated + parts.imaging)
    assert scan_of().error(result.image) < 1.15 * scan_of().error(clean_image())


def test_lines_of_zeros_were_not_acquired():
    scan, parts = scan_of(), parts_of(scan_of())
    zeros = edit(acquire(scan, range(-23, 24, 2)), data=np.zeros_like)
    assert_clean(run(HEADER, parts.calibration + alternate(parts.imaging, zeros)))


@pytest.mark.parametrize("order", [list, lambda lines: sorted(lines, key=lambda line: abs(ky_of(line)))])
def test_central_lines_with_the_surface_coil_flag_are_kept(order):
    def flagged(lines, *flags):
        return [
            edit([each], flags=[*flags, SURFACE_COIL])[0] if abs(ky_of(each)) < 4 else each
            for each in order(lines)
        ]

    parts = parts_of(scan_of())
    acs = flagged(parts.standard, ACS) + flagged(parts.modulated, ACS)
    assert_clean(run(HEADER, parts.noise + acs + flagged(parts.imaging)))


@pytest.mark.parametrize("ky", [range(-8, 8), [1], [0], [-20]])
@pytest.mark.parametrize("at", [0, 13])
def test_a_real_surface_coil_scan_is_left_out_though_it_has_the_same_form(ky, at):
    parts = parts_of(scan_of())
    service = edit(acquire(scan_of(), ky, SURFACE_COIL, modulated=False), data=lambda d: 3 * d[::-1])
    assert_clean(run(HEADER, parts.calibration + parts.imaging[:at] + service + parts.imaging[at:]))


@pytest.mark.parametrize("with_acs", [True, False])
@pytest.mark.parametrize("lacks", ["first", "last"])
def test_the_data_show_which_lines_partial_fourier_lacks(lacks, with_acs):
    scan = scan_of(acs=(1, 16)) if with_acs else scan_of(**PLAIN)
    parts, first = parts_of(scan), 12 * (lacks == "first")
    lines = parts.standard + parts.modulated + parts.imaging if with_acs else acquire(scan, range(-24, 24))
    lines = edit(
        [each for each in lines if 0 <= ky_of(each) + 24 - first < 36],
        kspace_encode_step_1=lambda n: n - first,
    )
    header = rewrite(scan.header_xml(), kspace_encoding_step_1__maximum=34 if with_acs else 35)
    twin = run(
        rewrite(header, kspace_encoding_step_1__center=24 - first), parts.noise + lines, output="complex"
    )
    result = run(header, parts.noise + lines, output="complex")
    np.testing.assert_allclose(result.image, twin.image, atol=1e-3)
    assert scan.error(result.image) < 0.06
    assert ["but the data have it at 12" in each for each in result.warnings] == [True] * bool(first)


def test_the_centre_of_an_odd_matrix_rounded_up():
    protocol = {"matrix": (1, 45, 48), **PLAIN}
    header = rewrite(scan_of(**protocol).header_xml(), kspace_encoding_step_1__center=23)
    assert_clean(run(header, scan_of(**protocol).readouts()), **protocol)


@pytest.mark.parametrize(("scale", "words"), [(1 / 300, "times weaker"), (300, "times stronger")])
def test_a_noise_scan_of_another_scale(scale, words):
    readouts = [
        edit([each], data=lambda d: d * scale)[0] if each.has(NOISE) else each
        for each in scan_of(snr=15).readouts()
    ]
    result = run(HEADER, readouts)
    assert difference(result.image, clean_image(snr=15)) < 0.05
    assert [words in warning for warning in result.warnings] == [True]
    scan = scan_of(snr=15)
    calibration = gpjc.calibrate(
        scan.encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise * scale
    )
    assert gpjc.reconstruct(calibration, scan.imaging).warnings == tuple(result.warnings)


def test_a_file_has_the_echoes_in_order_whenever_they_ended(tmp_path):
    scan = scan_of(n_echoes=2)
    images = run(scan.header_xml(), scan.readouts()).images
    ImageFiles([tmp_path / "a.h5"]).write(images[::-1], scan.header_xml())
    with h5py.File(tmp_path / "a.h5") as file:
        assert [image.head.contrast for image in read_series(file)] == [0, 1]


def test_multiband_without_an_acs_of_each_slice_is_refused():
    bands = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>"
    with pytest.raises(GpjcError, match="multiband"):
        run(HEADER.replace("</encoding>", bands + "</encoding>"), scan_of().readouts())


@pytest.mark.parametrize(
    ("header", "settings", "warned"),
    [
        (without(HEADER, "reconSpace"), {}, "no reconSpace; a readout oversampling of 4"),
        (without(HEADER, "reconSpace"), {"readout_oversampling": 4}, ""),
        (rewrite(HEADER, reconSpace__matrixSize__x=64), {"matrix": "48x48"}, "set fov_mm"),
        (HEADER, {"matrix": "48x48"}, ""),
        (HEADER, {"fov_mm": "0.22x0.22"}, "in metres"),
        (
            HEADER.replace(">220", ">0.220")
            .replace(">880", ">0.880")
            .replace(".220.0", ".22")
            .replace(".880.0", ".88"),
            {},
            "in metres",
        ),
    ],
    ids=lambda value: "" if len(str(value)) > 40 else str(value),
)
def test_sizes_in_doubt_are_named(header, settings, warned):
    assert_clean(run(header, scan_of().readouts(), **settings), warned)


def test_a_calibration_scan_keeps_its_central_lines_with_the_surface_coil_flag(tmp_path):
    scan, parts = scan_of(), parts_of(scan_of())
    acs = [
        edit([each], flags=[ACS, SURFACE_COIL])[0] if abs(ky_of(each)) < 4 else each
        for each in parts.standard + parts.modulated
    ]
    write_scan(tmp_path / "own.h5", HEADER, parts.noise + acs)
    write_scan(tmp_path / "scan.h5", HEADER, parts.imaging)
    with open_scan(tmp_path / "scan.h5", calibration_scan=tmp_path / "own.h5") as joined:
        assert_clean(run(scan.header_xml(), list(joined)))
