"""Fit the field to the central imaging lines, from nothing or from the ACS's fit, and judge the result."""

from dataclasses import replace

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.field.basis import PeriodicModel
from gpjc_stream._maths.calibrate.field.fit import FieldFit, NoFitError
from gpjc_stream._maths.calibrate.imaging.central_lattice import CentralLattice
from gpjc_stream._maths.calibrate.imaging.descent import Descent
from gpjc_stream._maths.calibrate.imaging.search import (
    FEW_VOXELS,
    MANY_VOXELS,
    Candidate,
    fresh_start,
    no_weights,
    polish,
    search,
    sketch,
)
from gpjc_stream._maths.calibrate.imaging.systems import Projected
from gpjc_stream._maths.calibrate.period import other_period
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Lines, Real


def fit_on_lines(lines: Lines, plain: SignalModel, period: float | None) -> FieldFit:
    """The field that explains distinct imaging lines, or that they need none.

    plain: the calibration without a field. period: None is estimated. An error is a clause about "them".
    """
    if (central := CentralLattice.of(lines, plain)) is None:
        raise NoFitError("they are not regularly sampled around the centre of k-space")
    if len(central.mixtures) < thresholds.FEWEST_COILS:
        raise NoFitError(f"they cannot give the field with fewer than {thresholds.FEWEST_COILS} coils")
    cycle = 4.0 * round(plain.encoding.oversampling)  # without a field, any length is a period
    still = Candidate.of(central, cycle, no_weights(central, cycle)[:1], FEW_VOXELS)
    best = search(central, period) if still.solved.misfit > 0 else None
    if best is None or best.left > 0.7:
        if still.solved.misfit > thresholds.LINES_CLEAN:
            raise NoFitError("no periodic field explains them")
        return _evidence(still, None)
    if best.solved.misfit > thresholds.LINES_REFUSED or best.stray > thresholds.STRAY_REFUSED:
        share = max(best.solved.misfit, best.stray)
        raise NoFitError(f"the best periodic field leaves {share:.0%} of them unexplained")
    fit = _evidence(best, _field(best))
    if period is None or best.period == period:
        return fit
    return replace(fit, doubts=(*fit.doubts, other_period(best.period, period)))


def fit_as_it_is(lines: Lines, model: SignalModel) -> FieldFit:
    """The model's own field, if it explains distinct imaging lines."""
    if model.field and (central := CentralLattice.of(lines, model)):
        trial = Candidate.of(central, model.field.period, _weights(model.field, central), FEW_VOXELS)
        if trial.solved.misfit < thresholds.LINES_CLEAN:
            return _evidence(trial, model.field)
    raise NoFitError("it does not explain them")


