"""Solve the instants' equations together, letting the data choose the harmonics and their degrees."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from gpjc_stream._maths.calibrate.field.basis import Basis, PeriodicModel
from gpjc_stream._maths.calibrate.field.normal_equations import Equations
from gpjc_stream._maths.model.encoding import Integers, Mask, Real

_PENALTY = 7.0  # the fall in chi-square that each weight must earn; chance gives one
_NEGLIGIBLE = 8e-4  # radians, in the root mean square over the object, per weight
_SCATTER = 0.06  # times the root of the prediction's noise: about what a weight gains by scattering it
_MOST_UNKNOWNS = 1500
_ROUNDING = 1e-6  # of the diagonal: what single-precision sums cannot establish is left at zero
_DRIFT_PRECISION = 0.02**-2  # of a displacement in fields of view


class _System:
    """The equations in terms, each a function of time and a run of unknowns: waveforms, drift, frequency."""

    def __init__(self, equations: Equations, basis: Basis, waveforms: Real, point: Real) -> None:
        self.hessian = hessian = equations.hessian
        n_instants, size, _ = hessian.shape
        self.target = equations.gradient + (hessian @ point[..., None])[..., 0]
        self.terms = np.vstack([waveforms, np.ones((2, n_instants))])
        self.runs = [slice(0, equations.n_phase)] * len(waveforms) + [slice(equations.n_phase, size - 1)]
        self.own = (self.terms**2 @ hessian.reshape(n_instants, -1)).reshape(-1, size, size)
        drift_prior = _DRIFT_PRECISION * 4.0 ** basis.degrees[: equations.n_drift]
        prior = np.concatenate([basis.prior_precision()[: equations.n_phase], drift_prior, [1.0]])
        self.priors = prior + _ROUNDING * self.own.diagonal(0, 1, 2)
        blocks = zip(self.own, self.priors, self.runs, strict=False)
        self.factors = [np.linalg.cholesky((own + np.diag(p))[run, run]) for own, p, run in blocks]

    def restricted(self, counts: Integers) -> tuple[Real, Real, Integers, Integers]:
        """The matrix and right side for ``counts`` unknowns of each term; their terms and columns."""
        terms, (n_instants, size, _) = self.terms, self.hessian.shape
        columns = [run.start + np.arange(n) for run, n in zip(self.runs, counts, strict=True)]
        column = np.concatenate([*columns, [size - 1]])
        term = np.repeat(np.arange(len(terms)), [*counts, 1])
        matrix = np.diag(self.priors[term, column])
        for row in np.unique(term):
            rows = column[term == row]
            part = self.hessian[:, rows[0] : rows[-1] + 1].reshape(n_instants, -1)
            mixed = ((terms * terms[row]) @ part).reshape(len(terms), len(rows), size)
            matrix[term == row] += mixed[term, :, column].T
        return matrix, (terms @ self.target)[term, column], term, column

    def scores(self, values: Real) -> Iterator[Real]:
        """For each term, the fall in chi-square from each polynomial while the others keep ``values``."""
        left = self.terms @ (self.target - (self.hessian @ (self.terms.T @ values)[..., None])[..., 0])
        for at, (run, factor) in enumerate(zip(self.runs, self.factors, strict=True)):
            yield _solve_lower(factor, left[at, run] + self.own[at, run, run] @ values[at, run]) ** 2


def solve_jointly(
    equations: Equations, model: PeriodicModel, waveforms: Real, point: Real, tune: bool
) -> PeriodicModel:
    """Solve the equations taken at the ``(instant, unknown)`` point, for ``(waveform, instant)`` terms.

    The search for each term's size starts at the model's. tune: whether to suit the changed frequency.
    """
    basis, counts, n_phase = model.basis, model.counts, equations.n_phase
    system = _System(equations, basis, waveforms, point)
    negligible = _NEGLIGIBLE**2 * equations.hessian[:, 0, 0].sum()
    penalty = _PENALTY + negligible + _SCATTER * np.sqrt(equations.prediction_noise)
    sizes = np.array([0] + [basis.count(degree) for degree in range(basis.degree + 1)])
    harmonic = np.append((np.arange(len(waveforms)) + 1) // 2, 0)
    # Where part of the period has no signal any harmonic can fit the rest, so low ones get the first chance.
    for highest in ([] if counts.any() else [1, 3]) + [np.inf] * 10:
        matrix, right, term, column = system.restricted(counts)
        estimate, covariance, kept = _pruned(matrix, right, term, sizes, penalty)
        used = np.bincount(term[kept])[:-1]
        detuning, error = estimate[-1], np.sqrt(covariance[-1, -1])
        values = np.zeros_like(system.priors)
        values[term[kept], column[kept]] = estimate - (not tune) * covariance[-1] * detuning / error**2
        profits = [_profit(scores, penalty) for scores in system.scores(values)]
        counts = _grown(used, profits, sizes, harmonic <= highest)
        if (counts == used).all() and highest == np.inf:
            break
    harmonics, drift = values[:-2, :n_phase], values[-2, n_phase:-1]
    return PeriodicModel(basis, model.period, harmonics, drift, used, float(detuning), float(error))


def _grown(counts: Integers, profits: list[Real], sizes: Integers, eligible: Mask) -> Integers:
    """The counts after the terms that gain most have taken more polynomials."""
    wanted, gains = counts.copy(), np.zeros(len(counts))
    for index in np.flatnonzero(eligible):
        profit = profits[index]
        allowed = sizes[(sizes >= counts[index]) & (sizes < len(profit))]
        wanted[index] = allowed[np.argmax(profit[allowed])]
        gains[index] = profit[wanted[index]] - profit[counts[index]]
    # Terms mimic one another while a stronger one is missing, so the strongest enter first.
    order = np.argsort(-gains)
    affordable = counts.sum() + np.cumsum((wanted - counts)[order]) <= _MOST_UNKNOWNS
    return np.where(affordable[np.argsort(order)] & (gains > 0.01 * gains.max()), wanted, counts)


def _profit(scores: Real, penalty: float) -> Real:
    """A term's gain with none, one, two... polynomials, each lowering chi-square by its score."""
    return np.append(0, np.cumsum(scores - penalty) - 2 * penalty)


