"""Headers, flags and counters that the signal contradicts. Each scan has a truthful twin."""

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._scan.lines.completion import StreamCut
from gpjc_stream._scan.lines.holding import SignalCheck
from tests.scan.harness import (
    Recorder,
    acquire,
    alternate,
    clean_image,
    difference,
    edit,
    parts_of,
    rewrite,
    run,
    scan_of,
)

REVERSE = ismrmrd.ACQ_IS_REVERSE
PLAIN = {"field": "none", "oversampling": 2}


def codes(result):
    return [each.rpartition(" ")[2] for each in result.warnings]


def assert_mended(result, twin, words):
    assert twin.warnings == []
    assert [words in each for each in result.warnings] == [True]
    for ours, theirs in zip(result.images, twin.images, strict=True):
        assert difference(ours.data, theirs.data) < 1e-3
        assert words in str(ours.meta["ImageComments"])


def lines_of(with_acs):
    """A wave scan with its two blocks, or a full plain one without any."""
    scan = scan_of(acs=(1, 16)) if with_acs else scan_of(**PLAIN)
    parts = parts_of(scan)
    lines = parts.standard + parts.modulated + parts.imaging if with_acs else acquire(scan, range(-24, 24))
    return scan.header_xml(), parts.noise, lines


@pytest.mark.parametrize(
    ("with_acs", "kept", "stated", "true"),
    [
        (True, slice(48, None), 72, 48),
        (True, slice(144), 0, 96),
        (True, slice(None), 50, 96),
        (False, slice(72), 24, 48),
    ],
)
def test_an_echo_that_is_not_at_its_center_sample(with_acs, kept, stated, true):
    header, noise, lines = lines_of(with_acs)
    result, twin = (
        run(header, noise + edit(lines, data=lambda samples: samples[:, kept], center_sample=at))
        for at in (stated, true)
    )
    assert_mended(result, twin, f"the data have it at {true};")


@pytest.mark.parametrize(
    ("with_acs", "first", "last", "stated"), [(True, 0, 35, 12), (False, 0, 35, 18), (True, 12, 47, 30)]
)
def test_a_central_line_that_is_not_where_the_limits_say(with_acs, first, last, stated):
    header, noise, lines = lines_of(with_acs)
    header = rewrite(header, kspace_encoding_step_1__minimum=first, kspace_encoding_step_1__maximum=last)
    lines = [each for each in lines if first <= each.head.idx.kspace_encode_step_1 <= last]
    result, twin = (
        run(rewrite(header, kspace_encoding_step_1__center=at), noise + lines) for at in (stated, 24)
    )
    assert_mended(result, twin, "the data have it at 24;")


def test_a_central_partition_that_is_not_where_the_limits_say():
    scan = scan_of(matrix=(24, 24, 24), acs=(12, 12))
    header = rewrite(scan.header_xml(), kspace_encoding_step_2__maximum=17)
    lines = [each for each in scan.readouts() if each.head.idx.kspace_encode_step_2 <= 17]
    result, twin = (run(rewrite(header, kspace_encoding_step_2__center=at), lines) for at in (6, 12))
    assert_mended(result, twin, "kspace_encoding_step_2 = 6, but the data have it at 12;")


def test_a_partial_echo_under_a_matrix_that_follows_the_samples():
    header, noise, lines = lines_of(False)
    lines = edit(lines, data=lambda samples: samples[:, 24:], center_sample=36)
    assert (
        "it at 24; 24 is used"
        in run(rewrite(header, encodedSpace__matrixSize__x=72), noise + lines).warnings[0]
    )


def test_a_whole_readout_whose_echo_is_far_off_is_told():
    header, noise, lines = lines_of(False)
    lines = edit(lines, data=lambda samples: np.roll(samples, 20, axis=1))
    assert "it at 68; this is not mended" in run(header, noise + lines).warnings[0]


def test_a_spike_is_not_taken_for_the_echo():
    header, noise, lines = lines_of(True)
    loud = 30 * max(np.abs(each.data).max() for each in lines)
    lines[2:3] = edit(lines[2:3], data=lambda samples: samples + loud * (np.arange(192) == 30))
    assert codes(run(header, noise + lines)) == ["[spikes]"]


def test_a_finding_after_readouts_have_gone_on_is_only_told(monkeypatch):
    monkeypatch.setattr(SignalCheck, "most_bytes", 20_000)
    header, noise, lines = lines_of(False)
    lines = edit(lines, data=lambda samples: samples[:, :72], center_sample=36)
    assert "have it at 48; this is not mended" in str(run(header, noise + lines).warnings)


