"""Cutting a readout into whole cycles of the modulation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Complex, Encoding, Real
from gpjc_stream._maths.model.given import GivenPsf

_WHOLE = 1e-3
"""A timing error over the whole readout that is too small to matter, in samples."""
_SHORT_GROUP = 16
"""Samples in a group, where cycles differ. Longer groups compress better, but their maps cost more."""


@dataclass(frozen=True)
class Cycles:
    """How readouts are laid out as ``(cycle, instant)``. One cycle of all coils is a patch of the paper.

    period: ADC samples per cycle.
    n_instants: samples kept per cycle. Where it differs from ``period``, readouts are Fourier-resampled.
    n_cycles: cycles that cover the matrix's range of kx; what the readout does not reach is zero.
    n_leading: the empty cycles before the first sample, as in an asymmetric echo.
    centre: the cycle that holds kx = 0.
    repeats: whether every cycle has the same modulation, so that all are one group of the paper. If not,
        a cycle is just a short run of samples, and a group of its own.
    """

    period: float
    n_instants: int
    n_cycles: int
    n_leading: int
    centre: int
    repeats: bool = True

    @classmethod
    def of(cls, encoding: Encoding, period: float | None) -> Cycles:
        """The layout of a scan. Without modulation, a cycle is one sample at the Nyquist rate."""
        length = encoding.oversampling if period is None else period
        if abs(length - round(length)) * encoding.n_samples / length < _WHOLE:
            length = round(length)

        def covering(n_samples: float) -> int:
            return max(0, math.ceil((n_samples - _WHOLE) / length))

        # An echo that is off centre by less than one step of kx does not earn another cycle.
        half = encoding.oversampling * (encoding.matrix[2] / 2 - 1)
        n_leading = covering(half - encoding.center_sample)
        n_cycles = n_leading + covering(max(encoding.n_samples, encoding.center_sample + half))
        n_cycles = max(n_cycles, covering(encoding.oversampling * encoding.matrix[2]))
        centre = n_leading + int(encoding.center_sample // length)
        n_instants = length if length == round(length) else fft.next_fast_len(math.ceil(length))
        return cls(length, 1 if period is None else int(n_instants), n_cycles, n_leading, centre)

    @classmethod
    def under(cls, calibration: SignalModel) -> Cycles:
        """The layout that a calibration's field calls for."""
        encoding, field = calibration.encoding, calibration.field
        if field is None or field.sampled is None:
            return cls.of(encoding, field.period if field else None)
        if isinstance(field, GivenPsf):  # its runs fill the readout, which keeps the grid that of the matrix
            return replace(cls.of(encoding, field.period), repeats=False)
        short = cls.of(encoding, min(_SHORT_GROUP, encoding.n_samples))
        return replace(short, n_cycles=fft.next_fast_len(short.n_cycles), repeats=False)

    @property
    def n_groups(self) -> int:
        return 1 if self.repeats else self.n_cycles

    @property
    def n_folds(self) -> int:
        """The cycles in each group, and so the independent parts of the problem; see `Grid`."""
        return self.n_cycles // self.n_groups

    def times(self) -> Real:
        """``(group, instant)``: when each group's central cycle is sampled, in ADC samples."""
        cycles = np.array([self.centre]) if self.repeats else np.arange(self.n_cycles)
        return (cycles[:, None] - self.n_leading + np.arange(self.n_instants) / self.n_instants) * self.period

    def fold(self, compressed: Complex) -> Complex:
        """``(line, map, cycle)`` to ``(fold, line, group and map)``, by a unitary DFT over equal cycles."""
        n_lines = len(compressed)
        if not self.repeats:
            return np.ascontiguousarray(compressed.swapaxes(1, 2)).reshape(1, n_lines, -1)
        folded, dft = np.empty((self.n_cycles, *compressed.shape[:2]), np.complex64), self.dft()

        def fill(lines: slice) -> None:
            folded[:, lines] = (dft @ compressed[lines].reshape(-1, len(dft)).T).reshape(
                len(dft), -1, folded.shape[2]
            )

        parallel_map(fill, _some_at_a_time(n_lines))
        return folded

    def unfold(self, folded: Complex) -> Complex:
        """The inverse of `fold`."""
        n_lines = folded.shape[1]
        if not self.repeats:
            return np.ascontiguousarray(folded.reshape(n_lines, self.n_cycles, -1).swapaxes(1, 2))
        compressed, inverse = np.empty((*folded.shape[1:], self.n_cycles), np.complex64), self.dft().conj()

        def fill(lines: slice) -> None:
            flat = folded[:, lines].reshape(len(inverse), -1)
            np.matmul(flat.T, inverse, out=compressed[lines].reshape(-1, len(inverse)))

        parallel_map(fill, _some_at_a_time(n_lines))
        return compressed

    def dft(self) -> Complex:
        """``(fold, cycle)``, the matrix of `fold`."""
        n = self.n_cycles
        dft = np.exp(2j * np.pi / n * np.outer(np.arange(n), np.arange(n) - self.centre)) / math.sqrt(n)
        return np.asarray(dft, np.complex64)

    def split(self, data: Complex) -> Complex:
        """``(..., sample)`` to ``(..., cycle, instant)``, keeping the energy of the signal."""
        if self.period != self.n_instants:
            data = _resample(data, self.period / self.n_instants)
        first, total = self.n_leading * self.n_instants, self.n_cycles * self.n_instants
        if data.shape[-1] != total:
            padded = np.zeros((*data.shape[:-1], total), np.complex64)
            padded[..., first : first + data.shape[-1]] = data[..., : total - first]
            data = padded
        return data.reshape(*data.shape[:-1], self.n_cycles, self.n_instants)


