"""What calibration learns about a scan: its noise, its coils and its modulation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from gpjc_stream._maths.model.encoding import (
    Axes,
    Complex,
    Encoding,
    Mask,
    Real,
    grid_axes,
    phasor,
    positions,
)
from gpjc_stream._maths.model.separable import along, apply_separable, cubic_matrix, fourier_weights


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """Sensitivities of the whitened channels, held on a coarse grid that fills the field of view.

    values: ``(coil, z, y, x)``, of unit norm over coils and smooth in phase.
    soft_mask: ``(z, y, x)``, smooth, and positive wherever there may be signal.
    """

    values: Complex
    soft_mask: Real

    def at(self, axes: Axes) -> Complex:
        """The ``(coil, z, y, x)`` maps on another grid. Their norm is one up to interpolation error."""
        return apply_separable(self.values, self._weights(axes))

    def support(self, axes: Axes) -> Mask:
        """The ``(z, y, x)`` object mask on another grid."""
        return np.asarray(apply_separable(self.soft_mask, self._weights(axes)) > 0)

    def without_gain(self, image: Complex) -> Complex:
        """A ``(z, y, x)`` image of the unknowns on the matrix, as the user's own maps would give it."""
        return image

    def _weights(self, axes: Axes) -> list[Real]:
        return [cubic_matrix(n, axis) for n, axis in zip(self.soft_mask.shape, axes, strict=True)]


@dataclass(frozen=True, eq=False)
class MapSet:
    """One unknown for each voxel where ``coils.soft_mask`` is positive.

    beyond: whether its tissue lies one field of view away along z and along y, and wraps into the voxel.
    """

    coils: CoilMaps
    beyond: tuple[bool, bool] = (False, False)

    def places(self, axes: Axes) -> Axes:
        """Where the tissue that appears at ``axes`` really is, and so which field it feels."""
        z, y = (at - np.where(at < 0, -1, 1) * far for at, far in zip(axes[:2], self.beyond, strict=True))
        return z, y, axes[2]

    def displaced(self, displacement: Real) -> MapSet:
        """The maps where a drift, as in `SignalModel`, puts their signal."""
        maps, shape = self.coils, self.coils.soft_mask.shape
        shift = -polynomial(displacement, self.places(grid_axes(shape))) * shape[2]
        moved = sample_along_x(maps.values, shift[None]), sample_along_x(maps.soft_mask, shift)
        return MapSet(replace(maps, values=moved[0], soft_mask=moved[1]), self.beyond)


