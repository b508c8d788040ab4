"""Sums of outer products, in half the work of a general product."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from gpjc_stream._maths.model.encoding import Complex, Real


def outer_sum(vectors: Complex) -> Complex:
    """The sum of ``v v^H`` over ``(vector, row)``. NumPy sees the symmetry only in real numbers."""
    parts = np.ascontiguousarray(vectors, np.complex64).view(np.float32)
    products = (parts.T @ parts).view(np.complex64)
    return np.asarray((products[::2] - 1j * products[1::2]).conj())


def eigenpairs(matrix: Complex) -> tuple[Real, Complex]:
    """Of a Hermitian matrix, rising, in its own precision. SciPy 1.13.0's quick driver fails on 1 x 1."""
    values, vectors = linalg.eigh(matrix, driver="evd" if len(matrix) > 1 else "ev", check_finite=False)
    return values, vectors
