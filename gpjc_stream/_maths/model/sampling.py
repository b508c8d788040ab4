"""Which lines a scan takes: recognising regular and CAIPI lattices."""

import math
from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.model.encoding import Integers, Mask


@dataclass(frozen=True)
class Lattice:
    """The lines ``ky = origin_y + a step_y``, ``kz = origin_z + a shift + b step_z``, for whole a and b."""

    step_z: int
    step_y: int
    shift: int = 0
    origin_z: int = 0
    origin_y: int = 0

    @property
    def acceleration(self) -> int:
        return self.step_z * self.step_y

    def contains(self, k: Integers) -> Mask:
        """Which of the ``(line, 2)`` lie on the lattice."""
        a, off_y = np.divmod(k[:, 1] - self.origin_y, self.step_y)
        return np.asarray((off_y == 0) & ((k[:, 0] - self.origin_z - a * self.shift) % self.step_z == 0))

    def padded(self, n_z: int, n_y: int) -> tuple[int, int]:
        """The smallest ``(z, y)`` sizes, from these up, over which the lattice repeats."""
        repeat_y = self.acceleration // math.gcd(self.shift, self.step_z)
        return n_z + -n_z % self.step_z, n_y + -n_y % repeat_y


def can_foresee(first_k: Integers, matrix: tuple[int, int, int]) -> bool:
    """Whether a scan's first imaging lines, ``(line, 2)``, are enough to guess its sampling."""
    if min(matrix[:2]) == 1:
        return len(first_k) >= 8
    return len(first_k) >= 24 and all(len(np.unique(axis)) >= 3 for axis in np.asarray(first_k).T)


def foresee_lattice(first_k: Integers, matrix: tuple[int, int, int]) -> Lattice | None:
    """The lattice that a scan starting with these lines probably follows, or None if it seems to have none.

    Neighbouring lines alone prove nothing: they may be the full centre of any mask.
    """
    lattice = find_lattice(first_k, matrix)
    if lattice is None or lattice.acceleration == 1:
        lattice = _generated_by(first_k)
    return lattice if 1 < lattice.acceleration <= 64 else None


def typical_lattice(matrix: tuple[int, int, int]) -> Lattice:
    """A demanding lattice that stands in for a mask which is irregular or not yet known."""
    n_z, n_y, _ = matrix
    if n_z == 1 or n_y == 1:
        return Lattice(min(n_z, 4), min(n_y, 4))
    return Lattice(3, 3, 1)


def find_lattice(k: Integers, matrix: tuple[int, int, int]) -> Lattice | None:
    """The lattice that the ``(line, 2)`` fill without holes, or None.

    Its rim may be missing (partial Fourier, elliptical scanning), and the centre may hold further lines.
    """
    k = np.asarray(k, np.int64)
    reach = np.abs(k / matrix[:2]).max(axis=1)
    for centre in (0, 0.15, 0.25, 0.35):
        outer = k[reach >= centre]
        if len(outer) < (4 if centre else 1):
            break
        lattice = _generated_by(outer)
        if not _has_holes(lattice, k[lattice.contains(k)], matrix):
            return lattice
    return None


def describe_sampling(n_lines: int, matrix: tuple[int, int, int], lattice: Lattice | None) -> str:
    """A sentence on a mask."""
    n_z, n_y, n_x = matrix
    size = f"{n_x}x{n_y}" + f"x{n_z}" * (n_z > 1)
    if lattice is None:
        pattern = "an irregular mask"
    elif lattice.acceleration == 1:
        pattern = "no gaps"
    else:
        steps = f"{lattice.step_y}" + f"x{lattice.step_z}" * (n_z > 1)
        pattern = f"a lattice of {steps}" + f" with a CAIPI shift of {lattice.shift}" * (lattice.shift > 0)
    return f"{n_lines} lines of a {size} matrix, {n_z * n_y / n_lines:.1f}x undersampled, with {pattern}."


def _generated_by(k: Integers) -> Lattice:
    """The sparsest lattice through all these lines, by Euclid's algorithm on their differences."""
    step_z = step_y = shift = 0
    for d_z, d_y in (k - k[0]).tolist():
        while d_y:
            quotient = step_y // d_y
            step_y, shift, d_y, d_z = d_y, d_z, step_y - quotient * d_y, shift - quotient * d_z
        step_z = math.gcd(step_z, d_z)
        shift = shift % step_z if step_z else shift
    if step_y < 0:
        step_y, shift = -step_y, -shift
    step_z, step_y = step_z or 1, step_y or 1
    a, origin_y = divmod(int(k[0, 1]), step_y)
    return Lattice(step_z, step_y, shift % step_z, (int(k[0, 0]) - a * shift) % step_z, origin_y)


def _has_holes(lattice: Lattice, k: Integers, matrix: tuple[int, int, int]) -> bool:
    """Whether a lattice point is missing from the lines' bounding box, its elliptical corners aside."""
    low, high = k.min(axis=0), k.max(axis=0)
    taken = np.zeros(high - low + 1, bool)
    taken[tuple((k - low).T)] = True
    missing = np.argwhere(~taken) + low
    missing = missing[lattice.contains(missing)]
    if min(matrix[:2]) == 1:
        return len(missing) > 0
    half_axes = np.maximum(np.maximum(-low, high), 1)
    return bool((np.hypot(*(missing / half_axes).T) < 0.9).any())
