"""Solve the phases' equations together, letting the data choose the harmonics and their degrees."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from gpjc_stream._maths.calibrate.basis import Basis
from gpjc_stream._maths.calibrate.normal_equations import Equations
from gpjc_stream._maths.encoding import Integers, Real

_PENALTY = 7.0  # the fall in chi-square that each weight must earn; chance gives one
_NEGLIGIBLE = 8e-4  # radians, in the root mean square over the object, per weight
_MOST_UNKNOWNS = 1500
_ROUNDING = 1e-6  # of the diagonal: what single-precision sums cannot establish is left at zero
_DRIFT_PRECISION = 0.02**-2  # of a displacement in fields of view


@dataclass(frozen=True, eq=False)
class Solution:
    """The weights that fit best.

    harmonics: ``(waveform, polynomial)`` in radians.
    drift: ``(polynomial,)`` in fractions of the field of view.
    counts: how many polynomials each waveform, and then the drift, uses.
    detuning, detuning_error: the relative change of frequency that the data ask for, and its deviation.
    """

    harmonics: Real
    drift: Real
    counts: Integers
    detuning: float
    detuning_error: float


def solve_jointly(
    equations: Equations,
    basis: Basis,
    waveforms: Real,
    weights: Real,
    drift: Real,
    counts: Integers,
    tune: bool,
) -> Solution:
    """Solve the equations taken at ``(phase, polynomial)`` weights and ``drift``.

    waveforms: ``(waveform, phase)``. counts: where the search for each term's size starts.
    tune: whether the weights are to suit the changed frequency.
    """
    n_phase, n_drift = equations.n_phase, equations.n_drift
    hessian = equations.hessian
    n_phases, size, _ = hessian.shape
    point = np.hstack([weights, np.tile(np.append(drift, 0), (n_phases, 1))])
    target = equations.gradient + np.einsum("pij,pj->pi", hessian, point)
    prior = basis.prior_precision()
    drift_prior = _DRIFT_PRECISION * 4.0 ** basis.degrees[:n_drift]
    prior = np.concatenate([prior[:n_phase], drift_prior, [1.0]])
    # A term is a function of time and a run of unknowns: the waveforms, the drift, the frequency.
    courses = np.vstack([waveforms, np.ones((2, n_phases))])
    runs = [slice(0, n_phase)] * len(waveforms) + [slice(n_phase, size - 1)]
    own = (courses**2 @ hessian.reshape(n_phases, -1)).reshape(-1, size, size)
    priors = prior + _ROUNDING * own.diagonal(0, 1, 2)
    own = [block[run, run] for block, run in zip(own, runs, strict=False)]
    factors = [
        np.linalg.cholesky(block + np.diag(p[run])) for block, p, run in zip(own, priors, runs, strict=False)
    ]
    penalty = _PENALTY + _NEGLIGIBLE**2 * hessian[:, 0, 0].sum()
    sizes = np.array([0] + [basis.count(degree) for degree in range(basis.degree + 1)])

    def solve(counts: Integers) -> tuple[Real, float, float]:
        columns = [run.start + np.arange(n) for run, n in zip(runs, counts, strict=True)] + [
            np.array([size - 1])
        ]
        column = np.concatenate(columns)
        term = np.repeat(np.arange(len(columns)), [len(c) for c in columns])
        matrix = np.diag(priors[term, column])
        for row, rows in enumerate(columns):
            if len(rows):
                part = hessian[:, rows[0] : rows[-1] + 1].reshape(n_phases, -1)
                mixed = ((courses * courses[row]) @ part).reshape(len(courses), len(rows), size)
                matrix[:, term == row] += mixed[term, :, column]
        factor = np.linalg.cholesky(matrix)
        half = _solve_lower(factor, (courses @ target)[term, column])
        detuning, error = half[-1] / factor[-1, -1], 1 / factor[-1, -1]
        half[-1] *= tune
        values = np.zeros((len(courses), size))
        values[term, column] = scipy.linalg.solve_triangular(factor.T, half, check_finite=False)
        return values, detuning, error

    for remaining in reversed(range(10)):
        values, detuning, error = solve(counts)
        left = courses @ (target - np.einsum("pij,pj->pi", hessian, courses.T @ values))
        wanted, gains = counts.copy(), np.zeros(len(counts))
        for term, run in enumerate(runs):
            scores = _solve_lower(factors[term], left[term, run] + own[term] @ values[term, run]) ** 2
            profit = np.append(0, np.cumsum(scores - penalty)) - 2 * penalty * (
                np.arange(len(scores) + 1) > 0
            )
            allowed = sizes[sizes <= len(scores)]
            wanted[term] = allowed[np.argmax(profit[allowed])]
            gains[term] = profit[wanted[term]] - profit[counts[term]]
        # Terms mimic one another while a stronger one is missing, so the strongest enter first.
        wanted = np.where((wanted < counts) | (gains >= 0.03 * gains.max()), wanted, counts)
        while wanted.sum() > _MOST_UNKNOWNS and (wanted > counts).any():
            weakest = np.argmin(np.where(wanted > counts, gains, np.inf))
            wanted[weakest] = counts[weakest]
        if not remaining or np.array_equal(wanted, counts):
            break
        counts = wanted
    return Solution(values[:-2, :n_phase], values[-2, n_phase:-1], counts, float(detuning), float(error))


def _solve_lower(factor: Real, values: Real) -> Real:
    return np.asarray(scipy.linalg.solve_triangular(factor, values, lower=True, check_finite=False))
