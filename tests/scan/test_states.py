"""Modulation that changes from line to line, reversed readouts, and an ACS over another field of view."""

import re
from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.transfer import mirror_in_time
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Encoding, grid_axes
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._scan.events import Fitted
from gpjc_stream._scan.stores.calibration_format import calibration_from_bytes, calibration_to_bytes
from gpjc_stream._simulation.signal import sum_signal
from tests.scan.harness import ACS, clean_image, difference, edit, parts_of, run, scan_of

REVERSE = ismrmrd.ACQ_IS_REVERSE
TWO_STATES = {"n_states": 2}
BIPOLAR = {"n_echoes": 2, "bipolar": True}


def with_parameter(header, name, value):
    entry = f"<userParameterString><name>{name}</name><value>{value}</value></userParameterString>"
    return header.replace("</userParameters>", entry + "</userParameters>")


def random_calibration(with_courses):
    rng = np.random.default_rng(0)
    maps = CoilMaps(rng.random((2, 1, 4, 4)).astype(np.complex64), rng.random((1, 4, 4)).astype(np.float32))
    field = Field(7.3, rng.normal(size=(5, 1, 3, 2)), rng.normal(size=(5, 32)) if with_courses else None)
    further = (MapSet(CoilMaps(maps.values * 1j, -maps.soft_mask), (False, True)),)
    return SignalModel(
        Encoding((1, 8, 8), 32, 12, 4), np.eye(2, dtype=np.complex64), maps, field, None, further
    )


@pytest.mark.parametrize("told_by", ["property", "header", "segment"])
def test_two_states_add_up_in_one_image(told_by):
    scan = scan_of(**TWO_STATES)
    header, readouts, settings = scan.header_xml(), scan.readouts(), {"state_counter": "user0"}
    if told_by == "header":
        header, settings = with_parameter(header, "ModulationStateCounter", " User0 "), {}
    elif told_by == "segment":
        readouts = [edit([each], segment=3 + each.head.idx.user[0], user=(0,))[0] for each in readouts]
        settings = {"state_counter": "segment"}
    result = run(header, readouts, **settings)
    t, axes = np.arange(24.0), grid_axes(scan.head.shape)
    fits = [event.fit for event in result.events if isinstance(event, Fitted)]
    for fit, true_phase in zip(fits, scan.phases, strict=True):  # the constant part too
        assert np.abs(fit.field.phase(t, axes) - true_phase(*np.ix_(t, *axes)))[:, scan.head].mean() < 0.02
    assert scan.error(result.image) < 0.025
    assert result.warnings == []


@pytest.mark.parametrize("zero", ["on average", "at the start", "nowhere"])
def test_a_state_without_an_acs_is_found_from_its_imaging_lines(zero):
    scan = scan_of(acceleration=(1, 1))
    parts, offset = parts_of(scan), {"on average": 0, "at the start": 1, "nowhere": -2}[zero]

    def later(t, z, y, x):
        return scan.phase(t + 12, z, y, x) - offset * scan.phase(0 * t + 12, z, y, x)

    data = scan.acquire(scan.imaging.k, later).data
    lines = [
        edit([line], data=lambda _, n=n: data[n], user=(1,))[0] if n % 2 else line
        for n, line in enumerate(parts.imaging)
    ]
    result = run(scan.header_xml(), parts.calibration + lines, state_counter="user0")
    if zero == "nowhere":
        assert "expect artefacts" in result.warnings[0]
    else:
        assert scan.error(result.image) < 0.025


def test_states_that_nobody_announced_name_the_property_and_averages_do_not():
    scan = scan_of(**TWO_STATES)
    header = re.sub("<userParameterString>.*?</userParameterString>", "", scan.header_xml())
    try:
        said = run(header, scan.readouts()).warnings[0]
    except GpjcError as error:
        said = str(error)
    assert "state_counter=user0" in said
    parts = parts_of(scan_of())
    again = edit(parts.modulated, average=1)
    assert run(scan_of().header_xml(), parts.calibration + again + parts.imaging).warnings == []


@pytest.mark.parametrize(
    ("value", "settings", "message"),
    [("line", {}, "'line', which is no counter"), ("user0", {"state_counter": "set"}, "must differ")],
)
def test_a_state_counter_that_cannot_be(value, settings, message):
    with pytest.raises(GpjcError, match=message):
        run(with_parameter(scan_of().header_xml(), "ModulationStateCounter", value), [], **settings)


