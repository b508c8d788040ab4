"""Slices, echoes, repetitions, averages, noise, service lines and flags."""

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._scan.events import Solved
from tests.scan.harness import (
    ACS,
    LAST,
    NOISE,
    Recorder,
    acquire,
    alternate,
    clean_image,
    difference,
    edit,
    parts_of,
    run,
    scan_of,
)

KY = range(-24, 24, 2)


def test_interleaved_slices_keep_their_own_calibration_and_one_scale():
    scans = [scan_of(), scan_of(field="local"), scan_of(strength=3)]
    slices = [scan.readouts(slice=n, position=(0, 0, 5 * n)) for n, scan in enumerate(scans)]
    slices[1] = slices[1][:16] + edit(slices[1][16:], data=lambda samples: samples / 2)
    result = run(scans[0].header_xml(slice=3), alternate(slices[0], slices[2], slices[1]))
    images = {image.head.slice: image for image in result.images}
    assert len(result.images) == 3
    for n, (scan, gain) in enumerate(zip(scans, (1, 0.5, 1), strict=True)):
        assert scan.error(images[n].data) < 0.03
        assert images[n].data[0][scan.head].mean() == pytest.approx(100 * gain, rel=0.03)
        assert images[n].head.position[2] == 5 * n
    assert len(result.stages("noise")) == 1


@pytest.mark.parametrize("counter", ["contrast", "repetition", "phase", "set"])
def test_images_of_one_slice_share_a_calibration(counter):
    scan, parts = scan_of(), parts_of(scan_of())
    second = edit(parts.imaging, data=lambda samples: samples * 0.5j, **{counter: 1})
    result = run(scan.header_xml(), parts.calibration + alternate(parts.imaging, second), output="complex")
    assert [getattr(image.head, counter) for image in result.images] == [0, 1]
    first, second = (image.data[0] for image in result.images)
    assert difference(first, clean_image()) < 1e-4
    assert np.linalg.norm(second - 0.5j * first) < 0.01 * np.linalg.norm(second)
    assert [len(result.stages(name)) for name in ("coil maps", "field", "compression design")] == [1, 1, 1]


def test_the_acs_of_later_echoes_is_not_mixed_in():
    scan = scan_of()
    first = scan.readouts()[16:]
    second = edit(first, data=lambda samples: -samples, contrast=1)
    result = run(scan.header_xml(contrast=2), scan.readouts()[:16] + alternate(first, second))
    assert [difference(image.data[0], clean_image()) < 1e-4 for image in result.images] == [True, True]


def test_a_repetition_with_its_own_acs_is_calibrated_anew():
    first, second = scan_of(), scan_of(field="local")
    third = parts_of(second, repetition=2).imaging
    result = run(first.header_xml(), first.readouts() + second.readouts(repetition=1) + third)
    wanted = [clean_image(), clean_image(field="local"), clean_image(field="local")]
    assert max(difference(a.data[0], b) for a, b in zip(result.images, wanted, strict=True)) < 1e-4
    assert len(result.stages("field")) == 2


def test_a_repetition_that_has_moved_from_its_acs_says_so():
    scan = scan_of()
    moved = parts_of(scan, repetition=1, position=(0, 0, 12)).imaging
    result = run(scan.header_xml(), scan.readouts() + moved)
    assert result.warnings == ["slice 0, repetition 1 lies 12.0 mm and 0.0 degrees from its ACS [other-acs]"]
    assert ["ImageComments" in image.meta for image in result.images] == [False, True]


@pytest.mark.parametrize("announced", [{}, {"average": 4}])
@pytest.mark.parametrize("inner", [False, True])
def test_averages_lower_the_noise_and_keep_the_scale(inner, announced):
    scan = scan_of(snr=15)
    averages = [acquire(scan, KY, draw=n, average=n) for n in range(4)]
    for average in averages:
        average[-1:] = edit(average[-1:], flags=[LAST])
    lines = alternate(*averages) if inner else [line for average in averages for line in average]
    result = run(scan.header_xml(**announced), parts_of(scan).calibration + lines)
    assert scan.error(result.image) < 0.65 * scan.error(clean_image(snr=15))
    assert result.image[scan.head].mean() == pytest.approx(15, rel=0.05)


def test_unequal_averages_weigh_every_line_alike():
    scan, parts = scan_of(), parts_of(scan_of())
    result = run(scan.header_xml(), scan.readouts() + edit(parts.imaging[6:18], average=1))
    assert difference(result.image, clean_image()) < 1e-3
    (solved,) = (event for event in result.events if isinstance(event, Solved))
    assert solved.n_averages == pytest.approx(4 / 3)