def _some_at_a_time(n_lines: int) -> list[slice]:
    return [slice(first, first + 64) for first in range(0, n_lines, 64)]


def _resample(data: Complex, step: float) -> Complex:
    """The band-limited signal every ``step`` samples along the last axis, times ``sqrt(step)``."""
    n_in = data.shape[-1]
    n_out = math.ceil((n_in - _WHOLE) / step)
    n_band = min(n_in, round(n_in / step))
    spectrum, n_negative = fft.fft(data, norm="forward"), n_band // 2
    if abs(n_out * step - n_in) < _WHOLE:
        padded = np.zeros((*data.shape[:-1], n_out), np.complex64)
        padded[..., : n_band - n_negative] = spectrum[..., : n_band - n_negative]
        padded[..., n_out - n_negative :] = spectrum[..., n_in - n_negative :]
        padded *= np.float32(math.sqrt(step))
        return np.asarray(fft.ifft(padded, norm="forward", overwrite_x=True))
    spectrum = spectrum.take(np.arange(n_band) - n_negative, axis=-1) * np.float32(math.sqrt(step))
    return fourier_series(spectrum, step / n_in, n_out)


def fourier_series(spectrum: Complex, step: float, n_out: int) -> Complex:
    """The series of ``(..., frequency)`` terms, with zero at ``n // 2``, at every ``step`` of its period.

    Bluestein's convolution evaluates it at any spacing; SciPy's own works in double precision.
    """

    def chirp(index: Real) -> Complex:
        return np.asarray(np.exp(1j * np.pi * step * index**2), np.complex64)

    n = spectrum.shape[-1]
    frequency, size = np.arange(n, dtype=float) - n // 2, fft.next_fast_len(n + n_out - 1)
    lags = np.arange(-frequency[-1], n_out - frequency[0])
    product = np.zeros((*spectrum.shape[:-1], size), np.complex64)
    np.multiply(spectrum, chirp(frequency), out=product[..., :n])
    product = fft.fft(product, overwrite_x=True)
    product *= fft.fft(chirp(lags).conj(), size)
    convolved = fft.ifft(product, overwrite_x=True)[..., n - 1 : n - 1 + n_out]
    return np.asarray(convolved * chirp(np.arange(n_out, dtype=float)))
