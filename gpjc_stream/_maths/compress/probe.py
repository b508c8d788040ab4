"""A sample of the object's voxels, from which compression is designed and its cost in noise foreseen."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import blas, lapack

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.alias_sets import set_numbers
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Complex, Real, phasor
from gpjc_stream._maths.model.encoding_vectors import EncodingVectors, Voxels
from gpjc_stream._maths.model.grid import Grid
from gpjc_stream._maths.model.sampling import Lattice

_N_JUDGED_VOXELS = 2500
_MOST_VALUES = 2**22
"""Of the waves. It limits the sample only where cycles differ, and a voxel has a value for every sample."""
_DAMPING = 5e-5
"""About the least that the solvers use. It bounds the noise of voxels that the sampling cannot separate."""
_HOPELESS = 1e3
"""The most that one voxel adds to the mean of the squared g-factor."""


class Probe:
    """Whole alias sets of a lattice, spread evenly over the object.

    coils: ``(coil, voxel)``; waves: ``(group, instant, voxel)``; see `EncodingVectors`.
    judged: the leading voxels, those of the sets on which noise is measured.
    gfactor: their root mean square g-factor without compression.
    """

    def __init__(self, calibration: SignalModel, cycles: Cycles, lattice: Lattice) -> None:
        encoding = calibration.encoding
        n_z, n_y, _ = encoding.matrix
        across = 64 if min(n_z, n_y) == 1 else 24
        n_folds = min(cycles.n_folds, math.ceil(1.5 * across * encoding.oversampling / cycles.period))
        grid = Grid.of(encoding, cycles, *lattice.padded(min(n_z, across), min(n_y, across)), n_folds)
        voxels = Voxels.of(support := calibration.support(grid.axes()))
        if not len(voxels.x):
            raise GpjcError("the calibration's object mask is empty: the standard ACS shows no signal")

        numbers = set_numbers(lattice, grid, voxels.z, voxels.y) * n_folds + voxels.x % n_folds
        generator, most = np.random.default_rng(0), _MOST_VALUES // cycles.times().size
        sets = generator.permutation(np.unique(numbers))
        judged = np.isin(
            numbers, sets[: math.ceil(len(sets) * min(_N_JUDGED_VOXELS, most / 3) / len(numbers))]
        )
        others = np.sort(generator.permutation(np.flatnonzero(~judged))[:most])
        by_set = np.flatnonzero(judged)[np.argsort(numbers[judged], kind="stable")]
        chosen = voxels.take(np.concatenate([by_set, others]))
        vectors = EncodingVectors(calibration, cycles, grid.axes(), chosen)
        self.coils, self.waves, self.judged = vectors.coils, vectors.waves(), slice(int(judged.sum()))
        self._places = np.stack([grid.axes()[0][chosen.z], grid.axes()[1][chosen.y]])
        ends = np.cumsum(np.unique(numbers[judged], return_counts=True)[1]).tolist()
        self._sets = [slice(*each) for each in itertools.pairwise([0, *ends])]
        self._whole = self._variances(self.coils, self.waves.reshape(-1, len(chosen.x)))
        # Where tissue is given many sets for want of knowing which, only their sum means anything.
        n_sets = support.sum(0).max((0, 1))[chosen.x[self.judged]] / max(1, len(calibration.bands))
        self._known = n_sets <= max(2, n_sets.min())
        self.gfactor = self._mean_gfactor(self._whole)

    def gfactor_with(self, others: Sequence[tuple[Probe, tuple[int, int]]]) -> float:
        """That of several states together. others: their probes, and their lattices' offsets from it."""
        turned = [
            each.waves * phasor(-2 * np.pi * np.array(offset) @ self._places) for each, offset in others
        ]
        waves = np.concatenate([self.waves, *turned]).reshape(-1, self.coils.shape[1])
        return self._mean_gfactor(self._variances(self.coils, waves / np.float32(math.sqrt(1 + len(others)))))

    def _mean_gfactor(self, variances: Real) -> float:
        return math.sqrt(np.minimum(variances[self._known], _HOPELESS).mean())

    def noise_ratio(self, *factors: Complex) -> float:
        """The noise with ``(map, judged voxel)`` maps or their factors, over that without compression.

        It is the worse of two means, so that a few hopeless voxels neither hide a loss nor escape notice.
        """
        variances = self._variances(*factors)
        return math.sqrt(max(variances.sum() / self._whole.sum(), (variances / self._whole).mean()))

    def _variances(self, *factors: Complex) -> Real:
        """``(judged voxel,)``. They include the aliasing that the damping leaves, so none looks too quiet."""
        variances = np.empty(self.judged.stop)
        for members in self._sets:
            normal = reduce(np.multiply, [blas.cherk(1, each[:, members].T) for each in factors])
            normal.flat[:: len(normal) + 1] += _DAMPING
            factor, has_failed = lapack.cpotrf(normal, overwrite_a=True)
            rows = lapack.ctrtri(factor, overwrite_c=True)[0]
            variances[members] = 1 / _DAMPING if has_failed else np.square(np.abs(rows)).sum(1)
        return variances
