"""Linear maps that act on the z, y and x axes one at a time."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.model.encoding import Complex, Real


def apply_separable(values: NDArray[Any], matrices: Sequence[Real]) -> NDArray[Any]:
    """Apply real ``(new, old)`` matrices for z, y and x to ``(..., z, y, x)``, in single precision."""
    out = np.ascontiguousarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)
    # The axes that shrink go first. Among those that grow, x does, whose product is the dearest.
    for axis in sorted((-1, -2, -3), key=lambda axis: min(1, len(matrices[axis]) / values.shape[axis])):
        out = along(matrices[axis], out, axis)
    return out


def along(matrix: NDArray[Any], values: NDArray[Any], axis: int) -> NDArray[Any]:
    """Apply a ``(new, old)`` matrix to one axis of the values, in single precision."""
    values = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)
    axis, shape = axis % values.ndim, values.shape
    out: NDArray[Any]
    if axis == values.ndim - 1:
        out = values.reshape(-1, shape[axis]) @ matrix.T.astype(values.dtype)
    else:  # under a real matrix, real and imaginary parts ride along the last axis
        kind = np.complex64 if np.iscomplexobj(matrix) else np.float32
        rows = np.ascontiguousarray(values).reshape(math.prod(shape[:axis]), shape[axis], -1).view(kind)
        out = (matrix.astype(kind) @ rows).view(values.dtype)
    return out.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def fourier_weights(given: Real, wanted: Real, n_lines: int) -> Complex:
    """``(wanted, given)`` sums that resample an image through the central ``n_lines`` of its k-space.

    Positions are evenly spaced fractions of the field of view. Lines too fine for ``wanted`` are left out.
    """
    k = np.arange(n_lines) - n_lines // 2
    k = k[np.abs(k) * (wanted[1] - wanted[0] if len(wanted) > 1 else 0) <= 0.5 + 1e-9]
    return np.asarray(np.exp(2j * np.pi * np.outer(wanted, k)) @ np.exp(-2j * np.pi * np.outer(k, given)))


def cubic_matrix(n: int, wanted: Real) -> Real:
    """Read-only ``(len(wanted), n)`` weights that interpolate ``n`` voxels filling the field of view.

    The cubic through the four nearest voxels is used, so the weights are local and the edges do not wrap.
    """
    return _cubic_matrix(n, np.asarray(wanted, float).tobytes())


@lru_cache(maxsize=256)
def _cubic_matrix(n: int, wanted: bytes) -> Real:
    order = min(n, 4)
    at = np.frombuffer(wanted) * n + n // 2
    first = np.clip(np.floor(at).astype(int) - (order // 2 - 1), 0, n - order)
    matrix = np.zeros((len(at), n))
    for node in range(order):
        weight = np.ones(len(at))
        for other in set(range(order)) - {node}:
            weight *= (at - first - other) / (node - other)
        matrix[np.arange(len(at)), first + node] = weight
    matrix.flags.writeable = False
    return matrix
