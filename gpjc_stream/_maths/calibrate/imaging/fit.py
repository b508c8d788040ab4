"""Fit the field to the central imaging lines, from nothing or from the ACS's fit, and judge the result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.calibrate.imaging.central_lattice import CentralLattice
from gpjc_stream._maths.calibrate.imaging.descent import Descent
from gpjc_stream._maths.calibrate.imaging.search import (
    FEW_VOXELS,
    MANY_VOXELS,
    Candidate,
    no_weights,
    polish,
    search,
)
from gpjc_stream._maths.calibrate.imaging.systems import Projected
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Lines, Real

FROM_LINES = "the imaging lines"
_REFINED = "the modulated ACS, refined on the imaging lines"

# Fractions of the signal, beyond which a fit is doubtful and refused.
_MISFIT = 0.12, 0.25
_STRAY = 0.04, 0.08
_PLAIN = 0.04
_FEWEST_COILS = 3  # with fewer, wrong fields explain the lines as well as the right one
_CLEARLY = 100  # variances of the residual


class NoFieldError(GpjcError):
    """The imaging lines do not give the field. The message is a clause about "them" that says why."""


def fit_on_lines(lines: Lines, plain: SignalModel, period: float | None) -> FieldFit:
    """The field that explains distinct imaging lines, or that they need none.

    plain: the calibration without a field. period: None is estimated.
    """
    with single_threaded_blas():
        if (central := CentralLattice.of(lines, plain)) is None:
            raise NoFieldError("they are not regularly sampled around the centre of k-space")
        if len(central.mixtures) < _FEWEST_COILS:
            raise NoFieldError(f"they cannot give the field with fewer than {_FEWEST_COILS} coils")
        cycle = 4.0 * round(plain.encoding.oversampling)  # without a field, any length is a period
        still = Candidate.of(central, cycle, no_weights(central, cycle)[:1], FEW_VOXELS)
        best = search(central, period) if still.solved.misfit > 0 else None
        if best is None or best.left > 0.7:
            if still.solved.misfit > _PLAIN:
                raise NoFieldError("no periodic field explains them")
            return _evidence(still, None)
        if best.solved.misfit > _MISFIT[1] or best.stray > _STRAY[1]:
            share = max(best.solved.misfit, best.stray)
            raise NoFieldError(f"the best periodic field leaves {share:.0%} of them unexplained")
        fit = _evidence(best, _field(best))
    if period is None or best.period == period:
        return fit
    message = f"the modulation repeats every {best.period:.6g} samples, not every {period:g}"
    return replace(fit, warnings=(*fit.warnings, f"{message}; the measured period is used"))


def can_refine(found: SignalModel) -> bool:
    """Whether `refine_on_lines` can model this calibration."""
    return found.field is not None and found.field.sampled is None


def refine_on_lines(lines: Lines, found: SignalModel, maps: CoilMaps | None) -> FieldFit | None:
    """A field that explains distinct imaging lines clearly better than the ACS's, or None.

    maps: the coils where they really are. A displacement has moved those of ``found``, rightly if the phase
        drifts, and wrongly if it was the subject who moved. The fit keeps it only in the first case.
        None keeps the displacement and the steady phase, which other states of the scan rely on.
    """
    with single_threaded_blas():
        if (
            found.field is None
            or not can_refine(found)
            or (central := CentralLattice.of(lines, found)) is None
        ):
            return None
        if len(central.mixtures) < _FEWEST_COILS:
            return None
        period, weights = found.field.period, _weights(found.field, central)
        unmoved = (
            replace(central, maps=(MapSet(CoilMaps(maps.values, found.coils.soft_mask)),)) if maps else None
        )
        displacement = found.displacement
        if not _promises(
            Candidate.of(central, period, weights, FEW_VOXELS // 3), None if displacement is None else unmoved
        ):
            return None
        start = Candidate.of(central, period, weights, MANY_VOXELS)
        best = polish(start)
        field = _field(best, found.field)
        # Motion between the blocks leaves errors of every degree, which only a fresh start forgets.
        if unmoved and (displacement is not None or best.solved.misfit > _PLAIN):
            fresh = search(unmoved, period, trusted=True)
            if fresh is not None and _is_better(fresh, best, 0):
                best, field, displacement = fresh, _field(fresh), None
        if not _is_better(best, start, 0.2):
            return None
        return replace(_evidence(best, field), displacement=displacement, source=_REFINED)


def _promises(trial: Candidate, unmoved: CentralLattice | None) -> bool:
    """Whether a step would pay, or the coils where they really are."""
    solved = trial.solved
    if unmoved and _is_better(Candidate.of(unmoved, trial.period, solved.weights, FEW_VOXELS // 3), trial, 0):
        return True
    descent = Descent(solved, trial.central.basis, trial.degrees, solved.weights)
    descent.measure(further=1)
    return descent.widen() > max(0.1 * solved.beyond_noise, _CLEARLY * solved.variance)


def _is_better(new: Candidate, old: Candidate, share: float) -> bool:
    """Whether a trial removes more than chance would, and ``share`` of what the noise does not explain."""
    systems = replace(old.solved.systems, coils=new.solved.systems.coils)  # the same sets, under one window
    gain = old.solved.left - Projected(systems, new.solved.weights).left
    return gain > share * old.solved.beyond_noise + _CLEARLY * new.solved.variance


def _evidence(trial: Candidate, field: Field | None) -> FieldFit:
    solved, warnings = trial.solved, []
    if field is not None and (solved.misfit > _MISFIT[0] or trial.stray > _STRAY[0]):
        warnings.append(
            f"the field leaves {max(solved.misfit, trial.stray):.0%} of the imaging lines unexplained, so "
            "expect artefacts: the subject may have moved, or the modulation may not repeat exactly"
        )
    times = solved.systems.angles * trial.period / (2 * np.pi) + trial.central.encoding.center_sample
    by_time = solved.misfit_by_instant
    return FieldFit(
        field,
        None,
        solved.misfit,
        solved.variance**0.5,
        times % trial.period,
        by_time,
        tuple(warnings),
        FROM_LINES,
    )


def _turns(n_harmonics: int, period: float, central: CentralLattice) -> Real:
    """``(harmonic, 2, 2)`` rotations of cosine and sine, from time since the echo to time since the start."""
    angles = 2 * np.pi * np.arange(1, n_harmonics + 1) * central.encoding.center_sample / period
    return np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)


def _field(trial: Candidate, start: Field | None = None) -> Field:
    """A steady phase looks like the image's own. It is that of ``start``, or makes the phase begin at 0."""
    weights = trial.solved.weights
    weights = weights[: 1 + np.flatnonzero(weights.any((1, 2))).max(initial=0)]
    turned = _turns(len(weights), trial.period, trial.central) @ weights
    steady = -turned[:, 0].sum(0) if start is None else _in_basis(start, trial.central)[0]
    return Field(float(trial.period), trial.central.basis.tensor(np.vstack([steady, *turned])))


def _in_basis(field: Field, central: CentralLattice) -> Real:
    """``(waveform, polynomial)``."""
    room = [(0, 0), *((0, central.basis.degree + 1),) * 3]
    return np.asarray(np.pad(field.coefficients, room)[(slice(None), *central.basis.orders.T)])


def _weights(field: Field, central: CentralLattice) -> Real:
    """The field as `Projected` takes it."""
    given = _in_basis(field, central)[1:]
    n_harmonics = max(len(no_weights(central, field.period)), (len(given) + 1) // 2)
    weights = np.pad(given, [(0, 2 * n_harmonics - len(given)), (0, 0)]).reshape(n_harmonics, 2, -1)
    return np.asarray(_turns(n_harmonics, field.period, central).swapaxes(1, 2) @ weights)
