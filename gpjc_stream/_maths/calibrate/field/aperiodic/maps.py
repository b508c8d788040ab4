"""Find the few maps of which the phase is a mixture, from single samples around the echo."""

from __future__ import annotations

import numpy as np

from gpjc_stream._maths.calibrate.field.basis import Basis, PeriodicModel
from gpjc_stream._maths.calibrate.field.initial_guess import follow
from gpjc_stream._maths.calibrate.field.misfit import residual_of
from gpjc_stream._maths.calibrate.field.normal_equations import Equations, compare, linearise
from gpjc_stream._maths.calibrate.field.order_selection import solve_jointly
from gpjc_stream._maths.calibrate.field.prediction import Template, single_samples
from gpjc_stream._maths.model.encoding import Integers, Real

_MOST_MAPS = 10
_PENALTY = 3.0
_ALTERNATIONS = 5
_FAINT = 0.01  # radians
_SETTLED = 0.03
_HOPELESS = 0.25  # a residual, as a fraction of the signal


def find_maps(template: Template, basis: Basis, spacing: int) -> tuple[Real, Integers, Real] | None:
    """The ``(map, polynomial)`` maps, some times, and the ``(map, time)`` waveforms; None if nothing fits."""
    encoding = template.blocks.encoding
    reach = template.reach * encoding.oversampling
    first, last = np.clip(encoding.center_sample + np.array([-reach, reach]), 0, encoding.n_samples - 1)
    found = follow(template, np.arange(round(first), round(last) + 1), spacing, basis)
    if found is None:
        return None
    times, weights = found
    samples, size = single_samples(template, times), weights.shape[1]
    # Faint maps may be the single fits' errors, which would confirm themselves: they enter last.
    for faint in (0.2, 0.1, 0.03, *[_FAINT] * 4):
        weights = np.pad(weights, [(0, 0), (0, max(0, size - weights.shape[1]))])[:, :size]
        comparison = compare(template, samples, basis, weights)
        # What no phase explains, such as motion, would pay for maps that are not there.
        left = residual_of(template, samples, comparison)
        if left > _HOPELESS and faint < 0.1:
            return None
        equations = linearise(template, samples, comparison, basis, weights, np.zeros_like(weights), -1)
        waveforms, maps = _factorise(equations, basis, weights, max(faint, left / 2))
        if not len(maps):
            return None
        change, weights = waveforms.T @ maps - weights, waveforms.T @ maps
        used = int(np.flatnonzero(maps.any(0)).max())
        size = basis.count(basis.degrees[used] + 2) if faint < 0.2 else size
        if faint == _FAINT and template.over_object(basis, change) < max(_SETTLED, left / 2):
            break
    waveforms, maps = template.principal(basis, waveforms, maps)
    return maps, times, waveforms


def _factorise(equations: Equations, basis: Basis, weights: Real, faint: float) -> tuple[Real, Real]:
    """The ``(map, time)`` waveforms and their maps that best solve the equations taken at ``weights``.

    One sample leaves much of its phase open, so a map enters only if all samples together pay for it.
    """
    n_times, size = weights.shape
    hessian, prior = equations.hessian[:, :size, :size], basis.prior_precision()[:size]
    target = equations.gradient[:, :size] + (hessian @ weights[..., None])[..., 0]
    strength = hessian[:, :1, :1] + 1e-9
    seen = (hessian / strength).mean(0)
    damped = np.linalg.inv(hessian + np.diag(prior) + (1 + 1e-4 * strength) * np.eye(size))
    price = _PENALTY * (n_times + size) + faint**2 * strength.sum()
    waveforms: Real = np.zeros((0, n_times))
    fitted, gained = np.zeros_like(weights), 0.0
    while len(waveforms) < _MOST_MAPS:
        left = (damped @ (target[..., None] - hessian @ fitted[..., None]))[..., 0]
        more = np.vstack([waveforms, np.linalg.eigh(left @ seen @ left.T)[1][:, -1]])
        more, maps = _alternate(hessian, target, prior, more)
        fitted = more.T @ maps
        gain = float((fitted * (2 * target - (hessian @ fitted[..., None])[..., 0])).sum())
        if len(waveforms) and gain - gained < price:
            break
        waveforms, gained = more, gain
    model = PeriodicModel(basis, 0, weights[:0], np.zeros(0), np.append(np.full(len(waveforms), size), 0))
    model = solve_jointly(equations, model, waveforms, np.pad(weights, [(0, 0), (0, 1)]), tune=False)
    return waveforms[model.counts[:-1] > 0], model.harmonics[model.counts[:-1] > 0]


def _alternate(hessian: Real, target: Real, prior: Real, waveforms: Real) -> tuple[Real, Real]:
    """Solve for the maps and for the waveforms in turn. The waveforms come back orthogonal, of unit size."""
    n_times, size = target.shape
    rank = len(waveforms)
    for remaining in range(_ALTERNATIONS, -1, -1):
        waveforms = np.linalg.qr(waveforms.T)[0].T * np.sqrt(n_times)
        blocks = (waveforms[:, None] * waveforms).reshape(-1, n_times) @ hessian.reshape(n_times, -1)
        matrix = blocks.reshape(rank, rank, size, size).swapaxes(1, 2).reshape(rank * size, -1)
        matrix += np.diag(np.tile(prior, rank) + 1e-6 * matrix.diagonal())
        maps = np.linalg.solve(matrix, (waveforms @ target).ravel()).reshape(rank, size)
        if remaining:
            # A sample that says little keeps the values it has.
            right = target @ maps.T + waveforms.T
            waveforms = np.linalg.solve(maps @ hessian @ maps.T + np.eye(rank), right[..., None])[..., 0].T
    return waveforms, maps
