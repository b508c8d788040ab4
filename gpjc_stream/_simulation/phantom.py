"""An analytic head and the receive coils around it.

Positions are fractions of the field of view, as arrays that broadcast against each other.
"""

import numpy as np

from gpjc_stream._maths.model.encoding import Complex, Real

HEAD_RADII = (0.42, 0.45, 0.37)
"""The half axes of the scalp along z, y and x."""

_Triple = tuple[float, float, float]


def head(z: Real, y: Real, x: Real, edge: float, other_contrast: bool = False) -> Complex:
    """A T1-weighted head with its face towards -y and one bright lesion towards -y and +x.

    edge: the width over which one tissue blends into the next.
    other_contrast: fluid is bright and white matter dark.
    """

    def inside(depth: Real) -> Real:
        return np.asarray(0.5 + 0.5 * np.tanh(depth / edge))

    def ellipsoid(centre: _Triple, radii: _Triple, across: Real) -> Real:
        offsets = zip((z, y, across), centre, radii, strict=True)
        return inside((1 - np.sqrt(sum(((at - c) / r) ** 2 for at, c, r in offsets))) * min(radii))

    radius_z, radius_y, radius_x = HEAD_RADII
    egg = radius_x * (0.97 + 0.16 * y)
    depth = 0.4 * (1 - np.sqrt((z / radius_z) ** 2 + (y / radius_y) ** 2 + (x / egg) ** 2))
    below_pia = depth - 0.052
    side = np.abs(x)

    # Sulci follow the zero crossings of a band-limited pattern, and close with depth.
    outwards = (1.02 - depth / 0.4) ** -0.7
    closing = 0.016 * (below_pia / 0.125).clip(0) ** 4
    to_fold = 0.016 * np.abs(_folding(z * outwards, y * outwards, x * outwards)) + closing
    to_fissure = np.hypot(x + 0.004 * np.sin(30 * y), np.maximum(0.19 - np.hypot(y, 0.9 * z), 0))
    to_surface = np.minimum(np.minimum(to_fold, to_fissure), below_pia + 0.003)

    layers = [
        (inside(depth), 0.85),  # scalp
        (inside(depth - 0.022), 0.12),  # skull
        (inside(depth - 0.043), 0.22),  # cerebrospinal fluid
        (inside(to_surface - 0.003), 0.55),  # cortex
        (inside(to_surface - 0.016), 0.86),  # white matter
        (ellipsoid((0, 0.05, 0.05), (0.1, 0.062, 0.036), side), 0.68),  # thalami
        (ellipsoid((0, -0.03, 0.115), (0.09, 0.065, 0.022), side + 0.25 * np.abs(y)), 0.62),  # putamina
        (ellipsoid((0.02, -0.075, 0.012), (0.14, 0.075, 0.018), side - 2.2 * y * y), 0.2),  # ventricles
        (ellipsoid((0.02, 0.15, 0.03), (0.12, 0.05, 0.016), side - 2.2 * y * y), 0.2),
        (ellipsoid((0.02, -0.19, 0.13), (0.08, 0.028, 0.028), x), 1.1),  # lesion
    ]
    density = np.zeros(depth.shape, np.float32)
    for share, value in layers:
        density += share * ((1.15 - value if other_contrast and 0.15 < value < 1 else value) - density)
    phase = 1.4 * x - 0.9 * y + 0.8 * z + 3 * (y * y - x * z) + 2 * x * y
    return np.asarray(density * np.exp(1j * phase), np.complex64)


def vessels(z: Real, y: Real, x: Real, edge: float) -> Real:
    """Three bright tubes along z, within the head."""
    places = ((-0.12, -0.06), (0.02, 0.17), (0.33, 0.01))
    tubes = sum(1 + np.tanh((0.016 - np.hypot(y - at_y, x - at_x)) / edge) for at_y, at_x in places)
    return np.asarray(1.5 * tubes * np.exp(-((z / 0.22) ** 4)), np.float32)


def _folding(z: Real, y: Real, x: Real) -> Real:
    """Plane waves of one wavelength in evenly spread directions; of about unit variance."""
    n_waves = 14
    pattern = np.zeros(np.broadcast_shapes(z.shape, y.shape, x.shape), np.float32)
    for index in range(n_waves):
        rise, turn = 0.8 * (index + 0.5) / n_waves, 2.39996 * index
        along = rise * z + (1 - rise**2) ** 0.5 * (float(np.sin(turn)) * y + float(np.cos(turn)) * x)
        pattern += np.cos(46 * along + 1.7 * index**2)
    return np.asarray(pattern * (2 / n_waves) ** 0.5)


def receive_coils(
    z: Real, y: Real, x: Real, n_coils: int, rng: np.random.Generator, is_stack: bool = False
) -> Complex:
    """``(coil, z, y, x)`` sensitivities of small loops on a helmet, with the phase lag of high field."""
    shape = np.broadcast_shapes(z.shape, y.shape, x.shape)
    is_flat = shape[0] == 1 and not is_stack
    heights = (0.0,) if is_flat else (-0.28, 0.28) if n_coils < 18 else (-0.36, 0.0, 0.36)
    maps = np.empty((n_coils, *shape), np.complex64)
    for coil in range(n_coils):
        jitter, offset = (float(value) for value in rng.random(2))
        turn = 2 * np.pi * (coil + 0.4 * jitter) / n_coils
        to_y, to_x = y - 0.68 * float(np.sin(turn)), x - 0.62 * float(np.cos(turn))
        to_z = z - heights[coil % len(heights)]
        squared = to_z**2 + to_y**2 + to_x**2 + 0.2**2
        lag = 2 * np.pi * (offset - 0.7 * np.sqrt(squared))
        maps[coil] = 0.2 * (to_x - 1j * to_y) / squared**1.5 * (np.cos(lag) + 1j * np.sin(lag))
    return maps
