"""Content that cannot give a right image gets its reason."""

from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import ismrmrd
from tests.scan.harness import Recorder, clean_image, difference, edit, parts_of, run, scan_of

STANDARD, MODULATED, IMAGING = 20, 50, 70


def spoil(value):
    def spoilt(samples):
        samples = samples.copy()
        samples[3, 17] = value
        return samples

    return spoilt


@pytest.mark.parametrize(
    ("at", "change", "message"),
    [
        (3, {"data": spoil(np.nan)}, "readout 4 has NaN or infinite"),
        (STANDARD, {"data": spoil(np.inf)}, "readout 21 has NaN or infinite"),
        (IMAGING, {"data": spoil(complex(0, np.nan))}, "readout 71 has NaN or infinite"),
        (IMAGING, {"data": lambda samples: samples[:7]}, "7 channels, but the earlier ones have 8"),
        (IMAGING, {"data": spoil(-1e35)}, r"samples beyond 1e\+30"),
        (0, {"data": lambda samples: samples[:0]}, "has 0 channels"),
        (IMAGING, {"data": lambda samples: samples[:, :150]}, "has 150 samples .* against 192"),
        (MODULATED, {"data": lambda samples: samples[:, :150]}, "ACS readout has 150 samples"),
        (IMAGING, {"kspace_encode_step_1": 48}, "counters out of range: kspace_encode_step_1 = 48"),
        (IMAGING, {"kspace_encode_step_2": 1}, "counters out of range"),
        (STANDARD, {"kspace_encode_step_1": 60000}, "ACS readout has line counters out of range"),
        (MODULATED, {"kspace_encode_step_2": 60000}, "ACS readout has line counters out of range"),
        (IMAGING, {"slice": 999}, "slice counter is out of the header's range"),
        (IMAGING, {"encoding_space_ref": 2}, "encoding space 2"),
        (IMAGING, {"center_sample": 500}, "center_sample, 500"),
        (IMAGING, {"discard_pre": 100, "discard_post": 100}, "no samples left"),
        (64, {"position": (np.nan, 0, 0)}, "position or orientation is NaN"),
    ],
)
def test_one_bad_readout(at, change, message):
    readouts = scan_of().readouts()
    readouts[at : at + 1] = edit(readouts[at : at + 1], **change)
    with pytest.raises(GpjcError, match=message):
        run(scan_of().header_xml(), readouts)


def zeros(readouts):
    return edit(readouts, data=np.zeros_like)


@pytest.mark.parametrize(
    ("readouts", "message"),
    [
        (lambda p: [], "has no readouts"),
        (lambda p: edit(p.imaging, flags=[ismrmrd.ACQ_IS_NAVIGATION_DATA]), "only navigator"),
        (lambda p: p.calibration, "no imaging lines"),
        (lambda p: zeros(p.calibration + p.imaging), "all zero"),
        (lambda p: p.standard + zeros(p.modulated) + p.imaging, "modulated ACS of the scan is all zero"),
        (lambda p: p.calibration + zeros(p.imaging), "imaging lines of slice 0 are all zero"),
        (lambda p: p.calibration + p.imaging[:1], "incomplete"),
        (lambda p: p.calibration + p.imaging[:12], "incomplete.*do not cross its centre"),
        (lambda p: p.calibration + p.imaging[10:15], "incomplete.*span 21%"),
        (lambda p: p.calibration + edit(p.imaging, kspace_encode_step_1=0), "incomplete"),
    ],
)
def test_a_scan_that_lacks_what_an_image_needs(readouts, message):
    with pytest.raises(GpjcError, match=message):
        run(scan_of().header_xml(), readouts(parts_of(scan_of())))


@pytest.mark.parametrize(
    ("kept", "message"),
    [
        (lambda lines: lines[:17], "span only 71%"),
        (lambda lines: lines[::2] + lines[1:12:2], "of its regular pattern are missing"),
    ],
)
def test_a_scan_that_ends_early_says_so_in_its_image(kept, message):
    parts = parts_of(scan_of())
    result = run(scan_of().header_xml(), parts.calibration + kept(parts.imaging), solver="lsqr")
    assert message in result.warnings[0]
    assert message in result.images[0].meta["ImageComments"][0]


def test_half_the_passes_of_an_announced_acceleration_are_noticed():
    factors = (
        "<kspace_encoding_step_1>2</kspace_encoding_step_1><kspace_encoding_step_2>1</kspace_encoding_step_2>"
    )
    announced = (
        f"<parallelImaging><accelerationFactor>{factors}</accelerationFactor></parallelImaging></encoding>"
    )
    parts = parts_of(scan_of())
    result = run(
        scan_of().header_xml().replace("</encoding>", announced), parts.calibration + parts.imaging[::2]
    )
    assert "12 lines where the header announces about 24" in result.warnings[0]


def test_announced_images_that_never_come():
    result = run(scan_of().header_xml(repetition=3), scan_of().readouts())
    assert result.warnings == ["the scan has 1 of the 3 repetitions that its header announces [incomplete]"]


def test_a_slice_without_acs_does_not_lose_the_others():
    scan = scan_of()
    context = Recorder(scan.header_xml(slice=2))
    with pytest.raises(GpjcError, match="slice 0 has no ACS"):
        run(context, parts_of(scan).imaging + scan.readouts(slice=1))
    assert difference(context.image, clean_image()) < 1e-4


def test_attached_trajectories_must_be_cartesian():
    scan, kx = scan_of(), np.linspace(-0.5, 0.5, 192)

    def along(angle):
        return [
            replace(readout, trajectory=np.outer(kx, [np.cos(angle * n), np.sin(angle * n)]).astype("f4"))
            for n, readout in enumerate(scan.readouts())
        ]

    assert difference(run(scan.header_xml(), along(0)).image, clean_image()) < 1e-4
    with pytest.raises(GpjcError, match="non-Cartesian trajectory"):
        run(scan.header_xml(), along(0.1))
