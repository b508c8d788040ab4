"""The composite encoding vectors E_g[r] of equation 6: what single voxels give in one cycle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Mask, phasor
from gpjc_stream._maths.model.given import GivenPsf


class Voxels(NamedTuple):
    """``(voxel,)`` indices of unknowns: their set of maps, and their place on a grid."""

    map_set: Integers
    z: Integers
    y: Integers
    x: Integers

    @classmethod
    def of(cls, chosen: Mask) -> Voxels:
        """Those of a ``(set, z, y, x)`` mask."""
        return cls(*np.nonzero(chosen))

    def take(self, part: slice | Integers) -> Voxels:
        return Voxels(*(indices[part] for indices in self))


class EncodingVectors:
    """E_g[r] for some voxels, held as two factors: it is the outer product of ``coils`` and ``waves``.

    Each vector is scaled to unit norm over the groups, which is the matrix N of equation 11.

    coils: ``(coil, voxel)``, E_RF of the whitened channels.
    """

    def __init__(self, calibration: SignalModel, cycles: Cycles, axes: Axes, voxels: Voxels) -> None:
        field, times = calibration.field, cycles.times()
        self._given = None
        if isinstance(field, GivenPsf):
            self._given, field = (field, times.ravel(), axes[0][voxels.z], axes[1][voxels.y]), None
        # The readout gradient is one more waveform, whose map is x.
        waveforms = 2 * np.pi * calibration.encoding.kx(times.ravel())[None]
        if field is not None:
            waveforms = np.vstack([waveforms, field.waveforms(times.ravel())])
        self._waveforms, self._n_groups = -waveforms.T.astype(np.float32), len(times)
        self._maps = np.empty((len(waveforms), len(voxels.x)), np.float32)
        self._maps[0] = axes[2][voxels.x]
        self.coils: Complex = np.empty((len(calibration.coils.values), len(voxels.x)), np.complex64)
        for index, map_set in enumerate(calibration.map_sets):
            own = np.flatnonzero(voxels.map_set == index) if calibration.further else slice(None)
            used, flat = _smallest_grid(axes, voxels.take(own))
            if len(flat):
                self.coils[:, own] = map_set.coils.at(used).reshape(len(self.coils), -1).take(flat, axis=1)
            if len(flat) and field is not None:
                maps = field.maps(map_set.places(used))
                self._maps[1:, own] = maps.reshape(len(maps), -1).take(flat, axis=1)
        power = np.einsum("cv,cv->v", self.coils.view(np.float32), self.coils.view(np.float32))
        self.coils *= 1 / np.sqrt(np.maximum(power[::2] + power[1::2], np.float32(1e-12)))

    def waves(self, part: slice | Integers = slice(None)) -> Complex:
        """``(group, instant, voxel)``: E_LG times E_NG, the readout gradient and the modulation."""
        waves = phasor(self._waveforms @ self._maps[:, part])
        if self._given:
            psf, times, z, y = self._given
            waves *= psf.at(times, z[part], y[part])
        waves *= np.float32(len(waves) ** -0.5)
        return waves.reshape(self._n_groups, len(waves) // self._n_groups, -1)


def _smallest_grid(axes: Axes, voxels: Voxels) -> tuple[Axes, Integers]:
    """The positions that the voxels use along each axis, and their flat indices on that grid."""
    used, flat = [], np.zeros(len(voxels.x), np.intp)
    for axis, indices in zip(axes, voxels[1:], strict=True):
        taken = np.bincount(indices, minlength=len(axis)) > 0
        used.append(axis[taken])
        flat = flat * len(used[-1]) + (np.cumsum(taken) - 1)[indices]
    return (used[0], used[1], used[2]), flat
