"""The problem and the iterations of `bart wave`, on our operator, so that its settings keep their meaning."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpjc_stream._host.threads import users_blas
from gpjc_stream._maths.model.encoding import Complex, Real
from gpjc_stream._maths.model.separable import along
from gpjc_stream._maths.operators.operator import DataTerm, Operator

_LOW_PASS = (np.array([1, 3, 3, 1]) + math.sqrt(3) * np.array([1, 1, -1, -1])) / math.sqrt(32)
_COARSEST = 16
"""An axis is halved while it is this long, and once in any case."""


@dataclass(frozen=True)
class WaveSettings:
    """weight: of the wavelet term, or None for conjugate gradients. step: over the largest eigenvalue.

    tolerance: the gradient's norm at which to stop, over its first.
    """

    weight: float | None = None
    momentum: bool = False
    iterations: int = 300
    tolerance: float = 1e-3
    step: float = 0.5


def solve_like_bart(
    operator: Operator,
    data: Complex,
    gain: Real,
    settings: WaveSettings,
    progress: Callable[[int, int], None],
) -> Complex:
    """Steps towards the x that minimises ``|operator(gain x) - data|^2 / 2 + weight |wavelets(x)|``."""
    image, gradient = (np.zeros(operator.image_shape, np.complex64) for _ in range(2))
    length: float | np.float32
    if settings.weight is None:
        gradient -= gain * operator.adjoint(data)
        direction, size = -gradient, _energy(gradient)
        least = max(settings.tolerance**2, 1e-14) * size
        for done in range(1, settings.iterations + 1):
            if size <= least:
                break
            product = gain * operator.normal(gain * direction)
            length = np.float32(size / np.vdot(direction, product).real)
            image += length * direction
            gradient += length * product
            size, before = _energy(gradient), size
            direction = np.float32(size / before) * direction - gradient
            progress(done, settings.iterations)
        return image
    term, generator = DataTerm.of(operator, data), np.random.default_rng(0)
    length = settings.step / (term.largest_eigenvalue() * float(gain.max()) ** 2)
    last, t, least = image, 1.0, 0.0
    for done in range(1, settings.iterations + 1):  # ends on a gradient step, which undoes some smoothing
        with users_blas():
            shrunk = shrink_wavelets(image, float(length * settings.weight), generator)
        t, before = (1 + math.sqrt(1 + 4 * t**2)) / 2, t
        image, last = shrunk + np.float32(settings.momentum * (before - 1) / t) * (shrunk - last), shrunk
        term.gradient(gain * image, gradient)
        gradient *= gain
        if (size := _energy(gradient)) < (least := least or settings.tolerance**2 * size):
            break
        image -= np.float32(length) * gradient
        progress(done, settings.iterations)
    return image


def shrink_wavelets(
    image: Complex, threshold: float, generator: np.random.Generator, shape: tuple[int, ...] | None = None
) -> Complex:
    """Soft-threshold all Daubechies-2 coefficients of ``(..., z, y, x)``, each level at a random shift."""
    shape = shape or image.shape
    axes = [axis for axis in (-1, -2, -3) if image.shape[axis] >= max(3, min(shape[axis], _COARSEST))]
    levels = {axis: _one_level(image.shape[axis], int(generator.integers(2))) for axis in axes}
    for axis, matrix in levels.items():
        image = along(matrix, image, axis)
    coarse: Any = (
        ...,
        *(slice(-(-image.shape[axis] // 2) if axis in axes else None) for axis in (-3, -2, -1)),
    )
    inner = shrink_wavelets(image[coarse], threshold, generator, shape) if axes else None
    image = image * (1 - np.float32(threshold) / np.maximum(np.abs(image), np.float32(max(threshold, 1e-30))))
    if inner is not None:
        image[coarse] = inner
    for axis, matrix in levels.items():
        image = along(matrix.T, image, axis)
    return image


@cache
def _one_level(n: int, shift: int) -> Real:
    """The orthonormal, periodic transform, with the smooth half first. An odd sample out counts as smooth."""
    half, matrix = n // 2, np.zeros((n, n), np.float32)
    for tap, (low, high) in enumerate(zip(_LOW_PASS, _LOW_PASS[::-1] * [1, -1, 1, -1], strict=True)):
        columns = (2 * np.arange(half) + tap + shift - 1) % (2 * half)
        matrix[np.arange(half), columns] += low
        matrix[np.arange(n - half, n), columns] += high
    matrix[half, -1] += n % 2
    return matrix


def _energy(values: Complex) -> float:
    return float(np.vdot(values, values).real)