def test_no_noise_scan():
    scan = scan_of()
    image = run(scan.header_xml(), scan.readouts()[16:]).image
    assert difference(image, clean_image()) < 0.05  # another estimate of the noise weighs the coils anew
    assert scan.error(image) < 0.02


def test_noise_with_another_dwell_time_and_length():
    scan, parts = scan_of(), parts_of(scan_of())
    noise = [
        piece
        for half in (slice(0, 50), slice(50, None))
        for piece in edit(parts.noise, data=lambda samples, at=half: samples[:, at] / 2, sample_time_us=12.0)
    ]
    assert difference(run(scan.header_xml(), noise + scan.readouts()[16:]).image, clean_image()) < 1e-3


def test_a_stored_noise_scan_whitens_a_later_scan(tmp_path):
    class Keeping(Recorder):
        def noise_folder(self):
            return tmp_path

    def header(information):
        tagged = f"<measurementInformation>{information}</measurementInformation><encoding>"
        return scan_of().header_xml().replace("<encoding>", tagged)

    readouts = scan_of().readouts()
    assert run(Keeping(header("<measurementID>7</measurementID>")), readouts[:16]).images == []
    needs = "<dependencyType>Noise</dependencyType><measurementID>7</measurementID>"
    result = run(Keeping(header(f"<measurementDependency>{needs}</measurementDependency>")), readouts[16:])
    assert difference(result.image, clean_image()) < 1e-4
    with pytest.raises(GpjcError, match="only noise readouts"):
        run(header(""), readouts[:16])


def test_an_all_zero_noise_scan_is_set_aside():
    scan = scan_of()
    result = run(scan.header_xml(), edit(scan.readouts()[:16], data=np.zeros_like) + scan.readouts()[16:])
    assert difference(result.image, run(scan.header_xml(), scan.readouts()[16:]).image) < 1e-4
    assert "all zero" in result.warnings[0]


@pytest.mark.parametrize("scale", [1e-18, 1e15])
def test_data_at_any_scale(scale):
    scan = scan_of()
    result = run(scan.header_xml(), edit(scan.readouts(), data=lambda samples: samples * scale))
    assert difference(result.image, clean_image()) < 2e-3


def test_service_lines_are_ignored_whatever_they_hold():
    scan = scan_of()
    readouts = scan.readouts()
    for at, flag in enumerate([23, 24, 26, 27, 28, 29, 30, 31]):
        flags = [flag, 22, LAST] + [ACS] * (at % 2)
        junk = edit(
            readouts[-1:], data=lambda _: np.full((2, 9), np.nan), flags=flags, kspace_encode_step_1=999
        )
        readouts[12 * at : 12 * at] = junk
    assert difference(run(scan.header_xml(), readouts).image, clean_image()) < 1e-4


@pytest.mark.parametrize("flagged", ["none", "early", "all"])
def test_missing_or_early_end_flags(flagged):
    scan, parts = scan_of(), parts_of(scan_of())
    lines = edit(parts.imaging, flags=[LAST, 14, 25] if flagged == "all" else [])
    if flagged == "early":
        lines[11:12] = edit(lines[11:12], flags=[LAST, 14, 25])
    result = run(
        scan.header_xml(), edit(parts.noise, flags=[NOISE, LAST, 25]) + parts.calibration[16:] + lines
    )
    assert difference(result.image, clean_image()) < 1e-4
    assert result.warnings == []


def test_images_are_numbered_by_their_counters():
    scan = scan_of(field="none")
    order = [(2, 0), (0, 0), (2, 1), (0, 7)]
    readouts = [each for n, echo in order for each in scan.readouts(slice=n, contrast=echo)]
    images = run(scan.header_xml(slice=3, contrast=2), readouts).images
    numbers = {(image.head.slice, image.head.contrast): image.head.image_index for image in images}
    assert [numbers[key] for key in order] == [3, 1, 6, 7]


def test_slices_and_echoes_without_their_counter_are_not_quietly_averaged():
    scan, parts = scan_of(), parts_of(scan_of())
    with pytest.raises(GpjcError, match="the slice counter is not set"):
        run(scan.header_xml(), scan.readouts() + edit(parts.imaging, position=(0, 0, 5)))
    result = run(scan.header_xml(), parts.calibration + alternate(parts.imaging, parts.imaging))
    assert "repeat with the same counters" in result.warnings[0]
