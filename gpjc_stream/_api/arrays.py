"""The method on arrays, for one slice or volume: what a chain does, without ISMRMRD."""

from dataclasses import dataclass, replace

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.calibrate.blocks import check_lines
from gpjc_stream._maths.calibrate.coil_fit import learn_coils
from gpjc_stream._maths.calibrate.estimate import Estimate, checked_on, estimate_field
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.calibrate.noise import noise_covariance, whitener_for, whitener_from_acs
from gpjc_stream._maths.calibrate.period import check_period
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupModel
from gpjc_stream._maths.finish.shaping import Frame
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real
from gpjc_stream._maths.solvers.settings import SolverSettings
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


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The result of `reconstruct`.

    image: ``(z, y, x)`` complex64, in units of the noise of one fully sampled scan.
    gfactor: ``(z, y, x)``, if asked for: that of least squares on a lattice, else the solver's by replicas.
    compression_factor, solver: those used.
    warnings: what is doubtful about the calibration or the image, a line each. Read them.
    """

    image: Complex
    gfactor: Real | None
    compression_factor: float
    solver: str
    warnings: tuple[str, ...]


def reconstruct(
    calibration: Calibration,
    imaging: Lines,
    *,
    compression: str = "joint",
    compression_factor: float | None = None,
    solver: str = "auto",
    iterations: int | None = None,
    lambda_tv: float | None = None,
    lambda_wavelet: float | None = None,
    lambda_l2: float | None = None,
    gfactor: bool = False,
    wavelet: str = "haar",
) -> Reconstruction:
    """Compress distinct imaging lines and solve for the image on the encoding's matrix.

    The options are the chain's properties of the same names, with None for ``auto``.
    """
    settings = SolverSettings(solver, iterations, lambda_tv, lambda_wavelet, lambda_l2, gfactor, wavelet)
    estimate, encoding = calibration._estimate, calibration._evidence.encoding
    check_lines(imaging, estimate.coils.whitener.shape[1], encoding, "imaging data")
    spikes = SpikeCount()
    imaging = spikes.clean_lines(imaging, encoding)
    with single_threaded_blas():
        if estimate.model is None:
            estimate = estimate_field(estimate, calibration._evidence.with_all(imaging))
        assert estimate.model is not None
        # As in a chain, the compression is designed before the field is checked.
        design = design_compression(estimate.model, imaging.k, compression, compression_factor)
        if estimate.is_unchecked:
            estimate = checked_on(imaging, estimate, estimate.model, is_alone=True) or estimate
    found = estimate.model
    assert found is not None
    parts = [GroupModel(found, design).compress(imaging, 1)]
    frame = Frame(encoding.matrix, (1, 1, 1), (1, 1, found.encoding.matrix[2] / encoding.matrix[2]))
    solution = pipeline.solve(parts, settings, frame, estimate.presumed_plain)
    factor = parts[0].group.compression.factor
    warnings = calibration._doubts + estimate.doubts + spikes.warnings + solution.warnings
    return Reconstruction(solution.image, solution.gfactor, factor, solution.solver, warnings)
