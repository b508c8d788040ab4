"""The small sets of voxels that regular sampling lays over each other."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from gpjc_stream._maths.model.encoding import Complex, Integers, Mask
from gpjc_stream._maths.model.grid import Grid
from gpjc_stream._maths.model.sampling import Lattice


def set_numbers(lattice: Lattice, grid: Grid, z: Integers, y: Integers) -> Integers:
    """The alias set, within its fold, of the voxels at indices ``z`` and ``y``."""
    n_z, n_y = grid.n_z // lattice.step_z, grid.n_y // lattice.step_y
    turns, set_z = np.divmod(z.astype(int) - grid.n_z // 2, n_z)
    set_y = (y - grid.n_y // 2 + turns * (lattice.shift * n_y // lattice.step_z)) % n_y
    return np.asarray(set_z * n_y + set_y)


def set_data(lattice: Lattice, grid: Grid, k: Integers, data: Complex) -> Complex:
    """One fold's ``(line, map)`` data as ``(set, map)``, by a unitary transform; absent lines count as zero.

    A set's data are the sum of ``maps * image * origin_phase`` over its voxels, over ``sqrt(acceleration)``.
    """
    places, shear = _on_lattice(lattice, grid, k)
    dense = np.zeros((*shear.shape[:2], data.shape[1]), np.complex64)
    dense[places] = data
    dense = fft.ifft(dense, axis=0, norm="ortho", overwrite_x=True)
    dense *= shear
    return np.asarray(fft.ifft(dense, axis=1, norm="ortho", overwrite_x=True).reshape(shear.size, -1))


def line_data(lattice: Lattice, grid: Grid, k: Integers, data: Complex) -> Complex:
    """The inverse of `set_data`, at the lines ``k``."""
    places, shear = _on_lattice(lattice, grid, k)
    dense = fft.fft(data.reshape(*shear.shape[:2], -1), axis=1, norm="ortho")
    dense *= shear.conj()
    return np.asarray(fft.fft(dense, axis=0, norm="ortho", overwrite_x=True)[places])


def _on_lattice(lattice: Lattice, grid: Grid, k: Integers) -> tuple[tuple[Integers, Integers], Complex]:
    """The lines' places among those of the lattice, and the ``(z, y, 1)`` phase of its CAIPI shift."""
    n_z, n_y = grid.n_z // lattice.step_z, grid.n_y // lattice.step_y
    a = (k[:, 1] - lattice.origin_y) // lattice.step_y % n_y
    b = (k[:, 0] - lattice.origin_z - a * lattice.shift) // lattice.step_z % n_z
    return (b, a), _shear(lattice.shift / grid.n_z, n_z, n_y)


@lru_cache(maxsize=8)
def _shear(turns: float, n_z: int, n_y: int) -> Complex:
    shear = np.exp(2j * np.pi * turns * np.outer(np.arange(n_z), np.arange(n_y)))
    return np.asarray(shear[..., None], np.complex64)


def origin_phase(lattice: Lattice, grid: Grid) -> Complex:
    """``(z, y)``: the phase that a lattice which misses the centre of k-space puts on the image."""
    z, y, _ = grid.axes()
    turns = lattice.origin_z * z[:, None] + lattice.origin_y * y
    return np.asarray(np.exp(-2j * np.pi * turns).astype(np.complex64))


def batches(numbers: Integers, n_voxels: int) -> Iterator[tuple[Integers, Integers, Mask]]:
    """Group voxels by their set number, into batches of sets of like size and about ``n_voxels`` voxels.

    Yields the ``(set,)`` numbers, the ``(set, member)`` voxels, and which members are real and not padding.
    """
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max(initial=0))), kind="stable")  # by radix
    sets = np.flatnonzero(counts := np.bincount(numbers))
    sizes, starts = counts[sets], (np.cumsum(counts) - counts)[sets]
    by_size = np.argsort(-sizes, kind="stable")
    done = 0
    while done < len(sets):
        member = np.arange(sizes[by_size[done]])
        batch = by_size[done : done + max(1, n_voxels // len(member))]
        real = member < sizes[batch, None]
        yield sets[batch], order[starts[batch, None] + member * real], real
        done += len(batch)


def gram(columns: Complex, damping: float = 0) -> Complex:
    """``(set, member, member)`` inner products of ``(set, member, row)`` columns, with a damped diagonal."""
    products = columns.conj() @ columns.swapaxes(1, 2)
    np.einsum("sii->si", products)[...] += damping
    return products
