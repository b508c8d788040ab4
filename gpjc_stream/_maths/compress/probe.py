"""A sample of the object's voxels, from which compression is designed and its cost in noise foreseen."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import parallel_map
from gpjc_stream._maths.compress.gfactor import inverse_normal, variance
from gpjc_stream._maths.model.alias_sets import batches, set_numbers
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Complex, Integers, Mask, Real, phasor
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
        voxels = Voxels.of(calibration.support(grid.axes()))
        if not len(voxels.x):
            raise GpjcError("the calibration's object mask is empty: the standard ACS shows no signal")

        numbers = set_numbers(lattice, grid, voxels.z, voxels.y) * n_folds + voxels.x % n_folds
        generator, most = np.random.default_rng(0), _MOST_VALUES // cycles.times().size
        sets = generator.permutation(np.unique(numbers))
        judged = np.isin(
            numbers, sets[: math.ceil(len(sets) * min(_N_JUDGED_VOXELS, most / 3) / len(numbers))]
        )
        others = np.sort(generator.permutation(np.flatnonzero(~judged))[:most])
        chosen = voxels.take(np.concatenate([np.flatnonzero(judged), others]))
        vectors = EncodingVectors(calibration, cycles, grid.axes(), chosen)
        self.coils, self.waves, self.judged = vectors.coils, vectors.waves(), slice(int(judged.sum()))
        self._places = np.stack([grid.axes()[0][chosen.z], grid.axes()[1][chosen.y]])
        self._batches = [batch[1:] for batch in batches(numbers[judged], 500)]
        self._whole = self._variances(self.coils, self.waves.reshape(-1, len(chosen.x)))
        self.gfactor = math.sqrt(np.minimum(self._whole, _HOPELESS).mean())

    def gfactor_with(self, others: Sequence[tuple[Probe, tuple[int, int]]]) -> float:
        """That of several states together. others: their probes, and their lattices' offsets from it."""
        turned = [
            each.waves * phasor(-2 * np.pi * np.array(offset) @ self._places) for each, offset in others
        ]
        waves = np.concatenate([self.waves, *turned]).reshape(-1, self.coils.shape[1])
        variances = self._variances(self.coils, waves / np.float32(math.sqrt(1 + len(others))))
        return math.sqrt(np.minimum(variances, _HOPELESS).mean())

    def noise_ratio(self, *factors: Complex) -> float:
        """The noise with ``(map, judged voxel)`` maps or their factors, over that without compression.

        It is the worse of two means, so that a few hopeless voxels neither hide a loss nor escape notice.
        """
        variances = self._variances(*factors)
        return math.sqrt(max(variances.sum() / self._whole.sum(), (variances / self._whole).mean()))

    def _variances(self, *factors: Complex) -> Real:
        def of(batch: tuple[Integers, Mask]) -> Real:
            return variance(inverse_normal(factors, *batch, _DAMPING))[batch[1]]

        return np.concatenate(parallel_map(of, self._batches))
