"""How well a set of lines covers k-space: whether it is whole, and what is missing if not."""

from collections.abc import Collection, Container
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gpjc_stream._maths.model.sampling import Lattice, foresee_lattice

Extent: TypeAlias = tuple[tuple[int, int], tuple[int, int]]
"""The first and last k along z, and along y."""
Positions: TypeAlias = Collection[tuple[int, int]]

_EVERYWHERE = ((-(2**16), 2**16), (-(2**16), 2**16))


def extent_of(k: Positions) -> Extent:
    """The rectangle around some lines."""
    k_z, k_y = zip(*k, strict=True)
    return (min(k_z), max(k_z)), (min(k_y), max(k_y))


def sizes_of(extent: Extent) -> tuple[int, int]:
    """A rectangle's lines along z and y."""
    return extent[0][1] - extent[0][0] + 1, extent[1][1] - extent[1][0] + 1


def central_extent(k: Container[tuple[int, int]], limit: Extent = _EVERYWHERE) -> Extent:
    """The fully sampled rectangle that grows from the centre of k-space; empty if the centre is missing."""
    if (0, 0) not in k:
        return (0, -1), (0, -1)
    bounds, sides = [[0, 0], [0, 0]], [(1, 0), (0, 0), (1, 1), (0, 1)]
    while sides:
        for axis, end in list(sides):
            edge = bounds[axis][end] + (1 if end else -1)
            across = range(bounds[1 - axis][0], bounds[1 - axis][1] + 1)
            row = ((each, edge) if axis else (edge, each) for each in across)
            if limit[axis][0] <= edge <= limit[axis][1] and all(line in k for line in row):
                bounds[axis][end] = edge
            else:
                sides.remove((axis, end))
    return (bounds[0][0], bounds[0][1]), (bounds[1][0], bounds[1][1])


@dataclass(frozen=True)
class Coverage:
    """Lines against the announced range of k.

    spacing: lines of k-space per line of the coarsest lattice that holds all but a fully sampled centre.
    regular: whether that lattice has no line missing.
    gaps: the fraction of the lattice that is missing inside the lines' own range, corners aside.
    reach: the fraction of the announced range that the lines span, along the axis where it is least.
    has_center: whether there are lines on both sides of the centre.
    """

    spacing: int
    regular: bool
    gaps: float
    reach: float
    has_center: bool


def measure_coverage(k: Positions, k_range: Extent) -> Coverage:
    """Compare the lines with the range that the header announces."""
    lines, extent = np.array(list(k)), extent_of(k)
    core = np.array(central_extent(k))
    outer = lines[((lines < core[:, 0]) | (lines > core[:, 1])).any(axis=1)]
    basis = outer if 4 <= len(outer) < len(lines) - 2 else lines
    lattice = foresee_lattice(basis, (*sizes_of(k_range), 1)) or Lattice(1, 1)

    first = [min(ours[0], theirs[0]) for ours, theirs in zip(extent, k_range, strict=True)]
    last = [max(ours[1], theirs[1]) for ours, theirs in zip(extent, k_range, strict=True)]
    z, y = np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1]
    expected = lattice.contains(np.stack([z.ravel(), y.ravel()], axis=1)).reshape(z.shape)
    missing = expected.copy()
    missing[lines[:, 0] - first[0], lines[:, 1] - first[1]] = False
    radii = [
        np.where(axis < 0, axis / (min(low, 0) - 0.5), axis / (max(high, 0) + 0.5))
        for axis, (low, high) in zip((z, y), extent, strict=True)
    ]
    ellipse = np.hypot(*radii) < 0.95

    reach, has_center, spread = 1.0, True, True
    for axis, (size, step) in enumerate(
        zip(sizes_of(k_range), (lattice.step_z, lattice.step_y), strict=True)
    ):
        if size > 1:
            low, high = extent[axis]
            n_values = len(np.unique(lines[:, axis]))
            reach = min(reach, (high - low + (min(step, size // 4) if n_values > 1 else 1)) / size)
            margin = [min(abs(end), size // 25 + 1) if size > 4 else 0 for end in k_range[axis]]
            has_center &= low <= -margin[0] and high + step - 1 >= margin[1] and high >= 0
            spread &= n_values >= min(3, size // 2)
    gaps = float((missing & ellipse).sum() / max(1, (expected & ellipse).sum()))
    return Coverage(lattice.acceleration, spread and not missing.any(), gaps, reach, has_center)
