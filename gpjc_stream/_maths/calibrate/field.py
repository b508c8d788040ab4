"""Calibrate the modulation from the two ACS blocks, and say when they do not agree with it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.basis import Basis
from gpjc_stream._maths.calibrate.blocks import check_lines, gather, power, principal_coils
from gpjc_stream._maths.calibrate.coils import standard_rectangle
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.calibrate.pair import Blocks, Source, make_source, spread_angles
from gpjc_stream._maths.calibrate.periodicity import FEWEST_CYCLES, SHORTEST_PERIOD, candidate_periods
from gpjc_stream._maths.calibrate.signs import ghosting, looks_modulated
from gpjc_stream._maths.calibrate.refine import Model, fit_model, refine
from gpjc_stream._maths.calibrate.verdict import Misfit, measure_misfit
from gpjc_stream._maths.calibration import Field
from gpjc_stream._maths.encoding import Complex, Encoding, Lines, Real
from gpjc_stream._maths.threads import single_threaded_blas

_CLEAN = 0.03  # residuals, as fractions of the signal
_SATISFYING = 0.06
_DOUBTFUL = 0.10
_REFUSED = 0.30
_HARMLESS_SLIP = 0.03  # radians that a wrong period puts on the ends of the readout
_REFUSED_SLIP = 0.15
_CLEAR_SIDE_BANDS = 0.1
_GHOSTS = 0.02


@dataclass(frozen=True, eq=False)
class FieldFit:
    """The calibrated modulation and the evidence for it.

    field: None if the data show no modulation.
    displacement: as in `Calibration`.
    residual: what the field leaves of the modulated block beyond the noise, as a fraction of the signal.
    residual_over_noise: all that it leaves, as a multiple of the noise.
    phases: times within one period, in samples, at which the fit was checked.
    residual_by_phase: ``residual`` at each of them.
    """

    field: Field | None
    displacement: Real | None
    residual: float
    residual_over_noise: float
    phases: Real
    residual_by_phase: Real
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Attempt:
    source: Source
    model: Model
    misfit: Misfit
    n_phases: int

    @property
    def fits(self) -> bool:
        return self.misfit.of_signal < min(_REFUSED, 0.6 * self.misfit.unmodulated)

    def slip(self, detuning: float) -> float:
        """The phase error at the far end of the readout, in radians, from a relative error in frequency."""
        encoding = self.source.blocks.encoding
        longest = max(encoding.center_sample, encoding.n_samples - encoding.center_sample)
        rates = self.model.rates(spread_angles(self.model.period, self.n_phases))
        radians = 2 * np.pi * longest / self.model.period
        return abs(detuning) * radians * self.source.over_object(self.model.basis, rates)


def fit_field(
    standard: Lines, modulated: Lines, whitener: Complex, encoding: Encoding, period: float | None
) -> FieldFit:
    """The phase that turns the standard ACS into the modulated one. A ``period`` of None is estimated."""
    check_lines(standard, whitener.shape[1], encoding, "standard ACS")
    check_lines(modulated, whitener.shape[1], encoding, "modulated ACS")
    if period is not None and not SHORTEST_PERIOD <= period <= encoding.n_samples:
        raise GpjcError(
            f"period_samples is {period:g}, but a period must be from {SHORTEST_PERIOD} samples "
            f"to the readout's {encoding.n_samples}"
        )
    with single_threaded_blas():
        blocks = _blocks(standard, modulated, whitener, encoding)
        plain = _without_modulation(blocks)
        if plain.misfit.of_signal < _CLEAN:
            return _no_field(plain, standard, modulated, whitener)
        if looks_modulated(standard, whitener, encoding, modulated, _CLEAR_SIDE_BANDS):
            raise _swapped()
        best = None
        # Most scans fit at once. The slow search is for when they do not, and no other period does either.
        for thorough in (False, True):
            if period is not None:
                best = _better(best, _attempt(blocks, period, False, thorough))
            if period is None or best is None:
                best = _better(best, _estimate_period(blocks, period, thorough))
            if best is not None and best.misfit.of_signal < _SATISFYING:
                break
        if best is not None:
            if ghosting(blocks) < -_GHOSTS:
                raise _swapped()
            return _result(best) if period is None else _checked(best, period)
        if plain.misfit.of_signal < _REFUSED and abs(ghosting(blocks)) < 2 * _GHOSTS:
            return _no_field(plain, standard, modulated, whitener)
    suspicion = (
        "the period was not found (set period_samples)"
        if period is None
        else f"period_samples = {period:g} is wrong"
    )
    raise GpjcError(
        "the calibration does not fit: no periodic field turns the standard ACS into the modulated ACS; "
        f"the blocks show different objects, the ACS is too small for the swing, or {suspicion}"
    )


def _blocks(standard: Lines, modulated: Lines, whitener: Complex, encoding: Encoding) -> Blocks:
    is_volume = min(encoding.matrix[:2]) > 1
    kz, ky = standard_rectangle(standard, encoding, 28 if is_volume else 72)
    mixtures, powers = principal_coils(standard, whitener, encoding)
    n_coils = min(6 if is_volume else 8, int((powers > 1e-6 * powers[0]).sum()))
    mixing = mixtures[:n_coils] @ whitener
    noise = max(noise_variance(standard, mixing), 1e-9 * powers[0])
    mixing = mixing / np.sqrt(noise)
    near = np.ones(len(modulated.k), bool)
    for k, have in zip(modulated.k.T, (kz, ky), strict=True):
        margin = 0 if len(have) == 1 else max(0, ((24 if is_volume else 48) - len(have)) // 2)
        near &= (k >= have[0] - margin) & (k <= have[-1] + margin)
    if not near.any():
        raise GpjcError("the modulated ACS has no lines near those of the standard ACS")
    own_kz, own_ky = (np.arange(k.min(), k.max() + 1) for k in modulated.k[near].T)
    own_noise = float(np.clip(noise_variance(modulated, mixing), 1e-2, 1e2))
    blocks = Blocks(
        gather(standard, kz, ky, mixing), gather(modulated, own_kz, own_ky, mixing), own_noise, encoding
    )
    for name, block, level in (("standard", blocks.standard, 1), ("modulated", blocks.modulated, own_noise)):
        levels = np.array([power(plane).mean(1) for plane in block.data])
        if levels.max() < level * (3 + 25 / n_coils) or levels.max() < 8 * np.median(levels[block.acquired]):
            raise GpjcError(f"the {name} ACS holds only noise: no echo can be seen in it")
    return blocks


def _without_modulation(blocks: Blocks) -> _Attempt:
    source = make_source(blocks, 16)
    model = Model(Basis(0, (0, 0)), 7, np.zeros((1, 1)), np.zeros(1), np.zeros(2, int))
    n_phases = 7
    # Any period does for choosing samples; this one is unlikely to keep step with a real one.
    model = replace(model, period=2 * round(2 * blocks.encoding.oversampling) + 5)
    return _Attempt(
        source, model, measure_misfit(source, model, spread_angles(model.period, n_phases)), n_phases
    )


def _no_field(plain: _Attempt, standard: Lines, modulated: Lines, whitener: Complex) -> FieldFit:
    encoding = plain.source.blocks.encoding
    if looks_modulated(standard, whitener, encoding):
        raise GpjcError("both ACS blocks are modulated: the standard ACS needs the modulation switched off")
    misfit = plain.misfit
    warnings: tuple[str, ...] = ()
    if misfit.of_signal > _DOUBTFUL:
        warnings = (f"the ACS blocks show no modulation, yet differ by {misfit.of_signal:.0%}",)
    return FieldFit(None, None, misfit.of_signal, misfit.of_noise, np.zeros(0), np.zeros(0), warnings)


def _swapped() -> GpjcError:
    return GpjcError(
        "the ACS blocks are swapped: the standard ACS is the modulated one; "
        "exchange acs_standard and acs_modulated"
    )


def _better(best: _Attempt | None, other: _Attempt | None) -> _Attempt | None:
    """The later attempt if it fits, and clearly better than the earlier."""
    if other is None or not other.fits:
        return best
    return other if best is None or other.misfit.of_signal < 0.8 * best.misfit.of_signal else best


def _attempt(blocks: Blocks, period: float, tune: bool, thorough: bool) -> _Attempt | None:
    """Fit a few phases, check on those between, and use many if the waveform has more to it."""
    kx_per_cycle = period / blocks.encoding.oversampling
    reach = max(16, 2 * kx_per_cycle) if blocks.is_volume else max(24, 2.5 * kx_per_cycle)
    source = make_source(blocks, reach * (1.5 if tune or thorough else 1))
    best: _Attempt | None = None
    for n_phases in (13, 31) if blocks.is_volume else (17, 47):
        if (model := fit_model(source, period, n_phases, tune, thorough)) is None:
            break
        between = measure_misfit(source, model, spread_angles(model.period, n_phases, 0.5))
        attempt = _Attempt(source, model, between, n_phases)
        if attempt.fits and (best is None or between.of_noise < 1.02 * best.misfit.of_noise):
            best = attempt
        if n_phases >= period or not _has_more_harmonics(source, model, between, n_phases):
            break
    return best


def _has_more_harmonics(source: Source, model: Model, between: Misfit, n_phases: int) -> bool:
    """Whether the highest harmonics are still strong, or the fit is worse between its phases than at them."""
    if between.of_signal < _REFUSED and source.over_object(model.basis, model.harmonics[-4:]) > 0.015:
        return True
    if between.of_signal < _CLEAN:
        return False
    fitted = measure_misfit(source, model, spread_angles(model.period, n_phases)).of_signal
    return bool(fitted < _REFUSED and between.of_signal > np.hypot(1.3 * fitted, _CLEAN))


def _refit(attempt: _Attempt, period: float, tune: bool) -> _Attempt:
    source, n_phases = attempt.source, attempt.n_phases
    model = refine(source, replace(attempt.model, period=period), n_phases, tune)
    return _Attempt(
        source, model, measure_misfit(source, model, spread_angles(model.period, n_phases, 0.5)), n_phases
    )


def _estimate_period(blocks: Blocks, announced: float | None, thorough: bool) -> _Attempt | None:
    """The fit at the period that the data show, or None if there is none."""
    best = None
    periods = candidate_periods(blocks)
    if thorough:
        periods = [period for period in periods[:1] if abs(period / (announced or np.inf) - 1) > 0.002]
    for period in periods:
        best = _better(best, _attempt(blocks, period, True, thorough))
        # Other periods are worth trying only after a poor fit.
        if best is not None and best.misfit.of_signal < _SATISFYING:
            break
    if best is None:
        return None
    # A multiple of the period fits as well, but with only every so many harmonics.
    if (repeats := math.gcd(*((np.flatnonzero(best.model.harmonics.any(1)) + 1) // 2).tolist())) > 1:
        shorter = _attempt(blocks, best.model.period / repeats, True, thorough)
        best = _better(_better(None, shorter), best) or best
    found, n_samples = best.model.period, blocks.encoding.n_samples
    for simple in (round(found), n_samples / max(round(n_samples / found), FEWEST_CYCLES)):
        detuning = found / simple - 1
        if best.slip(detuning) < 0.01 or abs(detuning) < 4 * best.model.detuning_error:
            return _refit(best, float(simple), tune=False)
    return best


def _checked(attempt: _Attempt, announced: float) -> FieldFit:
    """The result, unless the data repeat at another period than the announced one."""
    model = attempt.model
    if model.period == announced:
        if abs(model.detuning) < 6 * model.detuning_error or attempt.slip(model.detuning) < _HARMLESS_SLIP:
            return _result(attempt)
        tuned = _refit(attempt, announced / (1 + model.detuning), tune=True)
        if tuned.misfit.of_noise >= attempt.misfit.of_noise:
            return _result(attempt)
        attempt = tuned
    found = attempt.model.period
    message = f"the modulation repeats every {found:.6g} samples, not every {announced:g}"
    multiple = max(1, round(announced / found))
    slip = attempt.slip(found * multiple / announced - 1)
    if slip > _REFUSED_SLIP:
        raise GpjcError(f"{message}: correct period_samples or the header's ModulationPeriodSamples")
    return _result(attempt, *([f"{message}; the measured period is used"] if slip > _HARMLESS_SLIP else []))


def _result(attempt: _Attempt, *warnings: str) -> FieldFit:
    model, misfit, encoding = attempt.model, attempt.misfit, attempt.source.blocks.encoding
    if misfit.of_signal > _DOUBTFUL:
        warnings += (
            f"the calibrated field leaves {misfit.of_signal:.0%} of the modulated ACS unexplained, so expect "
            "artefacts: the subject may have moved, or the modulation may not repeat exactly",
        )
    # Count time from the first sample, and drop the harmonics that the data did not ask for.
    n_harmonics = max(1, (int(np.flatnonzero(model.harmonics.any(1)).max(initial=0)) + 1) // 2)
    harmonics = model.harmonics[: 2 * n_harmonics + 1].copy()
    turn = np.exp(2j * np.pi * np.arange(1, n_harmonics + 1) * encoding.center_sample / model.period)
    turned = (harmonics[1::2] + 1j * harmonics[2::2]) * turn[:, None]
    harmonics[1::2], harmonics[2::2] = turned.real, turned.imag
    voxels = attempt.source.over_object(model.basis, model.drift) * encoding.matrix[2]
    phases = (misfit.angles * model.period / (2 * np.pi) + encoding.center_sample) % model.period
    order = np.argsort(phases)
    return FieldFit(
        Field(float(model.period), model.basis.tensor(harmonics)),
        model.basis.tensor(model.drift) if voxels > 0.015 else None,
        misfit.of_signal,
        misfit.of_noise,
        phases[order],
        misfit.by_phase[order],
        warnings,
    )
