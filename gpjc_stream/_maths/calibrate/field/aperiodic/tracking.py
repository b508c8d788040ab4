"""Follow each map's waveform outwards from the echo, a part of a cycle at a time."""

from __future__ import annotations

import numpy as np
import scipy.fft

from gpjc_stream._maths.calibrate.field.aperiodic.readings import Reader
from gpjc_stream._maths.calibrate.field.aperiodic.smoothing import Smoother
from gpjc_stream._maths.model.encoding import Integers, Real

_KNOTS_PER_CYCLE = 16
_MEMORY = 80  # knots that are smoothed together
_STRIDE = 4  # knots that are predicted at once
_SETTLED = 0.15  # radians; a reading taken this near the result is as good as one taken at it
_MODEL_ERROR = 0.003  # radians


def typical_period(times: Integers, waveforms: Real) -> float:
    """The period, in samples, at the middle of the spectrum of the ``(map, time)`` waveforms' slopes."""
    dense = np.array(
        [np.interp(np.arange(times[0], times[-1] + 1), times, waveform) for waveform in waveforms]
    )
    slopes = np.diff(dense) - np.diff(dense).mean(1, keepdims=True)
    n = 16 * slopes.shape[1]
    share = np.cumsum((np.abs(scipy.fft.rfft(slopes * np.hanning(slopes.shape[1]), n)) ** 2).sum(0))
    return float(n / max(1, np.searchsorted(share, share[-1] / 2)))


def track_waveforms(reader: Reader, period: float, times: Integers, seed: Real) -> Real:
    """The ``(map, sample)`` waveforms, grown from their ``(map, time)`` values around the echo."""
    # What no phase explains, such as pulsation, misleads all the samples of a knot alike.
    error = max(_MODEL_ERROR, reader.read(times[::3], seed[:, ::3]).residual / 2)
    track = _Track(reader, period, len(seed), int(times[-1] - times[0]), error)
    span = np.arange(times[0], times[-1] + 1)
    track.waveforms[:, span] = track.smoother(times, seed, np.full(seed.shape, 0.03**2 + error**2), span, 8)
    index = np.arange(len(track.knots))
    inside = index[(track.knots >= times[0] + track.spacing) & (track.knots <= times[-1] - track.spacing)]
    track.settle(inside, inside, inside)
    powers = track.smoother.powers
    for order, front in ((index[inside[0] :], len(inside)), (index[::-1], len(index) - inside[0])):
        track.smoother.powers = powers.copy()
        for end in range(front, len(order) + _STRIDE, _STRIDE):
            known = order[:end][-_MEMORY:]
            outer = known[-_MEMORY // 2 :]
            track.settle(np.sort(known), np.sort(outer), np.append(outer, order[end:][:_STRIDE]))
    return track.waveforms


class _Track:
    """The waveforms so far, and at evenly spaced knots what the data say of them."""

    def __init__(self, reader: Reader, period: float, n_maps: int, seed_length: int, error: float) -> None:
        self._reader, self._error, n_samples = reader, error, reader.blocks.encoding.n_samples
        self.spacing = spacing = max(1, int(min(period, seed_length) / _KNOTS_PER_CYCLE))
        self.knots = np.arange((spacing - 1) // 2, n_samples - spacing // 2, spacing)
        # In a volume one sample says as much as all of a knot's do in a slice.
        self._offsets = np.zeros(1, int) if reader.blocks.is_volume else np.arange(spacing) - self.knots[0]
        self.waveforms = np.zeros((n_maps, n_samples))
        self.smoother = Smoother(n_maps, period, spacing, seed_length + (_MEMORY + 2 * _STRIDE) * spacing)
        self._values, self._variances, self._read_at = np.full((3, n_maps, len(self.knots)), np.inf)

    def settle(self, known: Integers, outer: Integers, written: Integers) -> None:
        """Smooth the ``known`` knots into the waveforms around the ``written`` ones.

        The ``outer`` knots are read, and again if the waveforms then move away from where they were read.
        """
        first, last = self.knots[[written.min(), written.max()]]
        wanted = np.arange(
            max(0, first - self.spacing), min(self.waveforms.shape[1], last + 2 * self.spacing)
        )
        for attempt in range(4):
            moved = np.linalg.norm(self.waveforms[:, self.knots[outer]] - self._read_at[:, outer], axis=0)
            if len(stale := outer[moved > _SETTLED]):
                self._read(stale)
            elif attempt:
                break
            values, variances = self._values[:, known], self._variances[:, known]
            self.waveforms[:, wanted] = self.smoother(self.knots[known], values, variances, wanted, 1)

    def _read(self, index: Integers) -> None:
        times = (self.knots[index, None] + self._offsets).ravel()
        steps, variances = self._reader.read(times, self.waveforms[:, times]).steps(len(self._offsets))
        self._read_at[:, index] = self.waveforms[:, self.knots[index]]
        self._values[:, index] = self._read_at[:, index] + steps
        # A long step is a rough one.
        self._variances[:, index] = variances + self._error**2 + 0.1 * (steps**2).sum(0) ** 2
