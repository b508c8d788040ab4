"""Completes the short side of a partial Fourier scan or an asymmetric echo, by POCS.

POCS assumes a smooth image phase and does harm without one. So it is first tried on measured k-space that is
held back, and is used only if it predicts that well.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from gpjc_stream._host.threads import n_threads
from gpjc_stream._maths.model.encoding import Complex, Encoding, Integers, Real

_ITERATIONS = 3
_RAMP = 3
"""Measured k-space gives way to the estimate over this many lines, for the modulation blurs its edge."""
_LEAST_ASYMMETRY = 0.05
"""The share of the matrix that one side must lack, beyond a lattice's step, to be worth completing."""
_HELD_BACK = 0.35
_LEAST_EXPLAINED = 0.5


@dataclass(frozen=True, eq=False)
class _ShortSide:
    """outward: each frequency along ``axis``, positive on the short side. reach: the last one measured."""

    axis: int
    outward: Real
    reach: float


def complete_kspace(image: Complex, k: Integers, encoding: Encoding) -> Complex:
    """The ``(z, y, x)`` image of the lines ``(line, 2)``, with one-sided k-space completed if that works."""
    sides = _short_sides(k, encoding)
    if not sides:
        return image
    axes = [side.axis for side in sides]
    measured = fft.fftn(image, axes=axes, workers=n_threads())
    shorter = [replace(side, reach=side.reach * (1 - _HELD_BACK)) for side in sides]
    held_back = _trust(sides) * (1 - _trust(shorter))
    error = np.linalg.norm(held_back * (_guess(measured, shorter) - measured))
    if not error**2 < (1 - _LEAST_EXPLAINED) * np.linalg.norm(held_back * measured) ** 2:
        return image
    guess = _guess(measured, sides)
    completed = fft.ifftn(guess + _trust(sides) * (measured - guess), axes=axes, workers=n_threads())
    return np.asarray(completed * (image != 0), np.complex64)


def _short_sides(k: Integers, encoding: Encoding) -> list[_ShortSide]:
    samples = encoding.kx(np.array([0.0, encoding.n_samples - 1]))
    sides = []
    for axis, (along, n) in enumerate(zip((*k.T, samples), encoding.matrix, strict=True)):
        low, high = float(along.min()), float(along.max())
        step = 1 if axis == 2 else np.diff(np.unique(along)).min(initial=n)
        short, long = sorted((-low, high))
        if short >= _RAMP and long - short >= step + _LEAST_ASYMMETRY * n:
            outward = fft.fftfreq(n, 1 / n).astype(np.float32) * (1 if high < -low else -1)
            sides.append(_ShortSide(axis, outward.reshape([-1] + [1] * (2 - axis)), short))
    return sides


def _trust(sides: list[_ShortSide]) -> Real:
    """One where k-space is measured and zero where it is not."""
    trust: Real = np.ones(1, np.float32)
    for side in sides:
        trust = trust * np.clip((side.reach + 1 - side.outward) / _RAMP, 0, 1)
    return trust


def _guess(measured: Complex, sides: list[_ShortSide]) -> Complex:
    """The k-space of a real image with the phase of the symmetric centre, fitted to what is measured."""
    options = {"axes": [side.axis for side in sides], "workers": n_threads()}
    centre, trust = measured, _trust(sides)
    for side in sides:
        centre = centre * np.cos(np.pi / 2 * np.clip(side.outward / (side.reach + 1), -1, 1))
    phase = np.exp(1j * np.angle(fft.ifftn(centre, **options)))
    guess: Complex = np.zeros_like(measured)
    for _ in range(_ITERATIONS):
        image = fft.ifftn(guess + trust * (measured - guess), **options)
        guess = fft.fftn((image * phase.conj()).real * phase, **options)
    return guess
