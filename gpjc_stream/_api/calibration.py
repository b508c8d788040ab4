"""Calibration on arrays, for one slice or volume."""

from __future__ import annotations

from dataclasses import dataclass, replace

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths.calibrate.blocks import check_lines
from gpjc_stream._maths.calibrate.coil_fit import learn_coils
from gpjc_stream._maths.calibrate.estimate import Estimate, estimate_field
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.calibrate.noise import noise_covariance, whitener_for, whitener_from_acs
from gpjc_stream._maths.calibrate.period import check_period
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines
from gpjc_stream._maths.spikes import SpikeCount


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` learnt of a scan's noise, coils and modulation. Only `calibrate` makes one."""

    _evidence: Evidence
    _estimate: Estimate
    _doubts: tuple[str, ...]

    @property
    def period_samples(self) -> float | None:
        """The modulation's period in ADC samples, or None if the ACS shows no modulation."""
        fit = self._estimate.fit
        return fit.field.period if fit and fit.field else None


def calibrate(
    encoding: Encoding,
    standard_acs: Lines,
    modulated_acs: Lines | None,
    *,
    noise: Complex | None = None,
    period_samples: float | None = None,
    modulation: str = "auto",
) -> Calibration:
    """Calibrate from the ACS. `reconstruct` checks the field on the imaging lines, or finds it there.

    modulated_acs: None for a scan that has none, whether it is modulated or not.
    noise: ``(line, coil, sample)`` at the scan's dwell time; by default noise is estimated from the ACS.
    period_samples: by default estimated.
    modulation: ``off`` declares the scan unmodulated.

    Blocks that disagree raise nothing here: `reconstruct` asks the imaging lines, and raises if they fail.
    """
    n_coils = standard_acs.data.shape[1]
    check_lines(standard_acs, n_coils, encoding, "standard ACS")
    if noise is not None and (noise.ndim != 3 or noise.shape[1] != n_coils):
        raise GpjcError(f"noise must be (line, coil, sample) with {n_coils} coils, not {noise.shape}")
    if modulation not in ("auto", "off"):
        raise GpjcError(f"modulation must be auto or off, not {modulation!r}")
    check_period(period_samples, encoding.n_samples)
    plain, doubts = modulation == "off", tuple[str, ...]()
    with single_threaded_blas():
        spikes = SpikeCount("noise and ACS lines")
        standard = spikes.clean_lines(standard_acs, encoding)
        if noise is None:
            whitener = whitener_from_acs(standard, encoding)
        else:
            covariance = noise_covariance(spikes.clean(line, None) for line in noise)
            whitener, doubts = whitener_for(covariance, standard, encoding)
        evidence = Evidence(encoding, standard, period_samples, is_declared_plain=plain, is_plain=plain)
        if modulated_acs is not None and not plain:
            check_lines(modulated_acs, n_coils, encoding, "modulated ACS")
            evidence = replace(evidence, modulated=spikes.clean_lines(modulated_acs, encoding))
        estimate = estimate_field(Estimate(learn_coils(standard, whitener, encoding, plain)), evidence)
    return Calibration(evidence, estimate, (*doubts, *spikes.warnings))
