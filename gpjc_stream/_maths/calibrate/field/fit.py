"""Calibrate the modulation from the two ACS blocks, and say when they do not agree with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths.calibrate.blocks import check_lines, gather, power, principal_coils
from gpjc_stream._maths.calibrate.coils.maps import standard_rectangle
from gpjc_stream._maths.calibrate.field.alignment import align
from gpjc_stream._maths.calibrate.field.aperiodic.fit import AperiodicFit, fit_aperiodic
from gpjc_stream._maths.calibrate.field.aperiodic.readout_residual import periodic_readout_residual
from gpjc_stream._maths.calibrate.field.prediction import Blocks
from gpjc_stream._maths.calibrate.field.search import (
    Attempt,
    continue_from,
    search,
    search_from,
    without_modulation,
)
from gpjc_stream._maths.calibrate.modulation_checks import ghosting, looks_modulated
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.calibrate.period import check_period, other_period
from gpjc_stream._maths.model.calibration import Field, MapSet, stretched
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real
from gpjc_stream._maths.thresholds import (
    CLEAN,
    CLEAR_GHOSTS,
    DOUBTFUL,
    GHOSTS,
    HARMLESS_CYCLES,
    HARMLESS_SLIP,
    MOVED,
    ROUGH,
)


class NoFitError(GpjcError):
    """The lines do not give a field."""


@dataclass(frozen=True, eq=False)
class FieldFit:
    """The calibrated modulation and the evidence for it.

    field: None if the data show no modulation.
    displacement: as in `SignalModel`.
    residual: what the field leaves of the modulated block beyond the noise, as a fraction of the signal.
    residual_over_noise: all that it leaves, as a multiple of the noise.
    times: the samples at which the fit was checked: of one period, or of the readout if there are waveforms.
    residual_by_time: ``residual`` at each of them.
    source: where the field came from.
    map_sets: those of the places that wrap onto each other, if the field has told them apart.
    has_moved: whether the subject has, since the standard ACS.
    is_within: whether it shows that tissue on the edge of the field of view hardly crosses it.
    """

    field: Field | None
    displacement: Real | None
    residual: float
    residual_over_noise: float
    times: Real
    residual_by_time: Real
    doubts: tuple[Doubt, ...]
    source: str = ""
    map_sets: tuple[MapSet, ...] = ()
    has_moved: bool = False
    is_within: bool = False

    def doubts_of(self, code: Code) -> tuple[Doubt, ...]:
        return tuple(doubt for doubt in self.doubts if doubt.code is code)


def fit_field(
    standard: Lines,
    modulated: Lines,
    whitener: Complex,
    encoding: Encoding,
    period: float | None,
    likely: Field | None = None,
    harmless: float = HARMLESS_CYCLES,
) -> FieldFit:
    """The phase that turns the standard ACS into the modulated one. A ``period`` of None is estimated.

    likely: a field that spares the search, if it is near the right one.
    harmless: the harm, as in `ReadoutResidual`, up to which the cycles count as alike.
    """
    check_lines(standard, whitener.shape[1], encoding, "standard ACS")
    check_lines(modulated, whitener.shape[1], encoding, "modulated ACS")
    check_period(period, encoding.n_samples)
    with single_threaded_blas():
        blocks = _blocks(standard, modulated, whitener, encoding)
        near = search_from(blocks, likely) if likely and likely.sampled is None else None
        is_expected = near is not None and near.misfit.of_signal < CLEAN < DOUBTFUL < near.misfit.unmodulated
        ghosts = np.inf if is_expected else ghosting(blocks)
        if ghosts < -GHOSTS and looks_modulated(standard, whitener, encoding, modulated):
            raise _swapped()
        plain = without_modulation(blocks) if abs(ghosts) < 2 * GHOSTS else None
        if plain and plain.misfit.of_signal < CLEAN:
            return _no_field(plain, standard, whitener)
        if best := _best_form(blocks, period, near, harmless):
            if ghosts < -GHOSTS:
                raise _swapped()
            return _aperiodic(best) if isinstance(best, AperiodicFit) else _checked(best, period)
        if ghosts < -CLEAR_GHOSTS:
            raise _swapped()
        if plain and plain.misfit.of_signal < 2 * DOUBTFUL:
            return _no_field(plain, standard, whitener)
    suspicion = (
        "the period was not found (set period_samples)"
        if period is None
        else f"period_samples = {period:g} is wrong"
    )
    raise NoFitError(
        "the calibration does not fit: no field turns the standard ACS into the modulated ACS; "
        f"the blocks show different objects, the ACS is too small for the swing, or {suspicion}"
    )


def fit_near(
    rough: Field | None, standard: Lines, modulated: Lines, whitener: Complex, encoding: Encoding, most: float
) -> FieldFit | None:
    """`fit_field` from a rough periodic field, without any search; None if that leaves more than ``most``."""
    if rough is None or rough.sampled is not None:
        return None
    with single_threaded_blas():
        blocks = _blocks(standard, modulated, whitener, encoding)
        if (near := continue_from(blocks, rough)) is None or near.misfit.of_signal > most:
            return None
        best = _best_form(blocks, None, near) or near
    return replace(_aperiodic(best) if isinstance(best, AperiodicFit) else result_of(best), is_within=True)


def fit_aligned(
    rough: Field, standard: Lines, lines: Lines, whitener: Complex, encoding: Encoding, first_sample: int
) -> tuple[FieldFit | None, Field]:
    """The fit against the standard ACS once that is brought to the lines' pose, if there is one.

    And the rough field with the likeliest constant phase. first_sample: the one that was acquired first.
    """
    with single_threaded_blas():
        try:
            blocks, field = align(_blocks(standard, lines, whitener, encoding), rough, first_sample)
        except GpjcError:  # the lines show no echo within the standard ACS
            return None, rough
        near = continue_from(blocks, field) if blocks and field.sampled is None else None
        best = _best_form(blocks, None, near) if blocks and (near or field.sampled is not None) else None
    if best is None:
        return None, field
    fit = _aperiodic(best) if isinstance(best, AperiodicFit) else result_of(best)
    if rough.sampled is None and isinstance(best, Attempt) and fit.residual < DOUBTFUL:
        assert fit.field is not None
        basis = best.model.basis
        maps = np.vstack([basis.weights(fit.field.coefficients[0]), basis.weights(field.coefficients[1:])])
        field = replace(field, coefficients=basis.tensor(maps))
    return replace(fit, displacement=None), field  # what is left of a drift is the alignment's error


def fit_after_motion(
    fit: FieldFit, standard: Lines, lines: Lines, whitener: Complex, encoding: Encoding, first_sample: int = 0
) -> FieldFit | None:
    """If a fit is rough because the subject has moved between the blocks, a better one."""
    if fit.field is None or fit.residual < ROUGH:
        return None
    moved, _ = fit_aligned(fit.field, standard, lines, whitener, encoding, first_sample)
    if moved is None or moved.residual >= MOVED * fit.residual:
        return None
    kept = fit.doubts_of(Code.PERIOD)
    return replace(moved, doubts=kept + moved.doubts, has_moved=True, is_within=fit.is_within)


def _best_form(
    blocks: Blocks, period: float | None, best: Attempt | None, harmless: float = HARMLESS_CYCLES
) -> Attempt | AperiodicFit | None:
    """The periodic fit, unless the cycles differ by enough to harm the image. best: spares its search."""
    aperiodic = cache(lambda: fit_aperiodic(blocks, period))
    best = best or search(
        blocks, period, lambda left: (free := aperiodic()) is not None and free.ends_the_search(left)
    )
    if best is None:
        return free if (free := aperiodic()) is not None and free.beats(None) else None
    periodic = periodic_readout_residual(best.template, best.model)
    if periodic.harm < harmless:
        return best
    free = aperiodic() if aperiodic.cache_info().currsize else None
    if not (free and free.beats(periodic)) and best.misfit.of_signal < 2 * DOUBTFUL:
        free = fit_aperiodic(blocks, period, best.model)
    return free if free is not None and free.beats(periodic) else best


def _blocks(standard: Lines, modulated: Lines, whitener: Complex, encoding: Encoding) -> Blocks:
    is_volume = min(encoding.matrix[:2]) > 1
    kz, ky = standard_rectangle(standard, encoding, 28 if is_volume else 72)
    mixtures, powers = principal_coils(standard, whitener, encoding)
    n_coils = min(4 if is_volume else 8, int((powers > 1e-6 * powers[0]).sum()))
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


def _no_field(plain: Attempt, standard: Lines, whitener: Complex) -> FieldFit:
    encoding = plain.template.blocks.encoding
    if looks_modulated(standard, whitener, encoding):
        raise GpjcError("both ACS blocks are modulated: the standard ACS needs the modulation switched off")
    misfit = plain.misfit
    text = f"the ACS blocks show no modulation, yet differ by {misfit.of_signal:.0%}"
    doubts = (Doubt(Code.FIELD, text),) * (misfit.of_signal > DOUBTFUL)
    return FieldFit(None, None, misfit.of_signal, misfit.of_noise, np.zeros(0), np.zeros(0), doubts)


def _swapped() -> GpjcError:
    return GpjcError(
        "the ACS blocks are swapped: the standard ACS is the modulated one; "
        "exchange acs_standard and acs_modulated"
    )


def _checked(attempt: Attempt, announced: float | None) -> FieldFit:
    """The result, with a doubt if the data repeat at another period than the announced one."""
    fit, found = result_of(attempt), attempt.model.period
    if announced and attempt.slip(found * max(1, round(announced / found)) / announced - 1) > HARMLESS_SLIP:
        return replace(fit, doubts=(other_period(found, announced), *fit.doubts))
    return fit


def _doubts(residual: float) -> tuple[Doubt, ...]:
    text = (
        f"the calibrated field leaves {residual:.0%} of the modulated ACS unexplained, so expect "
        "artefacts: the subject may have moved or breathed, or the modulation may change from line to line"
    )
    return (Doubt(Code.FIELD, text),) * (residual > DOUBTFUL)


def _aperiodic(found: AperiodicFit) -> FieldFit:
    left = found.left
    misfit = left.residual, left.residual_over_noise, left.times.astype(float), left.residual_by_time
    return FieldFit(found.field, found.displacement, *misfit, _doubts(left.residual))


def result_of(attempt: Attempt) -> FieldFit:
    """The periodic field of an attempt."""
    model, misfit, encoding = attempt.model, attempt.misfit, attempt.template.blocks.encoding
    times = (misfit.angles * model.period / (2 * np.pi) + encoding.center_sample) % model.period
    order = np.argsort(times)
    return FieldFit(
        model.field(encoding.center_sample),
        attempt.template.displacement(model),
        misfit.of_signal,
        misfit.of_noise,
        times[order],
        misfit.by_instant[order],
        _doubts(misfit.of_signal),
    )


def rescale_field(fit: FieldFit, ratios: Real) -> FieldFit:
    """The fit in the positions of a field of view that is ``(z, y)`` times its own."""
    field = fit.field and replace(fit.field, coefficients=stretched(fit.field.coefficients, ratios))
    drift = None if fit.displacement is None else stretched(fit.displacement, ratios)
    return replace(fit, field=field, displacement=drift, map_sets=fit.map_sets * bool((ratios == 1).all()))
