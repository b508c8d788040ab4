"""The proximal step of FISTA's penalties in plain NumPy, with any wavelet of PyWavelets."""

from __future__ import annotations

import itertools

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.encoding import Complex, Mask
from gpjc_stream._maths.solvers.padded_image import PaddedImage


class Shrinkage:
    """Shrinks an image's wavelet details and its gradient.

    The wavelet term is the l1 norm of the finest details of the orthonormal transform, averaged over
    all shifts of the image, so it leaves no blocks. Total variation is isotropic, and smoothed below the size
    that one step can remove. The two steps are averaged by weight, which is the exact proximal step of a
    convex penalty slightly below their sum (the proximal average), so FISTA converges.
    """

    def __init__(self, padded_image: PaddedImage, wavelet: str) -> None:
        self._padded_image, self._wavelet = padded_image, wavelet
        self._n_axes = max(1, 3 - padded_image.strides.count(0))

    def apply(self, image: Complex, wavelet_threshold: float, tv_threshold: float) -> None:
        """Shrink a flat image in place. It must be zero outside the object, and is valid only inside it."""
        total = wavelet_threshold + tv_threshold
        if total >= 1e-30:
            self._shrink(image, total, wavelet_threshold / total, tv_threshold / total)

    def descend(self, ahead: Complex, gradient: Complex, step: np.float32) -> None:
        """Replace the gradient by the point that a step against it reaches."""
        gradient[:] = ahead - step * gradient

    def extrapolate(
        self, moved: Complex, support: Mask, image: Complex, ahead: Complex, momentum: np.float32
    ) -> tuple[float, float]:
        """Take ``moved``, within the support, as the image; return the energies of the change and of it."""
        moved *= support
        difference = moved - image
        image[:], ahead[:] = moved, moved + momentum * difference
        return float(np.vdot(difference, difference).real), float(np.vdot(moved, moved).real)

    def _shrink(self, image: Complex, total: float, wavelet_share: float, tv_share: float) -> None:
        import pywt

        view = self._padded_image.crop(image)
        axes = [axis for axis in (-3, -2, -1) if view.shape[axis] > 1]

        def excess(shift: tuple[int, ...]) -> Complex:
            margins = [(0, 0)] * view.ndim
            for axis, by in zip(axes, shift, strict=True):
                margins[axis] = (by, 0)
            bands = pywt.dwtn(np.pad(view, margins), self._wavelet, "zero", axes)
            del bands["a" * len(axes)]
            for band in bands.values():
                band *= total / np.maximum(np.abs(band), total)
            own = tuple(slice(before, before + n) for (before, _), n in zip(margins, view.shape, strict=True))
            return np.asarray(pywt.idwtn(bands, self._wavelet, "zero", axes)[own])

        taken = np.mean(parallel_map(excess, itertools.product((0, 1), repeat=len(axes))), axis=0)
        strides = [stride for stride in self._padded_image.strides if stride]
        steps = np.array([np.roll(image, -stride) - image for stride in strides])
        radius = 4 * self._n_axes * total
        steps *= tv_share * total / np.maximum(np.linalg.norm(steps, axis=0), radius)
        image += sum(step - np.roll(step, stride) for step, stride in zip(steps, strides, strict=True))
        view -= np.float32(wavelet_share) * taken
