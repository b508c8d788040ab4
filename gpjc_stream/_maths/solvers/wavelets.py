"""The proximal step of FISTA's penalties with any wavelet of PyWavelets."""

from __future__ import annotations

import itertools

import numpy as np
import pywt

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._maths.solvers.padded_image import PaddedImage
from gpjc_stream._maths.solvers.shrinkage import Shrinkage


class WaveletShrinkage(Shrinkage):
    """`Shrinkage` with another wavelet in place of Haar's: its finest details, averaged over all shifts."""

    def __init__(self, padded_image: PaddedImage, name: str) -> None:
        super().__init__(padded_image)
        self._wavelet = pywt.Wavelet(name)

    def _shrink(self, image: Complex, total: float, wavelet_share: float, tv_share: float) -> None:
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
        super()._shrink(image, total, 0, tv_share)
        view -= np.float32(wavelet_share) * taken
