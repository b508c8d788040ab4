"""Every place and labelling of the calibration lines, and scans without modulation."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._scan.events import Solved
from gpjc_stream._simulation.mrd import label_lines
from tests.scan.harness import (
    ACS,
    BOTH,
    acquire,
    alternate,
    clean_image,
    difference,
    edit,
    ended,
    parts_of,
    rewrite,
    run,
    scan_of,
    without,
)
from tests.simulation.truth import true_field

ORDERS = {
    "after": lambda p: p.imaging + p.standard + p.modulated,
    "modulated first": lambda p: p.modulated + p.standard + p.imaging,
    "around": lambda p: p.standard + p.imaging + p.modulated,
    "amid": lambda p: p.imaging[:9] + p.standard + p.modulated + p.imaging[9:],
    "alternating": lambda p: alternate(p.standard, p.modulated) + p.imaging,
    "centric and alternating": lambda p: centric(alternate(p.standard, p.modulated)) + p.imaging,
    "in two passes": lambda p: (
        p.standard[::2] + p.modulated[::2] + p.standard[1::2] + p.modulated[1::2] + p.imaging
    ),
    "in halves": lambda p: (
        p.standard[:14] + p.modulated[:14] + p.standard[14:] + p.modulated[14:] + p.imaging
    ),
    "averaged": lambda p: p.standard + edit(p.standard, average=1) + p.modulated + p.imaging,
    "counted from zero": lambda p: (
        edit(p.standard + p.modulated, kspace_encode_step_1=lambda n: n - 12) + p.imaging
    ),
}


def centric(readouts):
    return sorted(readouts, key=lambda each: abs(each.head.idx.kspace_encode_step_1 - 23.6))


def embedded(scan, step, width, acs_set, both_set, modulated=True):
    """A lattice with reference lines between its central lines, flagged as Siemens does."""
    lines = []
    for ky in range(-24, 24):
        central = -width // 2 <= ky < width // 2
        if ky % step == 0:
            flags, label = ([BOTH], both_set) if central else ([], 0)
            lines += acquire(scan, [ky], *flags, set=label, draw=ky, modulated=modulated)
        elif central:
            lines += acquire(scan, [ky], ACS, set=acs_set, draw=ky, modulated=modulated)
    return lines


@pytest.mark.parametrize("order", ORDERS)
def test_the_blocks_in_any_order(order):
    scan, parts = scan_of(), parts_of(scan_of())
    result = run(scan.header_xml(), parts.noise + ORDERS[order](parts))
    assert difference(result.image, clean_image()) < 1e-3
    assert result.warnings == []


@pytest.mark.parametrize("counter", ["segment", "contrast", "user0"])
def test_another_counter_and_values(counter):
    scan, parts = scan_of(), parts_of(scan_of())

    def labelled(block, value):
        return edit(block, set=0, **({"user": (value,)} if counter == "user0" else {counter: value}))

    readouts = parts.noise + labelled(parts.standard, 5) + labelled(parts.modulated, 2) + parts.imaging
    result = run(scan.header_xml(), readouts, acs_counter=counter, acs_standard=5, acs_modulated=2)
    assert difference(result.image, clean_image()) < 1e-4


@pytest.mark.parametrize("acs_space", [0, 1])
def test_acs_in_its_own_encoding_space(acs_space):
    scan, parts = scan_of(), parts_of(scan_of())
    header = scan.header_xml()
    whole = re.search("<encoding>.*</encoding>", header)[0]
    small = rewrite(
        whole,
        encodedSpace__matrixSize__y=24,
        kspace_encoding_step_1__maximum=23,
        kspace_encoding_step_1__center=12,
    )
    header = header.replace(whole, whole + small if acs_space else small + whole)
    acs = edit(
        parts.standard + parts.modulated, encoding_space_ref=acs_space, kspace_encode_step_1=lambda n: n - 12
    )
    result = run(header, parts.noise + acs + edit(parts.imaging, encoding_space_ref=1 - acs_space))
    assert difference(result.image, clean_image()) < 5e-3
    with pytest.raises(GpjcError, match=r"the ACS is encoded as .* too unlike"):
        run(
            header.replace(small, rewrite(small, encodedSpace__fieldOfView_mm__y=1000)),
            acs + edit(parts.imaging, encoding_space_ref=1 - acs_space),
        )


@pytest.mark.parametrize("both_set", [0, 1])
@pytest.mark.parametrize("order", [list, centric])
def test_modulated_acs_embedded_in_the_lattice(order, both_set):
    scan, parts = scan_of(), parts_of(scan_of())
    result = run(scan.header_xml(), parts.noise + parts.standard + order(embedded(scan, 2, 24, 1, both_set)))
    assert scan.error(result.image) < 1.15 * scan.error(clean_image())
    assert result.images[0].head.set == 0


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("width", [16, 24])
def test_the_full_centre_of_the_imaging_lines_is_the_modulated_acs(width, announced):
    scan, parts = scan_of(), parts_of(scan_of())
    lines = ended(embedded(scan, 2, width, 0, 0))
    header = scan.header_xml() if announced else without(scan.header_xml(), "userParameters")
    result = run(header, parts.noise + parts.standard + lines)
    assert scan.error(result.image) < 1.2 * scan.error(clean_image())
    assert result.warnings == []


@pytest.mark.parametrize(
    "form",
    ["separate", "short readouts", "embedded", "centric", "unflagged", "full", "twice", "time-interleaved"],
)
def test_a_scan_without_modulation_is_plain_sense(form):
    scan = scan_of(field="none")
    parts = parts_of(scan)
    lines = {
        "separate": parts.standard + parts.imaging,
        "short readouts": edit(parts.standard, data=lambda d: d[:, 32:160], center_sample=64) + parts.imaging,
        "embedded": embedded(scan, 2, 24, 0, 0),
        "centric": centric(embedded(scan, 2, 24, 0, 0)),
        "unflagged": ended(embedded(scan, 2, 24, 0, 0)),
        "full": acquire(scan, range(-24, 24)),
        "twice": parts.standard + acquire(scan, range(-12, 12), ACS, set=1) + parts.imaging,
        "time-interleaved": parts.imaging + acquire(scan, range(-23, 24, 2), repetition=1),
    }[form]
    result = run(scan.header_xml(), parts.noise + lines)
    assert len(result.images) == (2 if form == "time-interleaved" else 1)
    assert max(scan.error(image.data) for image in result.images) < 0.035
    assert ["oversampled 4x" in warning for warning in result.warnings] == ([] if form == "twice" else [True])


def test_compressed_sensing_without_modulation():
    scan = scan_of(field="none", matrix=(16, 24, 24), sampling="poisson", acceleration=(1, 2.5), acs=(16, 16))
    result = run(scan.header_xml(), scan.readouts(), modulation="off")
    assert scan.error(result.image) < 0.05
    assert result.warnings == []


def test_an_announced_period_yields_to_lines_that_repeat_the_standard_acs():
    result = run(scan_of().header_xml(), scan_of(field="none").readouts())
    assert difference(result.image, clean_image(field="none")) < 1e-4
    assert "taken to be unmodulated" in result.warnings[0]


def test_modulation_off_settles_a_scan_that_announces_a_period():
    scan = scan_of(field="none")
    lines = acquire(scan, range(-24, 24))
    with pytest.raises(GpjcError, match=r"no standard ACS.*modulation=off"):
        run(scan_of().header_xml(), lines)
    assert scan.error(run(scan_of().header_xml(), lines, modulation="off").image) < 0.03


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (lambda p: [], "has no ACS"),
        (lambda p: p.modulated, "has no standard ACS"),
        (lambda p: p.standard[:9] + p.modulated, "standard ACS of the scan is incomplete"),
        (lambda p: edit(p.modulated, set=0), "modulated"),
        (lambda p: edit(p.standard, set=1) + edit(p.modulated, set=0), "swapped"),
    ],
)
def test_modulated_lines_are_never_taken_for_plain_ones(blocks, message, announced):
    scan, parts = scan_of(), parts_of(scan_of())
    header = scan.header_xml() if announced else without(scan.header_xml(), "userParameters")
    with pytest.raises(GpjcError, match=message):
        run(header, parts.noise + blocks(parts) + parts.imaging)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (lambda p: [], "has no modulated ACS"),
        (lambda p: edit(p.modulated, set=3), "has no modulated ACS.*acs_modulated"),
        (lambda p: p.modulated[:3], "has no usable modulated ACS"),
        (lambda p: edit(p.standard, set=1), "modulated"),
    ],
)
def test_a_useless_modulated_acs_needs_regular_or_matching_imaging_lines(block, message):
    scan, parts = scan_of(), parts_of(scan_of())
    calibration = parts.noise + parts.standard + block(parts)
    result = run(scan.header_xml(), calibration + parts.imaging)
    assert scan.error(result.image) < 1.03 * scan.error(clean_image())
    other = parts_of(scan_of(other_contrast=True))
    with pytest.raises(GpjcError, match=f"{message}.*not regularly sampled"):
        run(
            scan.header_xml(),
            other.noise + other.standard + block(other) + other.imaging[:9] + other.imaging[10:],
        )


@pytest.mark.parametrize("acs", ["none", "mislabelled"])
def test_a_slow_wave_is_refused_for_faint_side_bands_and_doubted_without_any(acs):
    def reconstruct(strength):
        scan = scan_of(period=64, strength=strength, announce_period=False)
        parts = parts_of(scan)
        lines = {
            "none": acquire(scan, range(-24, 24)),
            "mislabelled": edit(parts.modulated, set=0) + parts.imaging,
        }[acs]
        return run(scan.header_xml(), parts.noise + lines)

    with pytest.raises(GpjcError, match=r"look.? modulated"):
        reconstruct(5)
    assert "taken to be unmodulated" in reconstruct(1.5).warnings[0]


@pytest.mark.parametrize(("n_coils", "snr"), [(2, 5), (4, 3), (8, 1e5)])
def test_neither_noise_nor_ringing_passes_for_side_bands(n_coils, snr):
    scan = scan_of(field="none", n_coils=n_coils, snr=snr, acceleration=(1, 1))
    assert scan.error(run(scan.header_xml(), scan.readouts()).image) < 0.02 + 1 / snr


def test_a_fully_sampled_modulated_scan_needs_its_standard_acs():
    scan = scan_of()
    with pytest.raises(GpjcError, match=r"no standard ACS.*look modulated"):
        run(without(scan.header_xml(), "userParameters"), acquire(scan, range(-24, 24)))


def test_lines_presumed_plain_must_fit_plain_sense():
    scan = scan_of(field="none")
    parts = parts_of(scan)
    readouts = parts.calibration + edit(parts.imaging, data=lambda samples: samples[::-1])
    with pytest.raises(GpjcError, match=r"plain SENSE leaves.*modulation=off"):
        run(scan.header_xml(), readouts, compression="none")
    assert "unexplained" in run(scan.header_xml(), readouts, compression="none", modulation="off").warnings[0]


@cache
def pulseq_scan(matrix):
    """The imaging lines, and then sets 0 to 4 with counters of their own."""
    scan = scan_of(
        matrix=matrix, acceleration=(2, 2), sampling="caipi", refinement=1.5, announce_period=False
    )
    wide, square = np.arange(72) - 36, np.arange(32) - 16
    along_y, along_z = np.stack([0 * wide, wide], 1), np.stack([wide, 0 * wide], 1)
    sets = [
        (along_y, None),
        (along_y, lambda t, z, y, x: scan.phase(t, 0 * z, y, x)),
        (along_z, None),
        (along_z, lambda t, z, y, x: scan.phase(t, z, 0 * y, x)),
        (np.stack(np.meshgrid(square, square), -1).reshape(-1, 2), None),
    ]
    parts = parts_of(scan)
    readouts = parts.noise + parts.imaging
    for label, (k, phase) in enumerate(sets):
        lines = scan.acquire(k, phase, label)
        counted = Lines(k - k.min(axis=0) - np.array(matrix[:2]) // 2, lines.data)
        readouts += label_lines(scan.protocol, counted, ACS, set=label)
    return scan, readouts


@pytest.mark.parametrize("matrix", [(24, 80, 24), (48, 48, 24)])
def test_the_pulseq_layout_is_near_the_true_fields_error(matrix):
    scan, readouts = pulseq_scan(matrix)
    result = run(scan.header_xml(), readouts)
    (solved,) = (event for event in result.events if isinstance(event, Solved))
    calibration, lines = replace(solved.calibration, field=true_field(scan)), scan.imaging
    ideal = pipeline.solve(pipeline.compress([(calibration, lines)]), SolverSettings())
    assert scan.error(result.image) < 1.15 * scan.error(ideal.image)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("label", "message"), [(3, "lacks set 3"), (4, "lacks its standard ACS"), (0, "lacks set 0")]
)
def test_a_missing_pulseq_set_is_named(label, message):
    scan, readouts = pulseq_scan((24, 80, 24))
    with pytest.raises(GpjcError, match=message):
        run(scan.header_xml(), [each for each in readouts if not each.has(ACS) or each.head.idx.set != label])
