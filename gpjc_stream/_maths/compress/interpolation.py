"""Virtual maps are smooth, so a large scan's are evaluated at a few nodes and interpolated."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Mask, Real
from gpjc_stream._maths.model.encoding_vectors import EncodingVectors, Voxels
from gpjc_stream._maths.simd import N_LANES

TAPS = 6
_BANDWIDTH = 0.06
"""The deviation of the maps' spectrum for which the weights are best, in cycles per node."""
_TOLERANCE = 1.5e-3
"""The root mean square error allowed along each axis; a third of the error of calibrated coil maps."""
_LINES_ACROSS = 4
_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Nodes:
    """Evenly spaced nodes along one axis.

    first, weights: for each of the grid's positions, ``(position,)`` and ``(position, tap)``.
    """

    at: Real
    first: Integers
    weights: Real

    @classmethod
    def spanning(cls, low: float, high: float, count: int, wanted: Real) -> Nodes:
        """The weights are the best linear estimate of a signal with a Gaussian spectrum."""
        place = np.clip((wanted - low) / (high - low), 0, 1) * (count - 1)
        first = np.clip(np.floor(place).astype(int) - (TAPS // 2 - 1), 0, count - TAPS)
        taps = np.arange(TAPS)

        def likeness(distance: Real) -> Real:
            return np.asarray(np.exp(-2 * (np.pi * _BANDWIDTH * distance) ** 2))

        weights = np.linalg.solve(
            likeness(1.0 * taps[:, None] - taps), likeness(place - first - taps[:, None])
        )
        return cls(np.linspace(low, high, count), first, np.ascontiguousarray(weights.T, np.float32))

    def matrix(self) -> Real:
        """``(position, node)``."""
        matrix = np.zeros((len(self.first), len(self.at)), np.float32)
        np.put_along_axis(matrix, self.first[:, None] + np.arange(TAPS), self.weights, axis=1)
        return matrix


def choose_nodes(
    calibration: SignalModel, compression: Compression, axes: Axes, support: Mask
) -> list[Nodes] | None:
    """The fewest nodes along z, y and x that give the maps within a ``(set, z, y, x)`` support.

    Each axis is tried on a few lines through the object. None if interpolating would save little.
    """
    spans = [np.flatnonzero(support.any(axis=tuple({0, 1, 2, 3} - {axis}))) for axis in (1, 2, 3)]
    if min(map(len, spans)) < TAPS:
        return None

    def along(axis: int) -> Nodes:
        picks = [
            span[((np.arange(_LINES_ACROSS) + 0.5) / _LINES_ACROSS * len(span)).astype(int)] for span in spans
        ]
        picks[axis] = np.arange(spans[axis][0], spans[axis][-1] + 1)
        z, y, x = (at[pick] for at, pick in zip(axes, picks, strict=True))
        inside = np.moveaxis(support[np.ix_(np.arange(len(support)), *picks)], axis + 1, 0).reshape(
            len(picks[axis]), -1
        )
        exact = np.moveaxis(_evaluate(calibration, compression, (z, y, x)), axis + 1, 0)
        exact = np.ascontiguousarray(exact).reshape(len(inside), -1).view(np.float32)
        fine, allowed = (z, y, x)[axis], _TOLERANCE**2 * inside.sum()
        nodes = partial(Nodes.spanning, fine[0], fine[-1])

        def will_do(count: int) -> bool:
            tried = nodes(count, fine)
            error = (tried.matrix() @ nodes(len(fine), tried.at).matrix()) @ exact - exact
            return bool(np.square(error).reshape(*inside.shape, -1).sum(axis=2)[inside].sum() <= allowed)

        counts = [*range(TAPS + 2, math.ceil(0.8 * len(fine))), len(fine)]
        return nodes(counts[bisect.bisect(counts[:-1], False, key=will_do)], axes[axis])

    found = parallel_map(along, range(3))
    return found if len(support) * math.prod(len(each.at) for each in found) < support.sum() / 2 else None


def node_table(calibration: SignalModel, compression: Compression, nodes: list[Nodes], scale: float) -> Real:
    """``(block, set, x, z, y, real | imaginary, lane)``: the maps at the nodes, times ``scale``."""
    z, y, x = (each.at for each in nodes)
    n_blocks, n_sets = -(-compression.n_maps // N_LANES), len(calibration.map_sets)
    table = np.empty((n_blocks, n_sets, len(x), len(z), len(y), 2, N_LANES), np.float32)

    def fill(some: slice) -> None:
        maps = _evaluate(calibration, compression, (z, y, x[some]))
        padded = np.zeros((*maps.shape[:4], n_blocks * N_LANES), np.complex64)
        np.multiply(maps, np.float32(scale), out=padded[..., : maps.shape[4]])
        parts = padded.view(np.float32).reshape(*maps.shape[:4], n_blocks, N_LANES, 2)
        table[:, :, some] = parts.transpose(4, 0, 3, 1, 2, 6, 5)

    parallel_map(fill, [slice(first, first + 4) for first in range(0, len(x), 4)])
    return table


def _evaluate(calibration: SignalModel, compression: Compression, axes: Axes) -> Complex:
    """``(set, z, y, x, map)``, inside the object or not."""
    shape = len(calibration.map_sets), *map(len, axes)
    vectors = EncodingVectors(calibration, compression.cycles, axes, Voxels.of(np.ones(shape, bool)))
    parts = [slice(first, first + _CHUNK) for first in range(0, math.prod(shape), _CHUNK)]
    maps = [compression.maps(vectors.coils[:, part], vectors.waves(part)).T for part in parts]
    return np.concatenate(maps).reshape(*shape, -1)
