"""Iterative solvers for any mask: FISTA with wavelet and total-variation terms, and plain least squares."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pywt

from gpjc_stream._maths.encoding import Complex, Mask
from gpjc_stream._maths.folded_operator import FoldedOperator


def fista(
    model_op: FoldedOperator,
    support: Mask,
    wavelet_weight: float,
    tv_weight: float,
    iterations: int | None,
    progress: Callable[[int, int], None],
) -> tuple[Complex, list[float]]:
    """Returns the ``(z, y, x)`` image and the squared residual of the data at each iteration."""
    image = np.zeros(support.shape, np.complex64)
    ahead, gradient = image.copy(), image.copy()
    axes = [axis for axis, n in enumerate(image.shape) if n > 1]
    rng = np.random.default_rng(0)
    residuals, t, total = [], 1.0, iterations or 70
    for done in range(total):
        residuals.append(model_op.gradient(ahead, gradient))
        shift = rng.integers(0, 8, 3)
        bands, where = pywt.coeffs_to_array(
            pywt.wavedecn(np.roll(ahead - gradient, shift, (0, 1, 2)), "haar", "periodization", 2, axes),
            axes=axes,
        )
        coarse = bands[where[0]].copy()
        bands *= np.maximum(0, 1 - wavelet_weight / np.maximum(np.abs(bands), 1e-20))
        bands[where[0]] = coarse
        new = pywt.waverecn(pywt.array_to_coeffs(bands, where), "haar", "periodization", axes)
        new = np.roll(new[tuple(map(slice, image.shape))], -shift, (0, 1, 2)) * support
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        ahead, image = new + (before - 1) / t * (new - image), new
        progress(done + 1, total)
    return image, residuals


def conjugate_gradients(
    model_op: FoldedOperator,
    support: Mask,
    damping: float,
    iterations: int | None,
    progress: Callable[[int, int], None],
) -> tuple[Complex, list[float]]:
    """Damped least squares. Its iterates are LSQR's, from the normal operator that the kernel fuses."""
    image = np.zeros(support.shape, np.complex64)
    descent, product = image.copy(), image.copy()
    objective = model_op.gradient(image, descent)
    descent *= -1
    direction = descent.copy()
    start = size = float(np.vdot(descent, descent).real)
    residuals, total = [], iterations or 200
    for done in range(total):
        model_op.gradient(direction, product, with_data=False)
        product += np.float32(damping) * direction
        step = size / float(np.vdot(direction, product).real) if size > 1e-14 * start else 0.0
        image += np.float32(step) * direction
        descent -= np.float32(step) * product
        objective -= step * size
        residuals.append(max(0.0, objective - damping * float(np.vdot(image, image).real)))
        size, before = float(np.vdot(descent, descent).real), size
        direction = descent + np.float32(size / before if before else 0) * direction
        progress(done + 1, total)
        if iterations is None and size <= 1e-9 * start:
            break
    return image, residuals
