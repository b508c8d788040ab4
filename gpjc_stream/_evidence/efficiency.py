"""How well a model encodes: the g-factor in image space, the power and cardinal functions in k-space."""

import math
from dataclasses import dataclass

import numpy as np

from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.compress.gfactor import UNDAMPED, inverse_normal, variance
from gpjc_stream._maths.model.alias_sets import batches, set_numbers
from gpjc_stream._maths.model.bands import largest_of_sets
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Complex, Real
from gpjc_stream._maths.model.encoding_vectors import EncodingVectors, Voxels
from gpjc_stream._maths.model.grid import Grid
from gpjc_stream._maths.model.sampling import Lattice

INTERPOLATION_DAMPING = 1e-3
"""Keeps the weights of k-space interpolation finite. A fully sampled point has a strength of 1."""


@dataclass(frozen=True, eq=False)
class Model:
    """A scan's encoding, with a compression or with none."""

    calibration: SignalModel
    compression: Compression | None

    def cycles(self) -> Cycles:
        return Cycles.under(self.calibration)

    def grid(self, across: int, along_x: int, lattice: Lattice | None = None) -> Grid:
        """The solver's grid or, if that has more voxels along an axis, a coarser one that aliases alike."""
        encoding, cycles = self.calibration.encoding, self.cycles()
        n_z, n_y = (min(n, across) for n in encoding.matrix[:2])
        n_folds = min(cycles.n_folds, math.ceil(along_x * encoding.oversampling / cycles.period))
        return Grid.of(encoding, cycles, *(lattice.padded(n_z, n_y) if lattice else (n_z, n_y)), n_folds)

    def voxels(self, grid: Grid, fold: int) -> Voxels:
        """A fold's unknowns."""
        (along_z, along_y, along_x), columns = grid.axes(), grid.fold_columns(fold)
        found = Voxels.of(self.calibration.support((along_z, along_y, along_x))[..., columns])
        return found._replace(x=columns[found.x])

    def factors(self, grid: Grid, voxels: Voxels) -> list[Complex]:
        """Each ``(row, voxel)``; a voxel's column is the outer product of its columns in them."""
        vectors = EncodingVectors(self.calibration, self.cycles(), grid.axes(), voxels)
        if self.compression:
            return [self.compression.maps(vectors.coils, vectors.waves())]
        return [vectors.coils, vectors.waves().reshape(-1, len(voxels.x))]


def gfactor_map(model: Model, lattice: Lattice) -> Real:
    """The exact ``(z, y, x)`` g-factor of plain least squares; NaN outside the object.

    It is relative to a full scan without compression, and needs no data. A volume's is computed
    on a coarser grid.
    """
    across = 256 if min(model.calibration.encoding.matrix[:2]) == 1 else 48
    grid = model.grid(across, across, lattice)
    gfactor = np.full((len(model.calibration.map_sets), *grid.shape), np.nan, np.float32)

    def fill(index: int) -> None:
        voxels = model.voxels(grid, index)
        for _, members, real in batches(set_numbers(lattice, grid, voxels.z, voxels.y), 2000):
            factors = [each.astype(complex) for each in model.factors(grid, voxels.take(members.ravel()))]
            inverse = inverse_normal(factors, np.arange(real.size).reshape(real.shape), real, UNDAMPED)
            gfactor[voxels.take(members[real])] = np.sqrt(variance(inverse)[real])

    parallel_map(fill, range(grid.n_folds))
    return largest_of_sets(model.calibration, gfactor, grid)


def interpolation_maps(model: Model, grid: Grid, k: Real) -> tuple[Real, Real]:
    """The power and cardinal functions of the central readout at the ``(point, 3)`` of ``(kz, ky, kx)``.

    Each point's Fourier function is approximated, over the object, by a weighted sum of that readout's
    encoding functions. The power function is the relative error that is left: 0 where the readout measures
    the point, 1 where it knows nothing of it. The cardinal function is the norm of the weights, which is the
    noise of the estimate; it is 1 for a point that one uniform coil samples directly.
    """
    axes = grid.axes()

    def sums(index: int) -> Real:
        voxels = model.voxels(grid, index)
        if not len(voxels.x):
            return np.zeros((3, len(k)))
        where, factors = voxels[1:], model.factors(grid, voxels)
        rows = (
            factors[0] if len(factors) == 1 else (factors[0][:, None] * factors[1]).reshape(-1, len(where[0]))
        )
        if len(rows) > rows.shape[1]:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        rows = rows.astype(complex) / math.sqrt(grid.n_z * grid.n_y)
        positions = np.stack([axis[at] for axis, at in zip(axes, where, strict=True)], axis=1)
        targets = np.exp(2j * np.pi * positions @ k.T) / math.sqrt(grid.n_z * grid.n_y * grid.density)
        normal = rows @ rows.conj().T + INTERPOLATION_DAMPING * np.eye(len(rows))
        weights = np.linalg.solve(normal, rows @ targets)
        parts = targets, targets - rows.conj().T @ weights, weights
        return np.array([np.linalg.norm(part, axis=0) ** 2 for part in parts])

    whole, left, noise = np.sum(parallel_map(sums, range(grid.n_folds)), axis=0)
    return np.sqrt(left / whole), np.sqrt(noise)
