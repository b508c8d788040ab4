"""Which lines a scan samples. Masks are ``(kz, ky)`` with the centre of k-space at index ``n // 2``."""

import math

import numpy as np

from gpjc_stream._maths.model.encoding import Integers, Mask, Real


def _line_numbers(shape: tuple[int, ...]) -> tuple[Integers, ...]:
    return np.ix_(*(np.arange(n) - n // 2 for n in shape))


def lines_of(mask: Mask) -> Integers:
    """The ``(line, 2)`` values of ``(kz, ky)``, with kz changing fastest."""
    return np.asarray(np.argwhere(mask.T)[:, ::-1] - np.array(mask.shape) // 2)


def central_block(shape: tuple[int, ...], size: tuple[int, ...]) -> Mask:
    """The ``size`` lines around the centre, as far as they fit."""
    along_z, along_y = (
        (k >= -(n // 2)) & (k < n - n // 2) for k, n in zip(_line_numbers(shape), size, strict=True)
    )
    return along_z & along_y


def lattice(shape: tuple[int, ...], step_z: int, step_y: int, shift: int = 0) -> Mask:
    """Every ``step``-th line through the centre, kz moving by ``shift`` with each sampled ky."""
    kz, ky = _line_numbers(shape)
    row, remainder = np.divmod(ky, step_y)
    return np.asarray((remainder == 0) & ((kz - shift * row) % step_z == 0))


def disc_radii(shape: tuple[int, ...]) -> Real:
    """How the Poisson disc's radius grows from the centre of k-space, where it is 1."""
    kz, ky = _line_numbers(shape)
    return np.asarray(1 + 2 * np.hypot(2 * kz / shape[0], 2 * ky / shape[1]))


def poisson_disc(shape: tuple[int, ...], acceleration: float, rng: np.random.Generator) -> Mask:
    """A variable-density Poisson disc with a full centre and about one line in ``acceleration``."""
    wanted = max(1, round(math.prod(shape) / acceleration))
    side = min(12, wanted // 3 if shape[0] == 1 else math.isqrt(wanted // 8))
    centre = central_block(shape, (max(side, 1),) * 2)
    order, radii = rng.permutation(centre.size), disc_radii(shape)
    best, low, high = np.ones(shape, bool), 0.0, float(acceleration)
    for _ in range(16):
        if abs(int(best.sum()) - wanted) <= wanted // 500:
            break
        scale = (low + high) / 2
        mask = throw_darts(scale * radii, order) | centre
        low, high = (scale, high) if mask.sum() > wanted else (low, scale)
        best = min(best, mask, key=lambda each: abs(int(each.sum()) - wanted))
    return best


def throw_darts(radii: Real, order: Integers) -> Mask:
    """Visit the lines in ``order``, and take each one that lies in the disc of no line taken before."""
    n_z, n_y = radii.shape
    reach = min(math.ceil(radii.max()), max(n_z, n_y))
    reach_z = min(reach, n_z - 1)
    distance = np.hypot(*np.ogrid[-reach_z : reach_z + 1, -reach : reach + 1])
    covered = np.zeros((n_z + 2 * reach_z, n_y + 2 * reach), bool)
    taken = np.zeros((n_z, n_y), bool)
    for index in order.tolist():
        z, y = divmod(index, n_y)
        if not covered[z + reach_z, y + reach]:
            taken[z, y] = True
            covered[z : z + 2 * reach_z + 1, y : y + 2 * reach + 1] |= distance < radii[z, y]
    return taken
