from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.modulation_checks import looks_modulated
from gpjc_stream._maths.model.encoding import Lines
from tests.calibrate.scans import fit, noise_like, scan_of, times, whitener_of


@pytest.mark.parametrize("settings", [{}, {"strength": 0.5}, {"field": "local"}, {"period": 64}], ids=str)
def test_swapped_blocks(settings):
    scan = scan_of(**settings)
    with pytest.raises(GpjcError, match=r"swapped.*acs_standard"):
        fit(scan, standard=scan.modulated_acs, modulated=scan.standard_acs)


def test_two_modulated_blocks():
    scan = scan_of()
    with pytest.raises(GpjcError, match="both ACS blocks are modulated"):
        fit(scan, standard=scan.acquire(scan.standard_acs.k, scan.phase))


@pytest.mark.parametrize("period", [24, None])
@pytest.mark.parametrize("snr", [5, 100, 1e7])
def test_two_plain_blocks_have_no_field(period, snr):
    scan = scan_of(snr=snr)
    found = fit(scan, period, modulated=times(scan.acquire(scan.standard_acs.k, None), 1.1j))
    assert (found.field, found.doubts) == (None, ())


@pytest.mark.parametrize("period", [24, None])
def test_blocks_of_different_objects(period):
    other = scan_of(seed=1).modulated_acs
    with pytest.raises(GpjcError, match=r"different objects.*period_samples"):
        fit(scan_of(), period, modulated=Lines(other.k, other.data[:, ::-1]))


@pytest.mark.parametrize("name", ["standard", "modulated"])
def test_empty_blocks(name):
    scan = scan_of()
    with pytest.raises(GpjcError, match=f"{name} ACS holds only noise"):
        fit(scan, **{name: noise_like(scan, scan.standard_acs)})
    with pytest.raises(GpjcError, match=f"{name} ACS holds only zeros"):
        fit(scan, **{name: times(scan.standard_acs, 0)})


def test_a_marginal_fit_warns():
    scan = scan_of()
    lines = scan.modulated_acs
    jitter = np.exp(0.17j * (-1) ** np.arange(len(lines.k)))[:, None, None].astype("c8")
    found = fit(scan, modulated=Lines(lines.k, lines.data * jitter))
    assert found.residual == pytest.approx(0.17, abs=0.04)
    assert "unexplained" in found.doubts[0]


@pytest.mark.parametrize("field", ["wave", "fronsac", "local"])
def test_side_bands_are_noticed(field):
    scan = scan_of(field=field, strength=6)
    assert looks_modulated(scan.imaging, whitener_of(scan), scan.encoding)
    assert looks_modulated(scan.imaging, whitener_of(scan), scan.encoding, scan.standard_acs)
    assert not looks_modulated(scan.standard_acs, whitener_of(scan), scan.encoding)


def test_an_object_longer_than_the_field_of_view_is_not_a_modulation():
    scan = scan_of(field="none")
    short = replace(scan.encoding, matrix=(1, 48, 24), oversampling=8)
    assert not looks_modulated(scan.imaging, whitener_of(scan), short)
    assert not looks_modulated(scan.imaging, whitener_of(scan), short, scan.standard_acs)