@pytest.mark.parametrize("acs", ["both echoes", "first echo", "after"])
def test_bipolar_echoes_are_as_good_as_monopolar_ones_in_magnitude_and_phase(acs):
    twin, scan = scan_of(n_echoes=2), scan_of(**BIPOLAR)
    readouts = [
        each for each in scan.readouts() if acs != "first echo" or not (each.has(ACS) and each.has(REVERSE))
    ]
    if acs == "after":
        readouts.sort(key=lambda each: each.has(ACS))
    result = run(scan.header_xml(), readouts, output="complex")
    wanted = run(twin.header_xml(), twin.readouts(), output="complex").images
    assert [image.head.contrast for image in result.images] == [0, 1]
    for ours, theirs in zip(result.images, wanted, strict=True):
        assert np.linalg.norm(ours.data - theirs.data) < 0.04 * np.linalg.norm(theirs.data)
    (warning,) = result.warnings  # two echoes cannot rule out a delay
    assert warning.endswith("[phase]")


@pytest.mark.parametrize("field", ["wave", "none"])
def test_both_polarities_within_one_image(field):
    scan = scan_of(field=field, oversampling=4 if field == "wave" else 2)
    parts = parts_of(scan)
    late = scan.phase and (lambda t, z, y, x: scan.phase(scan.encoding.n_samples - 1 - t, z, y, x))
    flipped = scan.acquire(scan.imaging.k, late).data
    lines = [
        edit([line], data=lambda _, n=n: flipped[n, :, ::-1], flags=[REVERSE])[0] if n % 2 else line
        for n, line in enumerate(parts.imaging)
    ]
    result = run(scan.header_xml(), parts.calibration + lines)
    assert scan.error(result.image) < 1.15 * scan.error(run(scan.header_xml(), scan.readouts()).image)


@pytest.mark.parametrize("with_courses", [False, True])
def test_a_mirrored_field_is_the_same_phase_at_the_mirrored_samples(with_courses):
    calibration, t, axes = random_calibration(with_courses), np.arange(32.0), grid_axes((1, 5, 4))
    mirrored = mirror_in_time(calibration).field.phase(t, axes)
    np.testing.assert_allclose(mirrored, calibration.field.phase(31 - t, axes), atol=1e-4)


def test_courses_and_further_maps_are_saved():
    ours = random_calibration(with_courses=True)
    theirs, _ = calibration_from_bytes(calibration_to_bytes(ours, {}))
    np.testing.assert_array_equal(theirs.field.sampled, ours.field.sampled)
    ((saved,), (given,)) = theirs.further, ours.further
    assert saved.beyond == (False, True)
    np.testing.assert_array_equal(saved.coils.values, given.coils.values)
    np.testing.assert_array_equal(saved.coils.soft_mask, given.coils.soft_mask)


@pytest.mark.parametrize(("protocol", "counter"), [(TWO_STATES, "user0"), (BIPOLAR, "none")])
def test_every_state_is_saved(protocol, counter, tmp_path):
    scan, path = scan_of(**protocol), tmp_path / "calibration"
    first = run(scan.header_xml(), scan.readouts(), state_counter=counter, save_calibration=path)
    later = run(scan.header_xml(), parts_of(scan).imaging, state_counter=counter, load_calibration=path)
    for ours, theirs in zip(later.images, first.images, strict=True):
        assert difference(ours.data, theirs.data) < 1e-4
    if counter != "none":
        with pytest.raises(GpjcError, match="its state_counter is user0, the scan's none"):
            run(scan.header_xml(), parts_of(scan).imaging, state_counter="none", load_calibration=path)


@pytest.mark.parametrize("ratio", [1.5, 0.93])
def test_an_acs_over_another_field_of_view(ratio):
    scan = scan_of()
    parts, header = parts_of(scan), scan.header_xml()
    whole = re.search("<encoding>.*</encoding>", header)[0]
    other = whole.replace("<y>220</y>", f"<y>{220 * ratio}</y>").replace(
        "<y>220.0</y>", f"<y>{220 * ratio}</y>"
    )
    assert other != whole
    k = scan.standard_acs.k / ratio
    acs = [
        replace(readout, data=data)
        for block, phase in ((parts.standard, None), (parts.modulated, scan.phase))
        for readout, data in zip(edit(block, encoding_space_ref=1), acquire_at(scan, k, phase), strict=True)
    ]
    result = run(header.replace(whole, whole + other), parts.noise + acs + parts.imaging)
    assert scan.error(result.image) < 1.2 * scan.error(clean_image())
    assert ["covers less" in warning for warning in result.warnings] == [True] * (ratio < 1)


def acquire_at(scan, k, phase):
    """Lines between the whole ones."""
    kx = scan.encoding.kx(np.arange(scan.encoding.n_samples))
    signal = sum_signal(scan._coil_images(scan._view), scan._axes, kx, k, phase)
    return scan._add_noise(signal, int(phase is None))
