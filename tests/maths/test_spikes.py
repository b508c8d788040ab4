from dataclasses import replace

import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.spikes import SpikeCount, remove_spikes
from gpjc_stream._simulation import Protocol, simulate
from tests.scan.harness import clean_image, difference, parts_of, run, scan_of

SCANS = [
    {"strength": 2},
    {"strength": 2, "n_coils": 1},
    {"field": "local", "oversampling": 8, "period": 45.5},
    {"field": "none", "oversampling": 2, "matrix": (1, 48, 96)},
]


def spiked(line, at, length, height, seed=0):
    pattern, course = (
        np.random.default_rng(seed).normal(size=(n, 2)).view(complex) for n in (len(line), length)
    )
    out = line.copy()
    out[:, at : at + length] += height * pattern / np.abs(pattern).max() * np.exp(1j * np.angle(course.T))
    return out


@pytest.mark.parametrize("protocol", SCANS)
@pytest.mark.parametrize("place", [0, 0.2, 0.5, 1])
@pytest.mark.parametrize(("length", "height"), [(1, 0.5), (2, 100), (3, 1)])
def test_a_spike_anywhere_in_the_central_line_is_removed(protocol, place, length, height):
    scan = scan_of(**protocol)
    line = scan.imaging.data[len(scan.imaging.k) // 2]
    top = np.abs(line).max()
    bad = spiked(line, round(place * (line.shape[1] - length)), length, height * top)
    before = bad.copy()
    mended, count = remove_spikes(bad, scan.encoding)
    assert count == 1
    assert np.abs(mended - line).max() < 0.07 * length * top  # each further sample is harder to predict
    np.testing.assert_array_equal(bad, before)


@pytest.mark.parametrize(
    "protocol",
    [
        *SCANS,
        {"snr": 1e6},
        {"snr": 400, "matrix": (1, 60, 64), "head_size": (1, 1.5, 1)},
        {"strength": 24},
        {"oversampling": 2, "period": 12, "strength": 8},
        {"field": "none", "oversampling": 1, "matrix": (1, 48, 96)},
        *(
            {"field": "none", "oversampling": 2, "head_size": (1, 1, 2.6), "snr": snr}
            for snr in (10, 60, 500)
        ),
    ],
)
def test_healthy_lines_are_untouched_even_if_they_fill_the_band_or_are_padded(protocol):
    scan = scan_of(**protocol)
    padded = scan.imaging.data * (np.arange(scan.encoding.n_samples) > 0.4 * scan.encoding.n_samples)
    for lines in (scan.standard_acs, scan.imaging, Lines(scan.imaging.k, padded)):
        assert SpikeCount().clean_lines(lines, scan.encoding).data is lines.data


@pytest.mark.parametrize("protocol", [{"strength": 12}, {"matrix": (1, 24, 24), "period": 16, "snr": 3e3}])
def test_the_lone_echo_of_a_smooth_object_is_no_spike(protocol):
    scan = simulate(
        Protocol(**protocol), subject=lambda z, y, x: np.exp(-((9 * x * x + 7 * y * y) ** 2) + 0 * z)
    )
    assert SpikeCount().clean_lines(scan.modulated_acs, scan.encoding).data is scan.modulated_acs.data


def test_the_chain_counts_the_spikes_of_every_kind_of_line_and_gives_the_clean_image():
    scan = scan_of(strength=2)
    parts, top = parts_of(scan), np.abs(scan.imaging.data).max()
    for lines, index, at in [
        (parts.noise, 3, 50),
        (parts.standard, 12, 96),
        (parts.modulated, 2, 30),
        (parts.imaging, 12, 95),
        (parts.imaging, 12, 140),
    ]:
        lines[index] = replace(lines[index], data=spiked(lines[index].data, at, 2, top, at))
    result = run(scan.header_xml(), parts.calibration + parts.imaging)
    assert result.warnings == [
        "3 spikes were found in the noise and ACS lines and left out [spikes]",
        "2 spikes were found in the imaging lines and left out [spikes]",
    ]
    assert difference(result.image, clean_image(strength=2)) < 0.005


@pytest.mark.parametrize("protocol", [{"field": "none", "oversampling": 1}, {"strength": 10}])
def test_where_the_signal_fills_the_band_the_residual_shows_the_spikes(protocol):
    scan = scan_of(**protocol)
    parts, top = parts_of(scan), np.abs(scan.imaging.data).max()
    line = parts.imaging[9]
    parts.imaging[9] = replace(line, data=spiked(line.data, scan.encoding.n_samples // 2 + 2, 2, 0.5 * top))
    result = run(scan.header_xml(), parts.calibration + parts.imaging)
    assert result.warnings[-1] == "1 spike was found in the residual of the image and left out [spikes]"
    assert scan.error(result.image) < 1.2 * scan.error(clean_image(**protocol))


def test_arrays_lose_their_spikes_too():
    scan = gpjc.simulate(spikes=4, spike_height=2)
    scan.noise[0, :, 7] += 1
    calibration = gpjc.calibrate(scan.encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise)
    result = gpjc.reconstruct(calibration, scan.imaging)
    assert [warning[:8] for warning in result.warnings] == ["1 spike ", "4 spikes"]
    assert difference(result.image, clean_image()) < 0.005
