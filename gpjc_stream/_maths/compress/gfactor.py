"""The g-factor: how much unfolding an alias set raises the noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gpjc_stream._maths.model.alias_sets import gram
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask, Real

UNDAMPED = 1e-8
"""For double precision. It only keeps a voxel that cannot be unfolded at a g-factor of some thousands."""


def inverse_normal(factors: Sequence[Complex], members: Integers, real: Mask, damping: float) -> Complex:
    """``(set, member, member)`` inverses of the damped normal matrices of a batch of alias sets.

    factors: each ``(row, voxel)``. A voxel's column is the outer product of its columns in them.
    """
    normal = math.prod(gram(factor.T[members] * real[..., None]) for factor in factors)
    return np.asarray(np.linalg.inv(normal + damping * np.eye(members.shape[1])))


def variance(inverse: Complex) -> Real:
    """``(set, member)`` variance of the solution under white noise: g squared, for columns of unit norm.

    It includes the aliasing that the damping leaves, so a voxel that cannot be unfolded never looks quiet.
    """
    return np.asarray(np.abs(np.einsum("sii->si", inverse)))