def refine_on_lines(lines: Lines, found: SignalModel, unmoved: SignalModel | None) -> FieldFit | None:
    """A field that explains distinct lines clearly better than that of ``found``, or None.

    unmoved: the same without its displacement, which is right if the phase drifts and wrong if it was the
        subject who moved. The fit keeps it only in the first case, or if this is None.
    """
    central = CentralLattice.of(lines, found)
    if found.field is None or central is None or len(central.mixtures) < thresholds.FEWEST_COILS:
        return None
    period, weights, still = found.field.period, _weights(found.field, central), None
    if unmoved and central.sampled is None:
        sets = zip(unmoved.map_sets, found.map_sets, strict=True)
        maps = (MapSet(CoilMaps(a.coils.values, b.coils.soft_mask), b.beyond) for a, b in sets)
        still = replace(central, maps=tuple(maps))
    drifts = found.displacement is not None
    if not _promises(Candidate.of(central, period, weights, FEW_VOXELS // 3), still if drifts else None):
        return None
    start = Candidate.of(central, period, weights, FEW_VOXELS)
    best, has_moved = sketch(start), False
    # Motion between the blocks leaves errors of every degree, which only a fresh start forgets.
    if still and (drifts or best.solved.misfit > thresholds.LINES_CLEAN):
        fresh = fresh_start(still, period)
        best, has_moved = (fresh, True) if _is_better(fresh, best, 0, 30) else (best, False)
    if not _is_better(best, start, 0.8 * thresholds.WORTH_REFINING, 0):
        return None
    best = polish(best)
    if not _is_better(best, Candidate.of(central, period, weights, MANY_VOXELS), thresholds.WORTH_REFINING):
        return None
    fit = _evidence(best, _field(best, found.field))
    return replace(fit, has_moved=has_moved, displacement=None if has_moved else found.displacement)


def _promises(trial: Candidate, unmoved: CentralLattice | None) -> bool:
    """Whether a step would pay, or the coils where they really are."""
    solved = trial.solved
    if unmoved and _is_better(Candidate.of(unmoved, trial.period, solved.weights, FEW_VOXELS // 3), trial, 0):
        return True
    descent = Descent(solved, trial.central.basis, trial.degrees, solved.weights)
    descent.measure(further=1)
    return descent.widen() > max(0.1 * solved.beyond_noise, thresholds.CLEARLY_BETTER * solved.variance)


def _is_better(
    new: Candidate, old: Candidate, share: float, chance: float = thresholds.CLEARLY_BETTER
) -> bool:
    """Whether a trial removes more than chance would, and ``share`` of what the noise does not explain."""
    systems = replace(old.solved.systems, coils=new.solved.systems.coils)  # the same sets, under one window
    gain = old.solved.left - Projected(systems, new.solved.weights).left
    return gain > share * old.solved.beyond_noise + chance * new.solved.variance


def _evidence(trial: Candidate, field: Field | None) -> FieldFit:
    solved, doubts = trial.solved, []
    if field and (solved.misfit > thresholds.LINES_DOUBTFUL or trial.stray > thresholds.STRAY_DOUBTFUL):
        text = (
            f"the field leaves {max(solved.misfit, trial.stray):.0%} of the imaging lines unexplained, so "
            "expect artefacts: the subject moved or breathed, or the modulation does not repeat exactly"
        )
        doubts.append(Doubt(Code.FIELD, text))
    length = trial.period if trial.central.sampled is None else len(solved.systems.angles)
    times = solved.systems.angles * length / (2 * np.pi) + trial.central.encoding.center_sample
    times = times % length if trial.central.sampled is None else times
    misfit = solved.misfit, solved.variance**0.5, times, solved.misfit_by_instant
    return FieldFit(field, None, *misfit, tuple(doubts))


def _field(trial: Candidate, start: Field | None = None) -> Field:
    """The lines do not show a constant phase. It is zero, or follows the harmonics as in ``start``."""
    central, weights = trial.central, trial.solved.weights
    basis, encoding = central.basis, central.encoding
    if central.sampled is not None:
        times = np.arange(encoding.n_samples) - encoding.center_sample
        used = weights.any(2)
        return Field(
            trial.period,
            basis.tensor(weights[used]),
            central.waveforms(trial.period, len(weights), times)[used],
        )
    constant: Real = np.zeros(weights.shape[2])
    if start is not None:
        constant, before = basis.weights(start.coefficients[0]), _weights(start, central)
        at = central.polynomials(*central.probe)[:, 1:]  # a phase that is the same everywhere says nothing
        shares = np.linalg.lstsq(at @ before[0, :, 1:].T, at @ constant[1:], rcond=0.1)[0]
        constant += shares @ (weights[0] - before[0])
    model = PeriodicModel(basis, trial.period, np.vstack([constant, *weights]), constant, trial.degrees)
    return model.field(encoding.center_sample)


def _weights(field: Field, central: CentralLattice) -> Real:
    """The field as `Projected` takes it."""
    if field.sampled is not None:
        maps = central.basis.weights(field.coefficients) * central.sizes[:, None]
        return np.stack([maps, 0 * maps], 1)
    given = central.basis.weights(field.from_sample(central.encoding.center_sample).coefficients[1:])
    n_harmonics = max(len(no_weights(central, field.period)), (len(given) + 1) // 2)
    return np.pad(given, [(0, 2 * n_harmonics - len(given)), (0, 0)]).reshape(n_harmonics, 2, -1)
