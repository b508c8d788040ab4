"""Calibrate the modulation from the two ACS blocks, and say when they do not agree with it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths.calibrate.blocks import check_lines, gather, power, principal_coils
from gpjc_stream._maths.calibrate.coils.maps import standard_rectangle
from gpjc_stream._maths.calibrate.field.aperiodic.fit import HARMLESS, AperiodicFit, fit_aperiodic
from gpjc_stream._maths.calibrate.field.aperiodic.readout_residual import periodic_readout_residual
from gpjc_stream._maths.calibrate.field.periodicity import SHORTEST_PERIOD
from gpjc_stream._maths.calibrate.field.prediction import Blocks
from gpjc_stream._maths.calibrate.field.search import (
    CLEAN,
    HARMLESS_SLIP,
    Attempt,
    search,
    without_modulation,
)
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.calibrate.side_bands import ghosting, looks_modulated
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real

_DOUBTFUL = 0.10  # a residual, as a fraction of the signal
_REFUSED_SLIP = 0.15  # radians at the ends of the readout
_GHOSTS = 0.02  # the least difference in `ghosting` that is not chance
_CLEAR_GHOSTS = 0.3


class NoFitError(GpjcError):
    """No field turns the standard ACS into the modulated one."""


class WrongPeriodError(GpjcError):
    """The modulation repeats, but not at the announced period."""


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
    """

    field: Field | None
    displacement: Real | None
    residual: float
    residual_over_noise: float
    times: Real
    residual_by_time: Real
    warnings: tuple[str, ...]
    source: str = "the modulated ACS"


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
        ghosts = ghosting(blocks)
        if ghosts < -_GHOSTS and looks_modulated(standard, whitener, encoding, modulated):
            raise _swapped()
        plain = without_modulation(blocks)
        if plain.misfit.of_signal < CLEAN and abs(ghosts) < 2 * _GHOSTS:
            return _no_field(plain, standard, whitener)
        if (best := _best_form(blocks, period)) is not None:
            if ghosts < -_GHOSTS:
                raise _swapped()
            if isinstance(best, AperiodicFit):
                return _aperiodic(best)
            return result_of(best) if period is None else _checked(best, period)
        if ghosts < -_CLEAR_GHOSTS:
            raise _swapped()
        if plain.misfit.of_signal < 2 * _DOUBTFUL and abs(ghosts) < 2 * _GHOSTS:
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


def _best_form(blocks: Blocks, period: float | None) -> Attempt | AperiodicFit | None:
    """The periodic fit, unless the cycles differ by enough to harm the image."""
    aperiodic = cache(lambda: fit_aperiodic(blocks, period))
    best = search(
        blocks, period, lambda left: (free := aperiodic()) is not None and free.ends_the_search(left)
    )
    periodic = None if best is None else periodic_readout_residual(best.template, best.model)
    if periodic is not None and periodic.harm < HARMLESS:
        return best
    free = aperiodic()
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
    warnings: tuple[str, ...] = ()
    if misfit.of_signal > _DOUBTFUL:
        warnings = (f"the ACS blocks show no modulation, yet differ by {misfit.of_signal:.0%}",)
    return FieldFit(None, None, misfit.of_signal, misfit.of_noise, np.zeros(0), np.zeros(0), warnings)


def _swapped() -> GpjcError:
    return GpjcError(
        "the ACS blocks are swapped: the standard ACS is the modulated one; "
        "exchange acs_standard and acs_modulated"
    )


def _checked(attempt: Attempt, announced: float) -> FieldFit:
    """The result, unless the data repeat at another period than the announced one."""
    if attempt.model.period == announced:
        return result_of(attempt)
    found = attempt.model.period
    message = f"the modulation repeats every {found:.6g} samples, not every {announced:g}"
    multiple = max(1, round(announced / found))
    slip = attempt.slip(found * multiple / announced - 1)
    if slip > _REFUSED_SLIP:
        raise WrongPeriodError(f"{message}: correct period_samples or the header's ModulationPeriodSamples")
    return result_of(attempt, *([f"{message}; the measured period is used"] if slip > HARMLESS_SLIP else []))


def _doubts(residual: float) -> tuple[str, ...]:
    if residual <= _DOUBTFUL:
        return ()
    return (
        f"the calibrated field leaves {residual:.0%} of the modulated ACS unexplained, so expect "
        "artefacts: the subject may have moved, or the modulation may change from line to line",
    )


def _aperiodic(found: AperiodicFit) -> FieldFit:
    left = found.left
    misfit = left.residual, left.residual_over_noise, left.times.astype(float), left.residual_by_time
    return FieldFit(found.field, None, *misfit, _doubts(left.residual))


def result_of(attempt: Attempt, *warnings: str) -> FieldFit:
    """The periodic field of an attempt."""
    model, misfit, encoding = attempt.model, attempt.misfit, attempt.template.blocks.encoding
    # Count time from the first sample, and drop the harmonics that the data did not ask for.
    n_harmonics = max(1, (int(np.flatnonzero(model.harmonics.any(1)).max(initial=0)) + 1) // 2)
    harmonics = model.harmonics[: 2 * n_harmonics + 1].copy()
    turn = np.exp(2j * np.pi * np.arange(1, n_harmonics + 1) * encoding.center_sample / model.period)
    turned = (harmonics[1::2] + 1j * harmonics[2::2]) * turn[:, None]
    harmonics[1::2], harmonics[2::2] = turned.real, turned.imag
    voxels = attempt.template.over_object(model.basis, model.drift) * encoding.matrix[2]
    times = (misfit.angles * model.period / (2 * np.pi) + encoding.center_sample) % model.period
    order = np.argsort(times)
    return FieldFit(
        Field(float(model.period), model.basis.tensor(harmonics)),
        model.basis.tensor(model.drift) if voxels > 0.015 else None,
        misfit.of_signal,
        misfit.of_noise,
        times[order],
        misfit.by_instant[order],
        warnings + _doubts(misfit.of_signal),
    )
