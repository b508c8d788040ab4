"""Coil maps and a PSF that the user gives, voxel by voxel and sample by sample. Neither need be smooth."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Axes, Complex, Encoding, Integers, Mask, Real, grid_axes

_SAME = 1e-3
"""The relative difference up to which two cycles of a PSF are one: a third of any map's error."""
_LONGEST_CYCLE = 32
"""In steps of kx. A longer cycle needs more virtual maps than folding saves."""
_RUN = 40
"""Samples that are transformed together where cycles differ; the length that suits the caches."""
NO_MAPS = CoilMaps(np.zeros(0, np.complex64), np.zeros(0))
"""Stands in until `with_maps`."""


@dataclass(frozen=True, eq=False)
class GivenMaps(CoilMaps):
    """On the image's own grid, and linear in between.

    gain: ``(z, y, x)``, the norm that was divided out of the maps, and so multiplies the unknowns.
    """

    gain: Real

    def at(self, axes: Axes) -> Complex:
        return _between(self.values, axes)

    def support(self, axes: Axes) -> Mask:
        return np.asarray(_between(self.soft_mask, axes) > 0)

    def without_gain(self, image: Complex) -> Complex:
        return np.asarray(image * np.divide(1, self.gain, np.zeros_like(self.gain), where=self.gain > 0))


@dataclass(frozen=True, eq=False)
class GivenPsf(Field):
    """table: ``(sample, z, y)`` over one period, or over the readout if ``sampled``; at most 1 in size."""

    table: Complex = field(kw_only=True)

    @classmethod
    def of(cls, psf: Complex, encoding: Encoding, seen: Mask) -> GivenPsf:
        """From ``(z, y, sample)``.

        It repeats if it does so exactly in the ``(z, y)`` rows that are ``seen``.
        """
        table, n = np.ascontiguousarray(np.moveaxis(psf, -1, 0), np.complex64), psf.shape[-1]
        rows, zero = table[:, seen], np.zeros((1, 1, 1, 1))
        divisors, most = [each for each in range(1, n + 1) if n % each == 0], _SAME * np.linalg.norm(rows)
        for period in divisors[:-1]:
            if encoding.oversampling <= period <= _LONGEST_CYCLE * encoding.oversampling and all(
                np.linalg.norm(cycles - cycles[0]) < most
                for cycles in (rows[: 2 * period].reshape(2, -1), rows.reshape(n // period, -1))
            ):
                return cls(period, zero, table=table[:period].copy())
        run = min(divisors, key=lambda each: abs(math.log(each / _RUN)) + 9 * (each < encoding.oversampling))
        return cls(run, zero, np.zeros((1, n)), table=table)

    def at(self, samples: Real, z: Real, y: Real) -> Complex:
        """``(time, voxel)``, at the nearest voxels to these ``(voxel,)`` positions."""
        n_t, n_z, n_y = self.table.shape
        rows = self.table.reshape(n_t, -1)[np.rint(samples).astype(int) % n_t]
        return np.asarray(rows.take(_nearest(z, n_z) * n_y + _nearest(y, n_y), axis=1))

    def psf(self, samples: Real, axes: Axes) -> Complex:
        z, y, x = axes
        values = self.at(samples, np.repeat(z, len(y)), np.tile(y, len(z))).reshape(-1, len(z), len(y), 1)
        return np.broadcast_to(values, (*values.shape[:3], len(x)))

    def phase(self, samples: Real, axes: Axes) -> Real:
        return -np.angle(self.psf(samples, axes))


def with_maps(model: SignalModel, maps: Complex) -> SignalModel:
    """The model with these ``(set, coil, z, y, x)`` sensitivities of the channels before whitening."""
    margin = model.encoding.matrix[2] // 2 - maps.shape[-1] // 2  # it may model more along x than is imaged
    if extra := model.encoding.matrix[2] - maps.shape[-1]:
        maps = np.pad(maps, [(0, 0)] * 4 + [(margin, extra - margin)])
    sets, gains = [], []
    for each in maps:
        values = np.tensordot(model.whitener.astype(np.complex64), each, 1)
        top = np.abs(values[:, :, ::2].view(np.float32)).max() or 1
        values /= top  # so that squares are in range
        gain = np.sqrt(sum(coil.real**2 + coil.imag**2 for coil in values))
        inside = gain > 1e-6
        values *= np.divide(1, gain, np.zeros_like(gain), where=inside)
        gains.append(gain * inside * top)
        sets.append(MapSet(GivenMaps(values, np.where(inside, 1, -1).astype(np.float32), gains[-1])))
    for gain in gains[1:]:  # the first set's gain scales the image, also where only others see tissue
        np.copyto(gains[0], gain, where=gains[0] == 0)
    if not (sets[0].coils.soft_mask > 0).any():
        raise GpjcError("the first set of coil maps is zero everywhere")
    first, *further = sets if model.displacement is None else (s.displaced(model.displacement) for s in sets)
    return replace(model, coils=first.coils, further=tuple(further))


def with_psf(model: SignalModel, psf: Complex) -> SignalModel:
    """The model with this ``(z, y, sample)`` PSF, scaled to a largest magnitude of 1."""
    if not (top := np.abs(psf).max()):
        raise GpjcError("the PSF is zero everywhere")
    seen = np.asarray(model.support(grid_axes(model.encoding.matrix)).any((0, 3)))
    return replace(model, field=GivenPsf.of(psf / top, model.encoding, seen))


def is_given(model: SignalModel) -> bool:
    """Whether any part is, so that the image must be solved on the matrix itself."""
    return isinstance(model.coils, GivenMaps) or isinstance(model.field, GivenPsf)


def _nearest(at: Real, n: int) -> Integers:
    """A place beyond the field of view takes the value of the one that it wraps onto."""
    return np.asarray(np.rint(at * n + n // 2).astype(int) % n)


def _between(values: NDArray[Any], axes: Axes) -> NDArray[Any]:
    """``(..., z, y, x)`` values at other positions. The axes that shrink most go first."""
    for axis in sorted((-3, -2, -1), key=lambda axis: len(axes[axis]) / values.shape[axis]):
        n = values.shape[axis]
        at = (axes[axis] * n + n // 2).round(4).clip(0, n - 1)
        below, rest = at.astype(int), (at % 1).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
        if rest.any():
            values = values.take(below, axis) * (1 - rest) + values.take(below + 1, axis, mode="clip") * rest
        elif not np.array_equal(below, np.arange(n)):
            values = values.take(below, axis)
    return values
