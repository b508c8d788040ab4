"""The proximal step of FISTA's two penalties, in one pass over blocks of 2 x 2 x 2 voxels."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpjc_stream._host.threads import n_threads, parallel_map
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask
from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.simd.jit import kernel, part
from gpjc_stream._maths.simd.lanes import clip, load_run, power, store_run
from gpjc_stream._maths.solvers.padded_image import PaddedImage
from gpjc_stream._maths.solvers.shrinkage import Shrinkage


class HaarShrinkage(Shrinkage):
    """The same with Haar's wavelet, compiled."""

    def __init__(self, padded_image: PaddedImage) -> None:
        super().__init__(padded_image, "haar")
        self._near, self._far = padded_image.blank(), padded_image.blank()

        # Only runs of blocks that touch the object are visited.
        touching = padded_image.support
        for stride in padded_image.strides:
            touching = touching | np.roll(touching, -stride)
        runs = np.flatnonzero(touching[: len(touching) // N_LANES * N_LANES].reshape(-1, N_LANES).any(axis=1))
        runs *= N_LANES
        # A run writes up to one stride ahead, so neighbouring stretches take turns.
        length = max(sum(padded_image.strides) + N_LANES, 2**15, len(touching) // (4 * n_threads()))
        stretches = np.split(runs, np.searchsorted(runs, np.arange(length, len(touching), length)))
        self._turns = stretches[::2], stretches[1::2]

    def descend(self, ahead: Complex, gradient: Complex, step: np.float32) -> None:
        _descend(ahead, gradient, step)

    def extrapolate(
        self, moved: Complex, support: Mask, image: Complex, ahead: Complex, momentum: np.float32
    ) -> tuple[float, float]:
        return _extrapolate(moved, support, image, ahead, momentum)

    def _shrink(self, image: Complex, total: float, wavelet_share: float, tv_share: float) -> None:
        stride_z, stride_y, stride_x = self._padded_image.strides
        # The kernel's sums and differences of 8 voxels are unscaled, and count a slice's voxels twice.
        haar = np.float32(total * 8 / 2 ** (self._n_axes / 2)), np.float32(wavelet_share / 64)
        tv = np.float32(total * 4 * self._n_axes), np.float32(tv_share / (4 * self._n_axes))

        def gather(runs: Integers) -> None:
            _gather_excess(image, runs, stride_z, stride_y, stride_x, *haar, *tv, self._near, self._far)

        def subtract(stretch: slice) -> None:
            _subtract(image[stride_x:][stretch], self._near[stride_x:][stretch], self._far[stretch])

        for turn in self._turns:
            parallel_map(gather, turn)
        parallel_map(subtract, self._padded_image.parts)


@kernel
def _gather_excess(
    image: Complex,
    runs: Integers,
    stride_z: int,
    stride_y: int,
    stride_x: int,
    haar_radius: np.float32,
    haar_share: np.float32,
    tv_radius: np.float32,
    tv_share: np.float32,
    near: Complex,
    far: Complex,
) -> None:
    """Sum what shrinking takes from each voxel of the blocks whose first corners are ``runs``.

    A block's far side along x goes to ``far``, one voxel early, because overlapping writes stall.
    """
    for first in runs:
        at_y, at_z, at_zy = first + stride_y, first + stride_z, first + stride_z + stride_y
        a, b, c, d = (
            load_run(image, first),
            load_run(image, at_y),
            load_run(image, at_z),
            load_run(image, at_zy),
        )
        e, f = load_run(image, first + stride_x), load_run(image, at_y + stride_x)
        g, h = load_run(image, at_z + stride_x), load_run(image, at_zy + stride_x)
        along_y, along_z, along_x = b - a, c - a, e - a
        steepness = power(along_y) + power(along_z) + power(along_x)

        a, b, c, d, e, f, g, h = _hadamard(a, b, c, d, e, f, g, h)
        b, c, d = _clipped(b, haar_radius), _clipped(c, haar_radius), _clipped(d, haar_radius)
        e, f = _clipped(e, haar_radius), _clipped(f, haar_radius)
        g, h = _clipped(g, haar_radius), _clipped(h, haar_radius)
        a, b, c, d, e, f, g, h = _hadamard(a * np.float32(0), b, c, d, e, f, g, h)

        along_y = clip(along_y, steepness, tv_radius) * tv_share
        along_z = clip(along_z, steepness, tv_radius) * tv_share
        along_x = clip(along_x, steepness, tv_radius) * tv_share
        _add(near, first, a * haar_share - along_y - along_z - along_x)
        _add(near, at_y, b * haar_share + along_y)
        _add(near, at_z, c * haar_share + along_z)
        _add(near, at_zy, d * haar_share)
        _add(far, first, e * haar_share + along_x)
        _add(far, at_y, f * haar_share)
        _add(far, at_z, g * haar_share)
        _add(far, at_zy, h * haar_share)


@kernel
def _subtract(image: Complex, near: Complex, far: Complex) -> None:
    for i in range(len(image)):
        image[i] -= near[i] + far[i]
        near[i] = far[i] = 0


@part
def _hadamard(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> tuple[Any, ...]:
    """The Haar transform of a block, unscaled; applied twice it multiplies by 8."""
    a, b, c, d, e, f, g, h = a + b, a - b, c + d, c - d, e + f, e - f, g + h, g - h
    a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@part
def _clipped(value: Any, radius: np.float32) -> Any:
    return clip(value, power(value), radius)


@part
def _add(array: Complex, index: int, value: Any) -> None:
    store_run(array, index, load_run(array, index) + value)


@kernel
def _descend(ahead: Complex, gradient: Complex, step: np.float32) -> None:
    for i in range(len(ahead)):
        gradient[i] = ahead[i] - step * gradient[i]


@kernel
def _extrapolate(
    moved: Complex, support: Mask, image: Complex, ahead: Complex, momentum: np.float32
) -> tuple[float, float]:
    change = size = 0.0
    for i in range(len(moved)):
        if support[i]:
            new = moved[i]
            difference = new - image[i]
            image[i], ahead[i] = new, new + momentum * difference
            change += difference.real * difference.real + difference.imag * difference.imag
            size += new.real * new.real + new.imag * new.imag
        else:
            moved[i] = 0
    return change, size