def _pruned(
    matrix: Real, right: Real, term: Integers, sizes: Integers, penalty: float
) -> tuple[Real, Real, Integers]:
    """Solve, then drop the highest degrees of terms while the others can stand in for them.

    Returns the estimate, its covariance, and which unknowns they hold. The last unknown always stays.
    """
    inverse = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
    covariance = inverse.T @ inverse
    estimate, kept = covariance @ right, np.arange(len(right))
    while True:
        best, dropped = 0.0, kept[:0]
        for index in np.unique(term[kept[:-1]]):
            # From the highest degree down, so that the factor's first rows need none of the others.
            own = np.flatnonzero(term[kept] == index)[::-1]
            block = covariance[own[-1] : own[0] + 1, own[-1] : own[0] + 1][::-1, ::-1]
            profit = _profit(_solve_lower(np.linalg.cholesky(block), estimate[own])[::-1] ** 2, penalty)
            allowed = sizes[sizes <= len(own)]
            count = allowed[np.argmax(profit[allowed])]
            if profit[count] - profit[-1] > best:
                best, dropped = profit[count] - profit[-1], own[: len(own) - count]
        if not len(dropped):
            return estimate, covariance, kept
        rest = np.delete(np.arange(len(kept)), dropped)
        factor = np.linalg.cholesky(covariance[np.ix_(dropped, dropped)])
        coupling = _solve_lower(factor, covariance[np.ix_(dropped, rest)])
        estimate = estimate[rest] - coupling.T @ _solve_lower(factor, estimate[dropped])
        covariance, kept = covariance[np.ix_(rest, rest)] - coupling.T @ coupling, kept[rest]


def _solve_lower(factor: Real, values: Real) -> Real:
    return np.asarray(scipy.linalg.lapack.dtrtrs(factor.T, values, trans=1)[0]) if len(values) else values
