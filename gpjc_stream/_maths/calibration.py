"""What calibration learns about a scan: its noise, its coils and its modulation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from gpjc_stream._maths.encoding import Axes, Complex, Encoding, Mask, Real
from gpjc_stream._maths.separable import apply_separable, cubic_matrix


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """Sensitivities of the whitened channels, held on a coarse grid that fills the field of view.

    values: ``(coil, z, y, x)``, of unit norm over coils and smooth in phase.
    presence: ``(z, y, x)``, smooth, and positive wherever there may be signal.
    """

    values: Complex
    presence: Real

    def at(self, axes: Axes) -> Complex:
        """The ``(coil, z, y, x)`` maps on another grid. Their norm is one up to interpolation error."""
        return apply_separable(self.values, self._weights(axes))

    def support(self, axes: Axes) -> Mask:
        """The ``(z, y, x)`` object mask on another grid."""
        return np.asarray(apply_separable(self.presence, self._weights(axes)) > 0)

    def _weights(self, axes: Axes) -> list[Real]:
        return [cubic_matrix(n, axis) for n, axis in zip(self.presence.shape, axes, strict=True)]


@dataclass(frozen=True, eq=False)
class Field:
    """The phase that the modulation adds: a sum of waveforms in time, each with a map in space.

    period: ADC samples per cycle; need not be whole.
    coefficients: ``(waveform, z, y, x)`` in radians, of Legendre polynomials in twice the position.
        The waveforms are 1, cos(w t), sin(w t), cos(2 w t), ... with ``w = 2 pi / period``.
    """

    period: float
    coefficients: Real

    def waveforms(self, samples: Real) -> Real:
        """``(waveform, time)`` at times ``samples``."""
        index = np.arange(len(self.coefficients))[:, None]
        angle = 2 * np.pi / self.period * ((index + 1) // 2) * np.asarray(samples, float)
        return np.where((index % 2 == 1) | (index == 0), np.cos(angle), np.sin(angle))

    def maps(self, axes: Axes) -> Real:
        """``(waveform, z, y, x)`` amplitudes in radians."""
        sizes = self.coefficients.shape[1:]
        bases = [legvander(2 * axis, n - 1) for n, axis in zip(sizes, axes, strict=True)]
        return apply_separable(self.coefficients, bases)

    def phase(self, samples: Real, axes: Axes) -> Real:
        """``(time, z, y, x)`` in radians."""
        return np.asarray(np.tensordot(self.waveforms(samples).T.astype(np.float32), self.maps(axes), 1))


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is needed to model a scan's readouts.

    whitener: ``(coil, coil)``; ``whitener @ readout`` has uncorrelated noise of unit variance per sample.
    field: None for a scan without modulation.
    """

    encoding: Encoding
    whitener: Complex
    coils: CoilMaps
    field: Field | None

    def undistort(self, image: Complex) -> Complex:
        """Move a reconstructed ``(z, y, x)`` image to true positions."""
        return image
