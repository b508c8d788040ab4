"""Sums of outer products, in half the work of a general product."""

from __future__ import annotations

import numpy as np

from gpjc_stream._maths.model.encoding import Complex


def outer_sum(vectors: Complex) -> Complex:
    """The sum of ``v v^H`` over ``(vector, row)``. NumPy sees the symmetry only in real numbers."""
    parts = np.ascontiguousarray(vectors, np.complex64).view(np.float32)
    products = (parts.T @ parts).view(np.complex64)
    return np.asarray((products[::2] - 1j * products[1::2]).conj())
