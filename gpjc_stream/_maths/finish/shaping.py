"""From the encoded matrix to the header's reconSpace. Index ``n // 2`` stays at the image's position."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.model.encoding import Complex, Real, positions
from gpjc_stream._maths.model.separable import along, fourier_weights


@dataclass(frozen=True)
class Frame:
    """The grid on which images are returned. All are ``(z, y, x)``, without readout oversampling.

    flipped: the axes that the encoding runs against, which are mirrored about index ``n // 2``.
    """

    matrix: tuple[int, int, int]
    fov_mm: tuple[float, float, float]
    encoded_fov_mm: tuple[float, float, float]
    flipped: tuple[bool, bool, bool] = (False, False, False)


def to_frame(image: Complex, frame: Frame) -> Complex:
    """Crop oversampling from a ``(z, y, x)`` image and zero-fill its k-space, keeping its intensity."""
    image = _mirrored(image, frame)
    for axis, n in enumerate(image.shape):
        at = _source_indices(frame, axis, n)
        central = np.arange(len(at)) - len(at) // 2 + n // 2
        if len(at) <= n and np.abs(at - central).max() < 0.01:
            image = image.take(central, axis) if len(at) < n else image
            continue
        wanted = (at - n // 2) / n
        weights = fourier_weights(positions(n), wanted, n) / n
        weights[(at < -1) | (at >= n)] = 0
        image = along(weights, image, axis)
    return np.ascontiguousarray(image)


def map_to_frame(values: Real, frame: Frame) -> Real:
    """The same for a map with sharp edges, such as the g-factor, by its nearest voxels."""
    values = _mirrored(values, frame)
    for axis, n in enumerate(values.shape):
        values = values.take(np.rint(_source_indices(frame, axis, n)).astype(int), axis, mode="clip")
    return values


def _mirrored(values: NDArray[Any], frame: Frame) -> NDArray[Any]:
    for axis, n in enumerate(values.shape):
        if frame.flipped[axis]:
            values = values.take((2 * (n // 2) - np.arange(n)) % n, axis)
    return values


def _source_indices(frame: Frame, axis: int, n: int) -> Real:
    """Where the frame's voxels lie among ``n`` that fill the encoded field of view."""
    return positions(frame.matrix[axis]) * (frame.fov_mm[axis] / frame.encoded_fov_mm[axis] * n) + n // 2
