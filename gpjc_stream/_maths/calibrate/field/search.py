"""Find a model that fits the two blocks, spending more effort only while none does."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._maths.calibrate.field.basis import Basis, PeriodicModel
from gpjc_stream._maths.calibrate.field.initial_guess import with_uniform_phase
from gpjc_stream._maths.calibrate.field.misfit import Misfit, measure_misfit
from gpjc_stream._maths.calibrate.field.periodicity import candidate_periods
from gpjc_stream._maths.calibrate.field.prediction import Blocks, Template, make_template, spread_angles
from gpjc_stream._maths.calibrate.field.refine import DRIFT_DEGREE, fit_model, refine
from gpjc_stream._maths.calibrate.period import simple_periods
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.thresholds import CLEAN, HARMLESS_SLIP, REFUSED, SATISFYING


@dataclass(frozen=True, eq=False)
class Attempt:
    """A model, fitted at ``n_instants`` of the period, and its misfit at the instants between them."""

    template: Template
    model: PeriodicModel
    misfit: Misfit
    n_instants: int

    @property
    def fits(self) -> bool:
        return self.misfit.of_signal < min(REFUSED, 0.6 * self.misfit.unmodulated)

    def slip(self, detuning: float) -> float:
        """The phase error at the far end of the readout, in radians, from a relative error in frequency."""
        encoding = self.template.blocks.encoding
        longest = max(encoding.center_sample, encoding.n_samples - encoding.center_sample)
        rates = self.model.rates(spread_angles(self.model.period, self.n_instants))
        radians = 2 * np.pi * longest / self.model.period
        return abs(detuning) * radians * self.template.over_object(self.model.basis, rates)


def without_modulation(blocks: Blocks) -> Attempt:
    """How well the blocks agree as they are."""
    template = make_template(blocks, 16)
    # Any period does for choosing samples; this one is unlikely to keep step with a real one.
    period = 2 * round(2 * blocks.encoding.oversampling) + 5
    model = PeriodicModel(Basis(0, (0, 0)), period, np.zeros((1, 1)), np.zeros(1), np.zeros(2, int))
    return Attempt(template, model, measure_misfit(template, model, spread_angles(period, 5)), 5)


def search(
    blocks: Blocks, period: float | None, futile: Callable[[float], bool] = lambda _: False
) -> Attempt | None:
    """The best fit, at the announced ``period`` if one fits there; None if nothing fits.

    futile: asked with the residual of a poor fit, whether no period can do better.
    """
    best = None
    # Most scans fit at once. The slow search is for when they do not, and no other period does either.
    for thorough in (False, True):
        if period is not None:
            best = _better(best, _attempt(blocks, period, False, thorough, futile))
        if period is None or (best is None and not futile(_residual(best))):
            best = _better(best, _estimate_period(blocks, period, thorough, futile))
        if _residual(best) < SATISFYING or futile(_residual(best)):
            break
    if best is None or period is None:
        return best
    multiple = best.model.period / period
    if not thorough and multiple > 1.5 and abs(multiple / round(multiple) - 1) < 0.002:
        # A multiple of a period fits as well as the period, whose quick fit may just have been unlucky.
        best = _better(_better(None, _attempt(blocks, period, False, True, futile)), best) or best
    return _tuned(best) if best.model.period == period else best


def continue_from(blocks: Blocks, field: Field) -> Attempt | None:
    """The nearest fit to a periodic field, without any search; None if that does not fit."""
    basis, (few, many) = blocks.basis(), blocks.instant_counts
    n_instants = few if len(field.coefficients) <= few else many
    n_waveforms = 2 * ((len(spread_angles(field.period, n_instants)) - 1) // 2) + 1
    drift = np.zeros(basis.count(DRIFT_DEGREE))
    model = PeriodicModel.of(field, blocks.encoding.center_sample, basis, n_waveforms, drift)
    template = make_template(blocks, _reach(blocks, field.period))
    try:
        attempt = _refined(template, with_uniform_phase(template, model, n_instants), n_instants, False)
    except np.linalg.LinAlgError:
        return None
    return _tuned(attempt) if attempt.fits else None


def search_from(blocks: Blocks, likely: Field) -> Attempt | None:
    """`continue_from`, and a quick search at that period if a poor fit has strayed to a false minimum.

    None if the fit ends far from its start, which was then another modulation.
    """
    if (near := continue_from(blocks, likely)) is None:
        return None
    times, centre = np.arange(likely.period) + blocks.encoding.center_sample, blocks.encoding.center_sample
    start, end = (each.phase(times, near.template.axes) for each in (likely, near.model.field(centre)))
    start, end = (each - each.mean((1, 2, 3), keepdims=True) for each in (start, end))
    if (moved := (end - start).std(0).mean() / (end.std(0).mean() + 1e-9)) > 0.3:
        return None
    if near.misfit.of_signal < SATISFYING or moved < 0.1:
        return near
    return _better(near, _attempt(blocks, near.model.period, False, False, lambda _: True))


def _reach(blocks: Blocks, period: float) -> float:
    kx_per_cycle = period / blocks.encoding.oversampling
    return max(16, 2 * kx_per_cycle) if blocks.is_volume else max(24, 2.5 * kx_per_cycle)


def _residual(attempt: Attempt | None) -> float:
    return 1.0 if attempt is None else attempt.misfit.of_signal


def _tuned(attempt: Attempt) -> Attempt:
    """The attempt at the period that the data ask for, if that clearly differs from its own."""
    model = attempt.model
    if abs(model.detuning) < 6 * model.detuning_error or attempt.slip(model.detuning) < HARMLESS_SLIP:
        return attempt
    tuned = refit(attempt, model.period / (1 + model.detuning), tune=True)
    return tuned if tuned.misfit.of_noise < attempt.misfit.of_noise else attempt


def _better(best: Attempt | None, other: Attempt | None) -> Attempt | None:
    """The later attempt if it fits, and clearly better than the earlier."""
    if other is None or not other.fits:
        return best
    return other if best is None or other.misfit.of_signal < 0.8 * best.misfit.of_signal else best


def _attempt(
    blocks: Blocks, period: float, tune: bool, thorough: bool, futile: Callable[[float], bool]
) -> Attempt | None:
    """Fit a few instants, check on those between, and use many if the waveform has more to it."""
    template = make_template(blocks, _reach(blocks, period) * (1.5 if tune or thorough else 1))
    best: Attempt | None = None
    for n_instants in blocks.instant_counts:
        try:
            model = fit_model(template, period, n_instants, tune, thorough)
        except np.linalg.LinAlgError:  # only a fit that has already run away is this ill-conditioned
            break
        if model is None:
            break
        between = measure_misfit(template, model, spread_angles(model.period, n_instants, 0.5))
        attempt = Attempt(template, model, between, n_instants)
        if attempt.fits and (best is None or between.of_noise < 1.02 * best.misfit.of_noise):
            best = attempt
        if len(between.angles) >= period or not _has_more_harmonics(template, model, between, n_instants):
            break
        if _residual(best) >= SATISFYING and futile(_residual(best)):
            break
    return best


def _has_more_harmonics(template: Template, model: PeriodicModel, between: Misfit, n_instants: int) -> bool:
    """Whether the highest harmonics are still strong, or the fit is worse between instants than at them."""
    if between.of_signal < REFUSED and template.over_object(model.basis, model.harmonics[-4:]) > 0.01:
        return True
    if between.of_signal < CLEAN:
        return False
    fitted = measure_misfit(template, model, spread_angles(model.period, n_instants)).of_signal
    return bool(fitted < REFUSED and between.of_signal > np.hypot(1.3 * fitted, CLEAN))


def refit(attempt: Attempt, period: float, tune: bool) -> Attempt:
    """The attempt continued from a slightly different period."""
    return _refined(attempt.template, replace(attempt.model, period=period), attempt.n_instants, tune)


def _refined(template: Template, model: PeriodicModel, n_instants: int, tune: bool) -> Attempt:
    model = refine(template, model, n_instants, tune)
    between = measure_misfit(template, model, spread_angles(model.period, n_instants, 0.5))
    return Attempt(template, model, between, n_instants)


def _estimate_period(
    blocks: Blocks, announced: float | None, thorough: bool, futile: Callable[[float], bool]
) -> Attempt | None:
    """The fit at the period that the data show, or None if there is none."""
    best = None
    periods = candidate_periods(blocks)
    if thorough:
        periods = [period for period in periods[:1] if abs(period / (announced or np.inf) - 1) > 0.002]
    for period in periods:
        best = _better(best, _attempt(blocks, period, True, thorough, futile))
        # Other periods are worth trying only after a poor fit.
        if _residual(best) < SATISFYING:
            break
        if futile(_residual(best)):
            return best
    if best is None:
        return None
    # A multiple of the period fits as well, but with only every so many harmonics.
    if (repeats := math.gcd(*((np.flatnonzero(best.model.harmonics.any(1)) + 1) // 2).tolist())) > 1:
        shorter = _attempt(blocks, best.model.period / repeats, True, thorough, futile)
        best = _better(_better(None, shorter), best) or best
    found, n_samples = best.model.period, blocks.encoding.n_samples
    for simple in simple_periods(found, n_samples):
        detuning = found / simple - 1
        if best.slip(detuning) < 0.01 or abs(detuning) < 4 * best.model.detuning_error:
            return refit(best, simple, tune=False)
    return best
