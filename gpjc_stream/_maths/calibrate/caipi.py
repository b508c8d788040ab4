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
"""Lines of which the ACS leaves less weigh alike."""
_USUAL_SHIFTS = (1 / 2, 1 / 3, 1 / 4)


def measure_caipi(ky: Integers, summed: Complex, apart: Complex, n_y: int) -> tuple[Real, Complex, float]:
    """From ``(line, coil, sample)`` imaging lines, and the ACS's ``(line, band, coil, sample)``.

    Gives each band's shift against the first; the ``(ky,)`` phasors of the first, which blips make periodic
    in a slice off the isocentre; and the share of the measured phases that follows these.
    """
    angles, spreads = _phases(summed, apart)
    first = phasor(angles[0]) / spreads[0]
    relative = phasor(angles[1:] - angles[0]) / (spreads[1:] + spreads[0])
    step = max(1, int(np.gcd.reduce(ky - ky[0])))
    steps, wanted = (ky - ky[0]) // step, (np.arange(n_y) - n_y // 2 - ky[0]) // step
    ramps, fitting = zip(*(_ramp(steps, each) for each in relative), strict=True)
    (common, fitted), whole = _ramp(steps, first), np.abs(first).sum()
    turns = phasor(2 * np.pi * float(common) * wanted)
    if 2 * (period := math.lcm(*(each.denominator for each in ramps))) <= len(ky):
        table = phasor(np.angle(first @ (steps[:, None] % period == np.arange(period))))
        tabled = float(_agreement(table[steps % period].conj(), first))
        if whole - fitted > 4 * (whole - tabled) + 1e-4 * whole:
            turns, fitted = table[wanted % period], tabled
    coherence = (fitted + sum(fitting)) / (whole + np.abs(relative).sum())
    return np.array([0, *ramps], float) / step, turns, coherence


def _phases(summed: Complex, apart: Complex) -> tuple[Real, Real]:
    """``(band, line)``: the phase with which each ACS enters, and what it leaves over what it explains."""
    level = power(apart).mean((0, 1, 2))
    weights = (1 - 0.9 * level.min() / level.clip(1e-300)) ** 2  # against samples of mere noise
    summed, apart = (np.reshape(each * weights, (*each.shape[:-2], -1)) for each in (summed, apart))
    products, pulls = apart.conj() @ apart.swapaxes(1, 2), apart.conj() @ summed[..., None]
    inverse = np.linalg.pinv(products, 1e-10, hermitian=True)
    shares = inverse @ pulls
    left = power(summed - (shares * apart).sum(1)).sum(1)
    spreads = left * np.einsum("lbb->bl", inverse).real / power(shares[..., 0]).T.clip(1e-300)
    # The ACS's noise draws the bands' shares together, unless their sizes are those of the brightest line.
    sizes, traces = np.abs(shares[power(summed).sum(1).argmax()]), np.einsum("lbb->l", products).real
    for _ in range(100):
        shares = sizes * phasor(np.angle(traces[:, None, None] * shares + pulls - products @ shares))
    return np.angle(shares[..., 0]).T, spreads + _WELL_EXPLAINED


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
    to_y = (fourier_matrix(each.k[:, 1], -y).T * np.hanning(len(each.k) + 2)[1:-1] for each in blocks)
    hybrids = (np.tensordot(terms, each.data, 1) for terms, each in zip(to_y, blocks, strict=True))
    profiles = np.array([power(each).sum((1, 2)) for each in hybrids])

    def on_the_edge(shifts: Real) -> float:
        nearness = (2 * ((y + shifts[:, None] + 0.5) % 1) - 1) ** 32
        return float((profiles * nearness).sum(1).max() / profiles.sum(1).max())

    trials = product([stated] if stated else _USUAL_SHIFTS, (1, -1, 1 / step, -1 / step), ranks)
    best = min(((ranks - still) * shift * scale for shift, scale, still in trials), key=on_the_edge)
    bar = on_the_edge(best) if is_sure else 2 * on_the_edge(best) + 0.002
    return np.asarray(best * (on_the_edge(0.0 * ranks) > bar))
