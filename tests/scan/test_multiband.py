"""Slices that are excited together come out as ordinary slices."""

from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.caipi import measure_caipi
from gpjc_stream._maths.model.bands import together
from gpjc_stream._maths.model.calibration import Band, CoilMaps, Field, SignalModel
from gpjc_stream._maths.model.encoding import Encoding, grid_axes
from gpjc_stream._scan.events import Solved
from tests.scan.harness import ACS, NOISE, edit, run, scan_of, without

SMALL = {"matrix": (1, 32, 32), "n_coils": 12, "period": 16, "acs": (1, 20)}
PAIR = {**SMALL, "n_slices": 2, "multiband": 2}
PLAIN = {**PAIR, "field": "none", "oversampling": 2, "acceleration": (1, 1)}


def stacked(result, series=1):
    """``(echo, slice, y, x)``."""
    images = [each for each in result.images if each.head.image_series_index == series]
    images.sort(key=lambda each: each.head.image_index)
    return np.array([each.data[0, 0] for each in images]).reshape(images[-1].head.contrast + 1, -1, 32, 32)


def turned(readouts, acs, cycles):
    """The ACS or the imaging lines, with a phase that is a function of the slice and ky."""

    def turn(each):
        phasor = np.exp(2j * np.pi * cycles(each.head.idx.slice, each.head.idx.kspace_encode_step_1 - 16))
        return replace(each, data=each.data * np.complex64(phasor))

    return [turn(each) if each.has(ACS) == acs else each for each in readouts]


def test_slices_have_the_counters_and_places_of_their_acs_and_one_scale():
    scan = scan_of(**{**PLAIN, "n_slices": 4}, n_echoes=3, bipolar=True, readout_delay=1)
    result = run(scan.header_xml(), scan.readouts(), output="complex", gfactor=True)
    heads = sorted((each.head for each in result.images[::2]), key=lambda head: head.image_index)
    assert [(h.image_index, h.contrast, h.slice) for h in heads] == [
        (n + 1, *divmod(n, 4)) for n in range(12)
    ]
    assert [h.position[2] for h in heads[:4]] == pytest.approx([-49.5, -16.5, 16.5, 49.5])
    assert max(scan.score(stacked(result, 3))) < 0.04
    assert stacked(result, 4)[0][scan.head].min() > 0.95
    assert result.warnings == []


@pytest.mark.parametrize(
    "protocol",
    [
        {**PLAIN, "n_slices": 3, "multiband": 3, "band_shift": -0.29},
        {**PLAIN, "other_contrast": True},
        {**PAIR, "acceleration": (1, 1), "n_states": 2},
        {**PAIR, "course": "settling", "n_echoes": 2, "bipolar": True},
    ],
)
def test_any_factor_shift_and_field(protocol):
    scan = scan_of(**protocol)
    result = run(scan.header_xml(), scan.readouts())
    assert max(map(scan.error, stacked(result))) < 0.035
    assert result.warnings == []


@pytest.mark.parametrize("habit", ["blips", "shifted ACS", "shifted ACS, no header", "ACS last"])
def test_vendors_habits_give_the_same_slices(habit):
    scan = scan_of(**PLAIN)
    header, readouts, settings = scan.header_xml(), scan.readouts(), {}
    if habit == "blips":
        readouts = turned(readouts, False, lambda _, ky: 0.37 * (ky % 2))
    elif habit == "ACS last":
        readouts.sort(key=lambda each: each.has(ACS))
    else:
        readouts = turned(readouts, True, lambda index, ky: index * ky / 2)
    if "no header" in habit:
        header, settings = without(header, "multiband"), {"multiband": 2}
    assert scan.error(stacked(run(header, readouts, **settings))) < 0.02


def test_slices_without_lines_are_named_if_the_header_is_silent():
    scan = scan_of(**PLAIN)
    result = run(without(scan.header_xml(), "multiband"), scan.readouts(), modulation="off")
    assert "set multiband=2" in " ".join(result.images[0].meta["ImageComments"])


@pytest.mark.parametrize("counts", [{}, {"slice": 2}])
def test_a_slice_beyond_the_subject_is_left_out(counts):
    scan, rng = scan_of(**{**SMALL, "acceleration": (1, 1)}), np.random.default_rng(0)
    acs = [each for each in scan.readouts() if each.has(ACS)]
    empty = edit(
        acs, lambda _: rng.permutation(scan.noise[rng.integers(16)], 1), slice=1, position=(0, 0, 90)
    )
    noise, rest = ([each for each in scan.readouts() if each.has(NOISE) == kind] for kind in (True, False))
    result = run(scan.header_xml(**counts), noise + empty + rest, multiband=2)
    assert scan.error(result.image) < 0.02
    assert "slice 1 is left out" in result.warnings[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"multiband": 3}, "each of 3 multiband slices.* 2 slices have one"),
        ({"save_calibration": "unwritten"}, "cannot go with multiband"),
        ({"matrix": "32x32x8"}, "not for the slabs"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(GpjcError, match=message):
        run(scan_of(**PLAIN).header_xml(), scan_of(**PLAIN).readouts(), **settings)


@pytest.mark.parametrize("shifts", [(0, 1 / 3, -1 / 3), (0, 0.213), (0, 0.5, 0, 0.5)])
def test_the_measured_phase_is_the_played_one(shifts):
    rng, ky = np.random.default_rng(0), np.arange(-15, 16, 3)
    apart = rng.normal(size=(len(ky), len(shifts), 400)).view(complex)
    played = np.exp(2j * np.pi * np.outer(ky // 3, np.add(shifts, 0.25)))
    summed = np.einsum("lb,lbv->lv", played, apart) + 0.05 * rng.normal(size=(len(ky), 400)).view(complex)
    found, turns, coherence = measure_caipi(ky, summed[:, None], apart[:, :, None], 32)
    ratio = turns[ky + 16, None] * np.exp(2j * np.pi * np.outer(ky, found)) / played
    assert np.abs(ratio - ratio[0]).max() < 0.03
    assert coherence > 0.99


@pytest.mark.parametrize("periods", [(8, 8, 8), (8, 8.1, 8)])
def test_each_band_feels_its_own_field_where_it_really_lies(periods):
    rng, (z, y, x), t = np.random.default_rng(0), grid_axes((1, 8, 8)), np.arange(32.0)
    maps = CoilMaps(rng.random((2, 1, 8, 8)).astype("c8"), np.ones((1, 8, 8), "f4"))
    fields = [Field(period, rng.normal(size=(3 + 2 * n, 1, 2 + n, 3))) for n, period in enumerate(periods)]
    models = [SignalModel(Encoding((1, 8, 8), 32, 16, 4), np.eye(2), maps, each) for each in fields]
    whole = together(tuple(Band(each, n * 3 / 8) for n, each in enumerate(models)))
    for n, (field, map_set) in enumerate(zip(fields, whole.map_sets, strict=True)):
        wanted = np.roll(field.phase(t, (z, y, x)), -3 * n, 2)
        np.testing.assert_allclose(whole.field.phase(t, map_set.places((z, y, x))), wanted, atol=1e-4)
        np.testing.assert_allclose(map_set.coils.at((z, y, x)), np.roll(maps.values, -3 * n, 2), atol=1e-5)


def test_the_phase_is_found_at_a_low_snr():
    scan = scan_of(**{**PLAIN, "n_slices": 3, "multiband": 3, "snr": 8})
    result = run(scan.header_xml(), scan.readouts())
    (model,) = (each.calibration for each in result.events if isinstance(each, Solved))
    assert sorted(band.shift for band in model.bands) == pytest.approx([-1 / 3, 0, 1 / 3])
