"""Where the object is, from the blurred image of the standard ACS and ESPIRiT's eigenvalues."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.model.encoding import Complex, Mask, Real

_DIM = 0.007  # of the bright parts of the blurred image: below it lies only the blur's tail
_GHOSTS = 0.025  # the most that ghosts may raise that level to
_BRIGHT = 0.15  # above it there is signal, whatever the eigenvalue
_DOUBT = 0.4  # the brightness that a voxel needs for each unit that its eigenvalue lacks of one
_CERTAIN = 0.95  # an eigenvalue
_SHARED = 0.8  # the least eigenvalue of a further set
_FURTHER = 0.02  # and the least of the bright parts that it must hold
_CHANCE = 4  # what noise alone may put into it


@dataclass(frozen=True, eq=False)
class Brightness:
    """The ``(z, y, x)`` norm over coils, and its level in bright tissue, the dimmest tissue and noise."""

    values: Real
    bright: float
    dim: float
    noise: float

    @classmethod
    def of(cls, image: Complex) -> Brightness:
        """From ``(z, y, x, coil)`` images with noise of unit variance."""
        values, noise = np.sqrt(power(image).sum(-1)), float(np.sqrt(image.shape[-1]))
        if values.max() < noise + 5:
            raise GpjcError("the standard ACS holds only noise: no object can be seen in it")
        bright = float(np.quantile(values[values >= 0.1 * values.max()], 0.75))
        # Ghosts spread along the phase-encoding axes, and raise the background beside the object.
        beside = values[..., values.max((0, 1)) > 0.5 * bright]
        ghosts = min(1.7 * float(np.quantile(beside, 0.1)), _GHOSTS * bright)
        return cls(values, bright, max(float(np.hypot(_DIM * bright, noise + 1)), ghosts), noise)

    def candidates(self) -> Mask:
        """The voxels that may hold tissue, and their neighbours."""
        return np.asarray(ndimage.binary_dilation(_filled(self.values > self.dim)))

    def soft_mask(self, eigenvalues: Real) -> Real:
        """As in `CoilMaps`. The dimmer a voxel, the nearer to one its eigenvalue must be."""
        threshold = np.maximum(self.dim, _DOUBT * self.bright * (1 - eigenvalues))
        threshold = threshold.clip(max=max(_BRIGHT * self.bright, self.noise + 4))
        # Blurring halves an object at its edge, which must not cost a dim one its rim.
        around = ndimage.maximum_filter(self.values, 3)
        values = np.where((eigenvalues > _CERTAIN) & (self.values > 0.4 * around), around, self.values)
        soft_mask = np.log(values / threshold + 1e-3).clip(-1, 1)
        filled = _filled(soft_mask > 0)
        soft_mask[ndimage.binary_dilation(filled & (soft_mask <= 0)) & filled] = 1
        return np.asarray(soft_mask, np.float32)

    def further_soft_mask(self, part: Real, eigenvalues: Real) -> Real:
        """The soft mask of a further set of maps, which holds ``part`` of the image's norm."""
        seen = np.log(ndimage.maximum_filter(part, 3) / max(_FURTHER * self.bright, _CHANCE) + 1e-3)
        return np.asarray(np.minimum(seen, 10 * (eigenvalues - _SHARED)).clip(-1, 1), np.float32)


def _filled(mask: Mask) -> Mask:
    """The mask with every hole filled that is enclosed within some plane."""
    for axis in range(3):
        if min(np.delete(mask.shape, axis)) > 1:
            in_plane = ndimage.generate_binary_structure(3, 1)
            np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
            labels, _ = ndimage.label(~mask, in_plane)
            planes = np.moveaxis(labels, axis, 0)
            outside = np.concatenate([planes[:, [0, -1]].ravel(), planes[:, :, [0, -1]].ravel()])
            mask = mask | ~np.isin(labels, outside)
    return mask
