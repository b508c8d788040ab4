"""Splits a readout's path through k-space into an even sweep along one axis and a modulation about it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.pulseq.seq_file import Floats
from gpjc_stream._files.pulseq.trajectory import SAME_K

_REPEATS_WITHIN = 0.003
"""The mean square by which a modulation may differ from itself a period later, as a share of its own."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """One kind of readout.

    axis: the sequence's axis along which it reads.
    step: k from one sample to the next, in cycles per metre.
    wave: ``(axis, sample)``, what is left of the path without the sweep and without its mean.
    """

    axis: int
    step: float
    wave: Floats

    @property
    def waving(self) -> tuple[bool, ...]:
        """Whether each axis is modulated."""
        return tuple((np.ptp(self.wave, axis=1) > 2 * SAME_K).tolist())


def sweep_of(path: Floats) -> Sweep | None:
    """The sweep of an ``(axis, sample)`` path; None if it stays in one place, as a navigator may."""
    if np.ptp(path, axis=1).max() < 4 * SAME_K:
        return None
    times = np.arange(path.shape[1]) - (path.shape[1] - 1) / 2
    path = path - path.mean(axis=1, keepdims=True)
    slopes = path @ times / (times @ times)
    rest = np.ptp(path - np.outer(slopes, times), axis=1)
    axis = int(np.abs(slopes).argmax())
    step = float(slopes[axis])
    if rest[axis] > max(0.2 * abs(step), 2 * SAME_K):
        period = find_period([np.diff(path[axis])[None]])
        if period is None:
            raise GpjcError(
                "it is not Cartesian, for its samples are unevenly spaced along the readout, "
                "as on a spiral or on the gradient's ramps"
            )
        span = period * ((len(times) - 1) // period)
        step = float(np.interp(times[0] + span, times, path[axis]) - path[axis, 0]) / span
    drifts = np.abs(slopes) * len(times) > np.maximum(2 * rest, 4 * SAME_K)
    if np.delete(drifts, axis).any():
        raise GpjcError("it is not Cartesian, for it has readouts that run obliquely to its axes")
    path[axis] -= step * times
    return Sweep(axis, step, path)


def find_period(waves: Sequence[Floats]) -> float | None:
    """The shortest period, in samples, that ``(axis, sample)`` waves share. None unless they repeat."""
    n_samples = min(wave.shape[1] for wave in waves)
    margin = n_samples // 16  # a wave may have to ramp up and down
    rows = np.vstack([wave[:, margin : n_samples - margin] for wave in waves])
    rows, n = rows - rows.mean(axis=1, keepdims=True), rows.shape[1]
    energy = np.concatenate([[0], np.cumsum(np.square(rows).sum(axis=0))])
    if n < 8 or not energy[-1] > 0:
        return None
    lags = np.arange(int(0.7 * n))
    alike = np.fft.irfft(np.square(np.abs(np.fft.rfft(rows, 2 * n))).sum(axis=0))[: len(lags)]
    unlike = (energy[n - lags] + energy[n] - energy[lags] - 2 * alike) / (n - lags) * n / (2 * energy[n])

    before, here, after = unlike[:-2], unlike[1:-1], unlike[2:]
    dips = np.flatnonzero((here < before) & (here <= after) & (np.maximum.accumulate(before) > 0.5))
    slope, bend = (after - before)[dips] / 2, (after + before - 2 * here)[dips]
    depths = here[dips] - slope**2 / (2 * bend)
    repeats = (dips + 1 - slope / bend)[depths < _REPEATS_WITHIN + bend**2]
    if not len(repeats):
        return None
    period = float(repeats[0])
    for lag in repeats[1:].tolist():  # each later repeat gives it more precisely
        period = lag / round(lag / period)
    for whole in (round(period), n_samples / round(n_samples / period)):
        if abs(whole / period - 1) < 3e-4:
            return float(whole)
    return period


def same_wave(one: Floats, other: Floats) -> bool:
    """Whether two ``(sample,)`` waves agree within a few percent, which a calibration cannot resolve."""
    return len(one) == len(other) and bool(np.abs(one - other).max() < 2 * SAME_K + 0.02 * np.ptp(one))
