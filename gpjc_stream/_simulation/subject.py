"""The subject in the coil array, and how it changes during a scan."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._maths.model.encoding import Axes, Complex, Real, phasor
from gpjc_stream._simulation.phantom import HEAD_RADII, head, vessels
from gpjc_stream._simulation.protocol import Protocol

Subject = Callable[[Real, Real, Real], NDArray[Any]]
"""The magnetisation at ``(z, y, x)``: fractions of the field of view, which broadcast."""


class View(NamedTuple):
    """The subject as some lines see it. With ``only_vessels``, it is the part of it that pulsates."""

    moved: bool = False
    other_contrast: bool = False
    echo: int = 0
    only_vessels: bool = False


def object_axes(protocol: Protocol, height: float = 0) -> Axes:
    """The grid that holds the subject: the field of view, and as much more as the head reaches."""
    axes = []
    for axis, n in enumerate(protocol.grid):
        shift = abs(protocol.motion[axis]) / protocol.matrix[axis]
        reach = HEAD_RADII[axis] * protocol.head_size[axis] + abs(protocol.head_offset[axis]) + shift + 0.04
        more = max(0, math.ceil((reach - 0.5) * n)) if n > 1 else 0
        axes.append((np.arange(-more, n + more) - n // 2) / n)
    return axes[0] + height, axes[1], axes[2]


def head_positions(protocol: Protocol, axes: Axes, moved: bool = False) -> Axes:
    """Where a grid's voxels lie in a head of the usual size and place, as arrays that broadcast."""
    *shifts, degrees = protocol.motion if moved else (0, 0, 0, 0)
    along = zip(axes, protocol.head_offset, shifts, protocol.matrix, strict=True)
    z, y, x = np.ix_(*((axis - (at + by / n) * (n > 1)).astype(np.float32) for axis, at, by, n in along))
    if degrees:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        y, x = cos * y - sin * x, sin * y + cos * x
    size_z, size_y, size_x = map(float, protocol.head_size)
    return z / size_z, y / size_y, x / size_x


def magnetisation(protocol: Protocol, subject: Subject | None, view: View, axes: Axes) -> Complex:
    """``(z, y, x)`` on `object_axes`. ``subject`` replaces the head."""
    z, y, x = head_positions(protocol, axes, view.moved)
    edge = 0.4 / max(protocol.matrix)
    density = np.zeros([len(axis) for axis in axes], np.complex64)
    if not view.only_vessels:
        density += subject(z, y, x) if subject else head(z, y, x, edge, view.other_contrast)
    if protocol.pulsation is not None:
        density += vessels(z, y, x, edge)
    if view.echo:
        density *= decay(z, y, x) ** view.echo
    return density


def decay(z: Real, y: Real, x: Real) -> Complex:
    """What relaxation and off-resonance multiply the head by, from one echo to the next."""
    return 0.75 * phasor(0.6 + 1.2 * y - 2 * x * x + 0.7 * z)
