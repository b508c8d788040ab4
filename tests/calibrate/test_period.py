import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._simulation import Protocol, simulate
from tests.calibrate.scans import TURN, fit, phase_error, scan_of


@pytest.mark.parametrize("settings", [{}, {"period": 192 / 7}, {"field": "fronsac", "strength": 10}], ids=str)
def test_a_simple_period_is_found_exactly(settings):
    scan = scan_of(**settings)
    assert fit(scan, None).field.period == scan.protocol.period


def test_any_period_is_found_closely_enough():
    scan = scan_of(period=29.37, field="local")
    assert phase_error(scan, fit(scan, None).field) < 0.02


def test_a_strong_harmonic_is_not_taken_for_the_period():
    scan = simulate(
        Protocol(period=48), lambda t, z, y, x: y * (12 * np.sin(TURN * t / 24) + 1.5 * np.cos(TURN * t / 48))
    )
    assert fit(scan, None).field.period == 48


@pytest.mark.parametrize("period", [12, 24.3, 25, 37])
def test_a_wrong_period_is_corrected_with_a_warning(period):
    found = fit(scan_of(), period)
    assert found.field.period == pytest.approx(24, abs=0.01)
    assert [doubt.code.name for doubt in found.doubts] == ["PERIOD"]


def test_a_rounded_period_is_corrected_with_a_warning():
    found = fit(scan_of(period=24.04), 24)
    assert found.field.period == pytest.approx(24.04, abs=0.005)
    assert "measured period" in found.doubts[0]


def test_twice_the_period_is_a_period_too():
    assert phase_error(scan_of(), fit(scan_of(), 48).field) < 0.02


@pytest.mark.parametrize("period", [0, -24, 1e9, np.nan])
def test_an_impossible_period_is_refused(period):
    with pytest.raises(GpjcError, match="period_samples"):
        fit(scan_of(), period)