@pytest.mark.parametrize(("field", "bipolar"), [("wave", True), ("none", True), ("none", False)])
def test_an_echo_with_the_wrong_flag_of_polarity(field, bipolar):
    scan = scan_of(**PLAIN if field == "none" else {}, n_echoes=2, bipolar=bipolar)
    readouts = edit(scan.readouts())
    for head in (each.head for each in readouts):
        head.flags ^= head.idx.contrast << (REVERSE - 1)
    result, twin = (run(scan.header_xml(), each) for each in (readouts, scan.readouts()))
    assert_mended(result, twin, f"contrast 1 {'lacks' if bipolar else 'has'} ACQ_IS_REVERSE")


@pytest.mark.parametrize(("radians", "wanted"), [(0, []), (1, ["[repeats]"])])
def test_averages_that_differ_in_phase(radians, wanted):
    scan = scan_of(snr=10)
    parts = parts_of(scan)
    again = acquire(scan, [each.head.idx.kspace_encode_step_1 - 24 for each in parts.imaging], average=1)
    again = edit(again, data=lambda samples: samples * np.exp(1j * radians))
    result = run(scan.header_xml(), parts.calibration + parts.imaging + again, early_images="false")
    assert codes(result) == wanted


@pytest.mark.parametrize(("radians", "wanted"), [(0, []), (2, ["[repeats]", "[unexplained]"])])
def test_averages_that_share_no_line_and_differ_in_phase(radians, wanted):
    parts = parts_of(scan := scan_of(**PLAIN))
    between = edit(acquire(scan, range(-23, 24, 2), average=1), data=lambda k: k * np.exp(1j * radians))
    readouts = parts.noise + parts.standard + parts.imaging + between
    assert codes(run(scan.header_xml(), readouts, early_images="false")) == wanted


def test_a_navigator_without_its_flag():
    parts = parts_of(scan := scan_of())
    navigator = edit(acquire(scan, [0], modulated=False), data=lambda samples: 0.7j * samples)
    result = run(scan.header_xml(), parts.calibration + parts.imaging[:5] + navigator + parts.imaging[5:])
    assert codes(result)[-1] == "[repeats]"
    assert "navigators" in result.warnings[-1]


def test_lines_of_alternating_sign():
    header, noise, lines = lines_of(False)
    lines[::2] = edit(lines[::2], data=np.negative)
    assert "across the edge of the field of view along y" in run(header, noise + lines).warnings[0]


@pytest.mark.parametrize("body_leads", [True, False])
def test_the_body_coils_noise_among_the_arrays(body_leads):
    parts = parts_of(scan := scan_of())
    body = edit(parts.noise, data=lambda samples: 5 * samples[:2])
    noise = alternate(*(body, parts.noise)[:: 1 if body_leads else -1])
    result = run(scan.header_xml(), noise + parts.standard + parts.modulated + parts.imaging)
    assert difference(result.image, clean_image()) < 1e-5
    assert result.warnings == []


@pytest.mark.parametrize(
    ("readouts", "words"),
    [
        (lambda p, rest: edit(p.noise, data=lambda samples: samples[:2]) + rest, "have 2 channels, not 8"),
        (lambda p, rest: rest + p.noise, "came after the calibration"),
        (lambda p, rest: p.noise + rest + p.noise, None),
    ],
)
def test_noise_that_cannot_be_used_is_told_unless_other_noise_serves(readouts, words):
    parts = parts_of(scan := scan_of())
    result = run(scan.header_xml(), readouts(parts, parts.standard + parts.modulated + parts.imaging))
    assert [words in each for each in result.warnings] == [True] * bool(words)
    assert ("[noise]" in str(result.images[0].meta)) == bool(words)


@pytest.mark.parametrize("n_lines", [1, 20])
def test_a_cut_in_the_third_repetition_leaves_two_images(n_lines):
    parts, context = parts_of(scan := scan_of()), Recorder(scan.header_xml())
    first, second, third = (edit(parts.imaging, flags=(), repetition=n) for n in range(3))
    with pytest.raises(GpjcError, match="repetition 2 is incomplete"):
        run(context, [*parts.calibration, *first, *second, *third[:n_lines], StreamCut()])
    assert [image.head.repetition for image in context.images] == [0, 1]
    assert all(difference(image.data[0], clean_image()) < 1e-3 for image in context.images)
