"""Give sensitivities, which ESPIRiT finds only up to a phase per voxel, a phase that can be interpolated.

Taking the phase from one coil, or one mixture of coils, leaves a vortex wherever that coil is blind.
Growing outwards from one voxel and aligning each new voxel with its neighbours leaves none.
"""

from __future__ import annotations

import numpy as np

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask, phasor


def _neighbours(shape: tuple[int, ...]) -> Integers:
    """``(side, voxel)`` flat indices of adjacent voxels; beyond the edge, the voxel itself."""
    index = np.arange(np.prod(shape)).reshape(shape)
    return np.array(
        [
            index.take(np.arange(n) + step, axis, mode="clip").ravel()
            for axis, n in enumerate(shape)
            for step in (-1, 1)
        ]
    )


def smooth_and_extend(vectors: Complex, known: Mask) -> Complex:
    """``(z, y, x, coil)`` unit vectors of smooth phase, continued from where they are ``known`` to all."""
    neighbours = _neighbours(known.shape)
    given, inside = vectors.reshape(known.size, -1), known.ravel()
    places = np.argwhere(known)
    seed = np.flatnonzero(inside)[np.argmin(((places - places.mean(0)) ** 2).sum(1))]
    out = np.zeros_like(given)
    out[seed] = given[seed]
    done = np.zeros(known.size, bool)
    done[seed] = True
    reached = np.zeros(known.size, bool)
    front = np.array([seed])
    while not done.all():
        reached[neighbours[:, front]] = True
        front = np.flatnonzero(reached & ~done & inside)
        if len(front):
            overlap = (given[front].conj() * out[neighbours[:, front]].sum(0)).sum(1)
            out[front] = given[front] * phasor(np.angle(overlap))[:, None]
        else:
            front = np.flatnonzero(reached & ~done)
            out[front] = unit(out[neighbours[:, front]].sum(0))
        done[front] = True
    # Growth leaves creases in the phase; diffusion of the steps between neighbours removes them.
    steps = sum(np.angle(np.einsum("vc,vc->v", out[side], out.conj())) for side in neighbours)
    turn = np.zeros(known.size, np.float32)
    for _ in range(30):
        turn = (turn[neighbours].sum(0) + turn + steps) / (len(neighbours) + 1)
    return np.asarray(out * phasor(turn)[:, None]).reshape(vectors.shape)


def unit(vectors: Complex) -> Complex:
    """``(..., coil)`` vectors scaled to a norm of one."""
    return np.asarray(vectors / np.maximum(np.sqrt(power(vectors).sum(-1, keepdims=True)), 1e-12))