@dataclass(frozen=True, eq=False)
class Field:
    """The phase that the modulation adds, k_m of equation 3: waveforms in time, each with a map in space.

    period: ADC samples per cycle; need not be whole. With ``sampled`` waveforms it is only the typical one.
    coefficients: ``(waveform, z, y, x)`` in radians, of Legendre polynomials in twice the position.
        The waveforms are 1, cos(w t), sin(w t), cos(2 w t), ... with ``w = 2 pi / period``.
    sampled: for a modulation that does not repeat, the ``(waveform, sample)`` waveforms themselves, at
        every sample of the readout.
    """

    period: float
    coefficients: Real
    sampled: Real | None = None

    def waveforms(self, samples: Real) -> Real:
        """``(waveform, time)`` at times ``samples``."""
        if self.sampled is not None:
            return np.array([np.interp(samples, np.arange(len(row)), row) for row in self.sampled])
        index = np.arange(len(self.coefficients))[:, None]
        angle = 2 * np.pi / self.period * ((index + 1) // 2) * np.asarray(samples, float)
        return np.asarray(np.where((index % 2 == 1) | (index == 0), np.cos(angle), np.sin(angle)))

    def from_sample(self, sample: float) -> Field:
        """A periodic field with time counted from this sample."""
        coefficients = self.coefficients.copy()
        angles = 2 * np.pi / self.period * sample * np.arange(1, len(coefficients) // 2 + 1)
        turned = (coefficients[1::2] + 1j * coefficients[2::2]) * np.exp(-1j * angles)[:, None, None, None]
        coefficients[1::2], coefficients[2::2] = turned.real, turned.imag
        return Field(self.period, coefficients)

    def maps(self, axes: Axes) -> Real:
        """``(waveform, z, y, x)`` amplitudes in radians."""
        return polynomial(self.coefficients, axes)

    def phase(self, samples: Real, axes: Axes) -> Real:
        """``(time, z, y, x)`` in radians."""
        return np.asarray(np.tensordot(self.waveforms(samples).T.astype(np.float32), self.maps(axes), 1))

    def psf(self, samples: Real, axes: Axes) -> Complex:
        """``(time, z, y, x)``: what the modulation multiplies the signal by."""
        return phasor(-self.phase(samples, axes))


@dataclass(frozen=True, eq=False)
class Band:
    """One of the slices that are excited together. Its signal gains ``shift`` cycles for each step of ky."""

    model: SignalModel
    shift: float = 0.0

    def places(self, axes: Axes) -> Axes:
        """Where the tissue that appears at ``axes`` lies in the slice."""
        return (axes[0], (axes[1] + self.shift + 0.5) % 1 - 0.5, axes[2]) if self.shift else axes

    def restored(self, image: Complex) -> Complex:
        """A ``(z, y, x)`` image without the shift."""
        if not self.shift:
            return image
        y, inside = positions(image.shape[1]), self.model.support(grid_axes(image.shape)).any(0)
        return np.asarray(along(fourier_weights(y, y - self.shift, len(y)) / len(y), image, 1) * inside)


@dataclass(frozen=True, eq=False)
class SignalModel:
    """All that is needed to model a scan's readouts.

    whitener: ``(coil, coil)``; ``whitener @ readout`` has uncorrelated noise of unit variance per sample.
    field: None for a scan without modulation.
    displacement: None unless the phase drifts along the readout. A drift moves the signal along x, so
        ``coils`` and ``field`` then describe displaced positions. It holds ``(z, y, x)`` Legendre
        coefficients of how far the signal at each such position has moved, in fractions of the field of view.
    further: the sets of maps after ``coils``, for tissue beyond the field of view.
    bands: simultaneous slices, whose sets these are in turn; see `together`.
    """

    encoding: Encoding
    whitener: Complex
    coils: CoilMaps
    field: Field | None
    displacement: Real | None = None
    further: tuple[MapSet, ...] = ()
    bands: tuple[Band, ...] = ()

    @property
    def map_sets(self) -> tuple[MapSet, ...]:
        """Every set of maps, the ordinary one first."""
        return MapSet(self.coils), *self.further

    def by_band(self, values: NDArray[Any]) -> Iterator[tuple[Band, NDArray[Any]]]:
        """Each slice, or the only one, with its part of ``(set, ...)`` values."""
        bands = self.bands or (Band(self),)
        ends = np.cumsum([len(each.model.map_sets) for each in bands])
        return zip(bands, np.split(values, ends[:-1]), strict=True)

    def support(self, axes: Axes) -> Mask:
        """The ``(set, z, y, x)`` voxels that have an unknown: the paper's region of interest."""
        return np.stack([each.coils.support(axes) for each in self.map_sets])

    def combine(
        self, image: Complex, axes: Axes, resample: Callable[[Complex], Complex] = lambda image: image
    ) -> Complex:
        """``(set, z, y, x)`` unknowns as the one ``(z, y, x)`` image that a full scan would show.

        Its magnitude is the norm over the coils of what all sets give; its phase is that along the first.
        resample: applied to each coil's image. Their norm has cusps and its phase jumps, so it would ring.
        """
        if not self.further:
            return resample(image[0])

        # A further set is worked on only in the planes and rows that it touches.
        boxes: list[Any] = [(slice(None),) * 3]
        boxes += [
            np.ix_(*(np.flatnonzero(each.any(others)) for others in ((1, 2), (0, 2), (0, 1))))
            for each in image[1:] != 0
        ]
        first, *further = (
            (
                each.coils,
                tuple(axis[at].ravel() for axis, at in zip(axes, box, strict=True)),
                box,
                values[box],
            )
            for each, box, values in zip(self.map_sets, boxes, image, strict=True)
        )
        parts = [first, *(part for part in further if part[3].size)]

        def maps(coil: int) -> list[Complex]:
            return [replace(coils, values=coils.values[coil]).at(places) for coils, places, *_ in parts]

        coils, norms = range(len(self.coils.values)), [np.float32(1e-12)] * len(parts)
        for each in map(maps, coils):
            norms = [norm + np.abs(values) ** 2 for norm, values in zip(norms, each, strict=True)]
        scaled = [part[3] / np.sqrt(norm) for part, norm in zip(parts, norms, strict=True)]
        along_first, squares = np.zeros_like(image[0]), np.zeros((1, 1, 1), np.float32)
        for each in map(maps, coils):
            seen = each[0] * scaled[0]
            for index in range(1, len(parts)):
                seen[parts[index][2]] += each[index] * scaled[index]
            along_first += each[0].conj() * seen
            squares = squares + np.abs(resample(seen)) ** 2
        return np.asarray(np.sqrt(squares) * phasor(np.angle(resample(along_first))))

    def undistort(self, image: Complex) -> Complex:
        """Move a reconstructed ``(z, y, x)`` image that fills the field of view to true positions."""
        if self.displacement is None:
            return image
        moved = polynomial(self.displacement, grid_axes(image.shape)) * image.shape[-1]
        shift = moved
        for _ in range(3):
            shift = sample_along_x(moved, shift)
        planes = [move_signal(plane, by) for plane, by in zip(image, shift, strict=True)]
        return np.stack(planes)


def polynomial(coefficients: Real, axes: Axes) -> Real:
    """``(..., z, y, x)`` values of a Legendre series in twice the position."""
    sizes = coefficients.shape[-3:]
    return apply_separable(coefficients, [legendre(axis, n) for n, axis in zip(sizes, axes, strict=True)])


def stretched(series: Real, ratios: Iterable[float]) -> Real:
    """From the ``(..., z, y, x)`` Legendre series of f(z, y, x) to that of f(ratio z, ratio y, x)."""
    for axis, ratio in zip((-3, -2), ratios, strict=True):
        nodes = np.cos(np.pi * (np.arange(n := series.shape[axis]) + 0.5) / n)
        change = np.linalg.solve(legvander(nodes, n - 1), legvander(ratio * nodes, n - 1))
        series = series if ratio == 1 else np.moveaxis(np.tensordot(change, series, (1, axis)), 0, axis)
    return series


def legendre(axis: Real, count: int) -> Real:
    """``(position, count)``, read-only: the first Legendre polynomials in twice the position."""
    return _legendre(np.asarray(axis, float).tobytes(), int(count))


@lru_cache(maxsize=128)
def _legendre(axis: bytes, count: int) -> Real:
    values = np.ascontiguousarray(legvander(2 * np.frombuffer(axis), count - 1), np.float32)
    values.flags.writeable = False
    return values


def sample_along_x(values: NDArray[Any], shift: Real, step: int = 1) -> NDArray[Any]:
    """Smooth ``values`` at every ``step``-th x plus ``shift`` voxels, by cubic interpolation."""
    n = values.shape[-1]
    at = np.clip(np.arange(0, n, step, dtype=np.float32) + shift, -1, n)
    first = np.clip(np.floor(at) - 1, 0, max(n - 4, 0))
    index, nodes = first.astype(np.intp), range(min(n, 4))
    out = np.zeros((*values.shape[:-1], at.shape[-1]), values.dtype)
    for node in nodes:
        weight = np.prod([(at - first - other) / (node - other) for other in nodes if other != node], axis=0)
        out += np.take_along_axis(values, index + node, -1) * weight
    return out


def move_signal(image: Complex, shift: Real) -> Complex:
    """The band-limited ``(..., x)`` image at x plus ``shift`` voxels, conserving its signal."""
    n, finer = image.shape[-1], 4
    spectrum = scipy.fft.fft(image, norm="forward")
    padded = np.zeros((*image.shape[:-1], finer * n), spectrum.dtype)
    padded[..., np.arange(n) - n // 2] = scipy.fft.fftshift(spectrum, -1)
    moved = sample_along_x(scipy.fft.ifft(padded, norm="forward"), finer * shift, finer)
    return np.asarray(moved * (1 + np.gradient(shift, axis=-1)), image.dtype)
