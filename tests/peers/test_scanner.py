import numpy as np
import pytest

from gadgets.scanner import ScannerGadget
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import Image, ismrmrd
from tests.peers.scans import three_slices
from tests.peers.test_noise_store import Host

RAMP = np.linspace(0, 1, 400, dtype=np.float32).reshape(1, 1, 20, 20)


def image(data, image_type=ismrmrd.IMTYPE_MAGNITUDE, meta=None, **fields):
    head = ismrmrd.ImageHeader()
    head.image_type = image_type
    head.read_dir[:], head.phase_dir[:] = (0.6, 0.8, 0), (0, 0, -1)
    for name, value in fields.items():
        setattr(head, name, value)
    return Image(head, np.array(data, ndmin=4), meta or {})


def convert(images, host=None, **settings):
    return ScannerGadget(host or Host(None), settings).run(iter(images))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_faint_first_slice_shares_the_scale_of_the_bright_ones(unit):
    brightness = [0.01, 1, 0.5]
    results = list(convert([image(unit * each * RAMP, slice=index) for index, each in enumerate(brightness)]))
    for each, result in zip(brightness, results, strict=True):
        assert result.data.dtype == np.uint16
        np.testing.assert_allclose(result.data, 4095 * each * RAMP, atol=0.51)
        assert (result.meta["WindowCenter"], result.meta["WindowWidth"]) == (["2037"], ["4075"])


def test_later_repetitions_follow_at_once_on_the_same_scale():
    source = iter([image(each * RAMP, repetition=index) for index, each in enumerate([1, 1.5, 2, 1])])
    results = convert(source)
    assert [int(next(results).data.max()) for _ in range(3)] == [2048, 3071, 4095]
    assert next(source).head.repetition == 3


def test_an_image_beyond_the_range_is_labelled_and_not_clipped():
    host = Host(None)
    dim, bright = convert([image(RAMP), image(10 * RAMP)], host, intensity_scale="1000")
    assert (dim.data.max(), "RescaleSlope" in dim.meta) == (1000, False)
    assert bright.meta["RescaleSlope"] == ["3"]
    np.testing.assert_allclose(3 * bright.data, 10000 * RAMP, atol=1.51)
    assert "lower intensity_scale" in host.warnings[0]


def test_with_a_given_scale_a_faint_first_slice_does_not_narrow_the_window():
    results = convert([image(each * RAMP) for each in (0.01, 1, 0.5)], intensity_scale="1000")
    assert [each.meta["WindowWidth"] for each in results] == [["10"], ["995"], ["995"]]


def test_phase_and_gfactor_have_fixed_scales():
    phase, gfactor = convert(
        [
            image([-np.pi, 0, np.pi / 2, np.pi], ismrmrd.IMTYPE_PHASE),
            image([0, 1, 1.234, 1e3], meta={"GADGETRON_DataRole": ["Gfactor"]}),
        ]
    )
    assert phase.data.ravel().tolist() == [0, 2048, 3072, 4095]
    assert gfactor.data.ravel().tolist() == [0, 100, 123, 4095]
    assert (phase.meta["WindowWidth"], gfactor.meta["GADGETRON_DataRole"]) == (["4096"], ["Gfactor"])


def test_a_complex_image_becomes_two_series():
    results = convert([image([2j, 1], ismrmrd.IMTYPE_COMPLEX, image_series_index=3)])
    assert [(r.head.image_series_index, r.head.image_type, r.data.ravel().tolist()) for r in results] == [
        (3, ismrmrd.IMTYPE_MAGNITUDE, [4095, 2048]),
        (103, ismrmrd.IMTYPE_PHASE, [3072, 2048]),
    ]


def test_orientation_and_series_attributes():
    (result,) = convert([image(RAMP, meta={"ImageComments": ["kept"]})])
    assert list(map(float, result.meta["ImageRowDir"])) == pytest.approx([0.6, 0.8, 0])
    assert list(map(float, result.meta["ImageColumnDir"])) == [0, 0, -1]
    wanted = {"ImageComments": ["kept"], "SequenceDescriptionAdditional": ["GPJC"], "DataRole": ["Image"]}
    assert wanted.items() <= result.meta.items()


def test_the_header_sets_the_range_unless_the_property_does():
    host = Host(None)
    host.header_xml = (
        "<ismrmrdHeader><userParameters><userParameterLong><name>BitsStored</name><value>16</value>"
        "</userParameterLong></userParameters></ismrmrdHeader>"
    )
    assert next(convert([image(RAMP)], host)).data.max() == 65535
    assert next(convert([image(RAMP)], host, bits_stored="10")).data.max() == 1023


def test_held_images_survive_a_later_failure():
    results = convert([image(RAMP), image(RAMP * np.nan)])
    assert next(results).data.max() == 4095
    with pytest.raises(GpjcError, match="NaN"):
        next(results)


def test_the_scanner_chain_keeps_the_slices_in_proportion():
    scan = three_slices()
    plain, integers = scan.images(), scan.images("gpjc_scanner.xml")
    scale = 4095 / max(each.data.max() for each in plain)
    assert len(integers) == 3
    for wanted, got in zip(plain, integers, strict=True):
        np.testing.assert_allclose(got.data, scale * wanted.data, atol=0.6)
