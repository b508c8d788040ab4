"""The flat layout in which FISTA holds an image."""

from __future__ import annotations

import math

import numpy as np

from gpjc_stream._host.threads import n_threads
from gpjc_stream._maths.model.encoding import Complex, Mask
from gpjc_stream._maths.simd import N_LANES


class PaddedImage:
    """A ``(..., z, y, x)`` grid with a margin of zeros, flattened, so that stencils can ignore the edge.

    support: the object's mask in this layout.
    strides: the distance to a voxel's neighbour along z, y and x; zero along an axis of one voxel.
    parts: slices that share the layout among the threads.
    """

    def __init__(self, support: Mask) -> None:
        self._margins = [0] * (support.ndim - 3) + [int(n > 1) for n in support.shape[-3:]]
        padded = np.pad(support, [(margin, margin) for margin in self._margins])
        self._shape = padded.shape
        n_y, n_x = padded.shape[-2:]
        self.strides = self._margins[-3] * n_y * n_x, self._margins[-2] * n_x, self._margins[-1]
        self.support = np.pad(padded.ravel(), (0, sum(self.strides) + 2 * N_LANES))
        length = max(2**16, -(-len(self.support) // n_threads()))
        self.parts = [slice(first, first + length) for first in range(0, len(self.support), length)]

    def blank(self) -> Complex:
        return np.zeros(len(self.support), np.complex64)

    def crop(self, image: Complex) -> Complex:
        """The ``(..., z, y, x)`` view of a flat image."""
        inner = (slice(margin, n - margin) for margin, n in zip(self._margins, self._shape, strict=True))
        return image[: math.prod(self._shape)].reshape(self._shape)[tuple(inner)]
