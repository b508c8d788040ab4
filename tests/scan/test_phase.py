"""The phase between echoes, and their scale, as a field map and R2* need them."""

from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._simulation import Protocol, simulate
from tests.scan.harness import ACS, NOISE, Recorder, run, scan_of

BIPOLAR = {"n_echoes": 3, "bipolar": True}
LATE = {**BIPOLAR, "readout_delay": 1}


def with_acs(readouts, standard=(0,), modulated=(0,)):
    """With the ACS blocks of only these echoes."""
    kept = standard, modulated
    return [r for r in readouts if not r.has(ACS) or r.head.idx.contrast in kept[r.head.idx.set]]


def scored(scan, readouts, header=None, **settings):
    result = run(header or scan.header_xml(), readouts, output="complex", **settings)
    assert [image.head.contrast for image in result.images] == list(range(len(result.images)))
    return *scan.score(np.array([image.data[0] for image in result.images])), result.warnings


def test_the_score_sees_scale_and_phase():
    scan = scan_of(**BIPOLAR)
    exact = scan.truth / scan._noise_level * scan._decay ** np.arange(3).reshape(3, 1, 1, 1)
    assert scan.score(exact * 1j) == pytest.approx((0, 0), abs=1e-5)
    assert scan.score(exact * 1.1) == pytest.approx((0.1, 0), abs=1e-5)
    exact[1] *= np.exp(0.2j)
    assert scan.score(exact) == pytest.approx((0, 0.2), abs=1e-5)


@pytest.mark.parametrize(
    ("protocol", "modulated", "settings"),
    [
        (BIPOLAR, (1,), {}),
        (LATE, (0, 1), {}),
        ({**LATE, "course": "settling"}, (0, 1), {}),
        ({**LATE, "field": "none", "oversampling": 2}, (), {}),
        ({"n_echoes": 3, "one_sided": True}, (0, 2), {"state_counter": "contrast"}),
    ],
)
def test_all_echoes_share_one_reference_of_phase(protocol, modulated, settings):
    scan = scan_of(**protocol)
    magnitude, phase, warnings = scored(scan, with_acs(scan.readouts(), modulated=modulated), **settings)
    assert magnitude < 0.04
    assert phase < 0.04
    assert warnings == []


def test_an_echo_with_another_waveform_is_taken_to_start_alike():
    protocol = Protocol(n_echoes=2, one_sided=True)
    scan, opposite = simulate(protocol), simulate(protocol, lambda *at: -scan.phase(*at))
    pairs = zip(scan.readouts(), opposite.readouts(), strict=True)
    readouts = with_acs([pair[pair[0].head.idx.contrast] for pair in pairs], modulated=(0, 1))
    _, phase, (warning,) = scored(scan, readouts, state_counter="contrast")
    assert phase < 0.05
    assert "another waveform" in warning


def test_the_delay_is_told_from_off_resonance_at_uneven_echo_times():
    scan = scan_of(**{**LATE, "n_echoes": 5})
    echoes = {0: 0, 1: 1, 4: 2}
    readouts = [each for each in with_acs(scan.readouts()) if each.head.idx.contrast in echoes]
    for each in readouts:
        each.head.idx.contrast = echoes[each.head.idx.contrast]
    header = scan.header_xml(contrast=3).replace("</TR>", "</TR><TE>2</TE><TE>4</TE><TE>10</TE>")
    first, second, _ = run(header, readouts, output="complex").images
    assert scan.score(np.array([first.data[0], second.data[0]]))[1] < 0.04


@pytest.mark.parametrize("fault", ["two echoes", "the third is zero"])
def test_a_delay_that_cannot_be_seen_is_a_doubt_of_the_phase_alone(fault):
    scan = scan_of(**LATE)
    readouts = [each for each in with_acs(scan.readouts()) if each.head.idx.contrast < 2]
    result = Recorder(scan.header_xml(contrast=2))
    if fault == "two echoes":
        assert run(result.header_xml, readouts).warnings == []
        run(result, readouts, output="phase")
    else:
        third = [replace(r, data=0 * r.data) for r in scan.readouts() if r.head.idx.contrast == 2]
        with pytest.raises(GpjcError, match="all zero"):
            run(result, readouts + [r for r in third if not r.has(ACS, NOISE)], output="phase")
    forward, backward = (image.meta.get("ImageComments", [""])[-1] for image in result.images)
    assert not forward.endswith("[phase]")
    assert backward.endswith("[phase]")
