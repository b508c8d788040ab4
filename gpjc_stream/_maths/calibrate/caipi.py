"""Measures the CAIPI phase of simultaneous slices, for headers give neither its sign nor its order.

A shift is in fields of view, and so in cycles of phase for each step of ky.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import product

import numpy as np

from gpjc_stream._maths.calibrate.blocks import fourier_matrix, power
from gpjc_stream._maths.model.encoding import Complex, Integers, Lines, Real, phasor, positions

_N_TRIALS = 1680
"""Of a phase step. Every fraction with a denominator up to `_SIMPLEST` is among them."""
_SIMPLEST = 8
_WELL_EXPLAINED = 0.03
_USUAL_SHIFTS = (1 / 2, 1 / 3, 1 / 4)


def measure_caipi(ky: Integers, summed: Complex, apart: Complex, n_y: int) -> tuple[Real, Complex, float]:
    """From ``(line, value)`` imaging lines, and the same ``(line, band, value)`` of each slice's ACS.

    Gives each band's shift against the first; the ``(ky,)`` phasors of the first, which blips make periodic
    in a slice off the isocentre; and the share of the measured phases that follows these.
    """
    products = apart.conj() @ apart.swapaxes(1, 2)
    inverse = np.linalg.pinv(products, 1e-10, hermitian=True)
    shares = (inverse @ (apart.conj() @ summed[..., None]))[..., 0]
    left = power(summed - np.einsum("lb,lbv->lv", shares, apart)).sum(1, keepdims=True)
    own = power(shares) / np.einsum("lbb->lb", inverse).real.clip(1e-300)
    # Under another contrast, only the lines that the ACS explains well show the phase.
    spreads, angles = (left / (own + 1e-300) + _WELL_EXPLAINED).T, np.angle(shares).T
    first, relative = (
        phasor(angles[0]) / spreads[0],
        phasor(angles[1:] - angles[0]) / (spreads[1:] + spreads[0]),
    )

    step = max(1, int(np.gcd.reduce(ky - ky[0])))
    steps, wanted = (ky - ky[0]) // step, (np.arange(n_y) - n_y // 2 - ky[0]) // step
    ramps, fitting = zip(*(_ramp(steps, each) for each in relative), strict=True)
    (common, fitted), whole = _ramp(steps, first), np.abs(first).sum()
    turns = phasor(2 * np.pi * float(common) * wanted)
    if 2 * (period := math.lcm(*(each.denominator for each in ramps))) <= len(ky):
        table = phasor(np.angle(first @ (steps[:, None] % period == np.arange(period))))
        if (
            whole - fitted
            > 4 * (whole - (tabled := _agreement(table[steps % period].conj(), first))) + 1e-4 * whole
        ):
            turns, fitted = table[wanted % period], float(tabled)
    coherence = (fitted + sum(fitting)) / (whole + np.abs(relative).sum())
    return np.array([0, *ramps], float) / step, turns, coherence


def _agreement(phasors: Complex, values: Complex) -> Real:
    """The sum of ``(line,)`` values under ``(..., line)`` phasors, but for signs that a contrast changes."""
    return np.asarray(np.abs(phasors**2 @ (values * phasor(np.angle(values)))))


def _ramp(steps: Integers, values: Complex) -> tuple[Fraction, float]:
    """The simplest number of cycles a step that fits about as well as any, and its `_agreement`."""
    trials = np.arange(_N_TRIALS) - _N_TRIALS // 2
    phasors, whole = fourier_matrix(trials / _N_TRIALS, steps * 1.0), np.abs(values).sum()
    with_signs = np.abs(phasors @ values)
    sums = _agreement(phasors, values) * (with_signs >= np.roll(with_signs, _N_TRIALS // 2))
    good = np.flatnonzero(sums.max() - sums <= min(whole - sums.max(), 0.1 * sums.max()) + 1e-4 * whole)
    denominators = (_N_TRIALS // np.gcd(trials[good], _N_TRIALS)).clip(max=_SIMPLEST + 1)
    best = good[np.lexsort((-sums[good], denominators))[0]]
    return Fraction(int(trials[best]), _N_TRIALS), float(sums[best])


def shifts_in_acs(blocks: Sequence[Lines], stated: float | None, step: int, is_sure: bool) -> Real:
    """The shifts that the standard ACS of slices, in their order in space, carry themselves.

    They are those which take the tissue off the edge of the field of view.
    stated: the header's shift from band to band, for every ``step`` of ky.
    is_sure: whether the imaging lines show that the ACS has some.
    """
    y, ranks = positions(96), np.arange(len(blocks))
    to_y = [fourier_matrix(each.k[:, 1], -y).T * np.hanning(len(each.k) + 2)[1:-1] for each in blocks]
    profiles = np.array(
        [power(np.tensordot(a, b.data, 1)).sum((1, 2)) for a, b in zip(to_y, blocks, strict=True)]
    )

    def on_the_edge(shifts: Real) -> float:
        nearness = (2 * ((y + shifts[:, None] + 0.5) % 1) - 1) ** 32
        return float((profiles * nearness).sum(1).max() / profiles.sum(1).max())

    trials = product([stated] if stated else _USUAL_SHIFTS, (1, -1, 1 / step, -1 / step), ranks)
    best = min(((ranks - still) * shift * scale for shift, scale, still in trials), key=on_the_edge)
    return np.asarray(best * (is_sure or on_the_edge(0.0 * ranks) > 2 * on_the_edge(best) + 0.002))
