"""The phase that wave gradients, FRONSAC gradients and local B0 coils add during a readout."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._simulation.phantom import HEAD_RADII
from gpjc_stream._simulation.protocol import Protocol

PhaseFunction: TypeAlias = Callable[[Real, Real, Real, Real], Real]
"""Radians at ``(t, z, y, x)``: ADC samples and fractions of the field of view, which broadcast."""


def modulation(protocol: Protocol, state: int = 0) -> PhaseFunction | None:
    """The protocol's phase in one of its states, or None without modulation."""
    if protocol.field == "none":
        return None
    shape = _SHAPES[protocol.field]
    scale = protocol.strength / _swing(protocol.field, protocol.matrix[0] > 1)
    n_cycles = protocol.encoding.n_samples / protocol.period

    def phase(t: Real, z: Real, y: Real, x: Real) -> Real:
        start = shape(np.zeros((1, 1, 1, 1), np.float32), z, y, x) if protocol.one_sided else 0
        tones = []
        for cycles, gain in _COURSES[protocol.course](t / protocol.period, n_cycles):
            angle = (2 * np.pi * ((cycles + state / protocol.n_states) % 1)).astype(np.float32)
            tones.append(np.asarray(scale * gain, np.float32) * (shape(angle, z, y, x) - start))
        return np.asarray(sum(tones[1:], tones[0]))

    return phase


# From the time and the readout's length, both in cycles, to each tone's own count of cycles and its gain.
_COURSES: dict[str, Callable[[Real, float], list[tuple[Real, Real | float]]]] = {
    "steady": lambda t, length: [(t, 1.0)],
    "ramp": lambda t, length: [(t, np.minimum(length / 2 - np.abs(t - length / 2), 1))],
    "settling": lambda t, length: [(t, 1 - 0.3 * np.exp(-t / 2.5))],
    "chirp": lambda t, length: [(t + t * t / (8 * length), 1.0)],
    "two-tone": lambda t, length: [(t, 2 / 3), (1.618034 * t, 1 / 3)],
}


def _wave(angle: Real, z: Real, y: Real, x: Real) -> Real:
    """A corkscrew in k-space."""
    return np.asarray(z * np.sin(angle) - y * np.cos(angle))


def _fronsac(angle: Real, z: Real, y: Real, x: Real) -> Real:
    """The C3 and S3 harmonics in quadrature, and Z2 at twice their frequency."""
    c3, s3, z2 = x**3 - 3 * x * y * y, 3 * x * x * y - y**3, z * z - (x * x + y * y) / 2
    return np.asarray(c3 * np.sin(angle) + s3 * np.cos(angle) + 0.5 * z2 * np.sin(2 * angle))


def _local(angle: Real, z: Real, y: Real, x: Real) -> Real:
    """Eight small coils in two rings, each driven with a sine wave of its own phase."""
    in_phase = quadrature = np.zeros(1, np.float32)
    for coil in range(8):
        turn, ring = np.pi * (coil + 0.3) / 4, (-1) ** coil
        to_y, to_x = y - 0.95 * float(np.sin(turn)), x - 0.9 * float(np.cos(turn))
        field = ((z - 0.55 * ring) ** 2 + to_y**2 + to_x**2) ** -1.5
        in_phase = in_phase + field * float(np.sin(turn) + 0.3 * np.cos(2 * turn))
        quadrature = quadrature + field * float(0.5 * ring + 0.6 * np.sin(2 * turn))
    return np.asarray(quadrature * np.sin(angle) - in_phase * np.cos(angle))


_SHAPES = {"wave": _wave, "fronsac": _fronsac, "local": _local}


@cache
def _swing(field: str, is_volume: bool) -> float:
    """The largest peak-to-peak change of the local ky or kz within the head, in lines."""
    across, step = np.linspace(-0.5, 0.5, 21), 1e-4
    angle, z, y, x = np.ix_(np.arange(16) * np.pi / 8, across if is_volume else np.zeros(1), across, across)
    within = sum((at / radius) ** 2 for at, radius in zip((z, y, x), HEAD_RADII, strict=True)) <= 1
    shape = _SHAPES[field]
    moved = [shape(angle, z, y + step, x)] + ([shape(angle, z + step, y, x)] if is_volume else [])
    ranges = (np.ptp(each - shape(angle, z, y, x), axis=0) * within for each in moved)
    return max(float(each.max()) for each in ranges) / (2 * np.pi * step)
