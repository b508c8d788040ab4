"""The memory that solving one image takes."""

from __future__ import annotations

import math
from dataclasses import dataclass

from gpjc_stream._host.threads import n_threads
from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.compress.virtual_maps import KEPT_BYTES
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.cycles import Cycles
from gpjc_stream._maths.model.encoding import Encoding
from gpjc_stream._maths.model.sampling import Lattice
from gpjc_stream._maths.solvers.lattice import FACTORED_BYTES, INVERTED_BYTES

_OCCUPIED = 0.7
"""The share of the field of view that a head's mask takes, at the most."""
_MAPS_PER_UNKNOWN = 1.7
"""What the automatic factor keeps of a cycle, for each voxel of a full alias set."""
_VOXEL_BYTES = 75
"""FISTA's five images, and the indices of the unknowns."""
_DATA_COPIES = 3
_NODES = 10**5


@dataclass(frozen=True)
class SolverSize:
    """What decides a solver's memory. n_maps: of one cycle. unknowns: for each voxel."""

    encoding: Encoding
    cycles: Cycles
    n_maps: int
    unknowns: float = _OCCUPIED
    lattice: Lattice | None = None

    @classmethod
    def foreseen(
        cls, encoding: Encoding, n_coils: int, period: float | None, method: str, factor: float | None
    ) -> SolverSize:
        """Before calibration, for a highly accelerated scan."""
        if period is None and encoding.oversampling > 2.5:
            period = min(10 * encoding.oversampling, encoding.n_samples)
        cycles = Cycles.of(encoding, period)
        n_maps = n_coils * cycles.n_instants
        if method != "none" and factor:
            n_maps = min(n_maps, math.ceil(n_coils * cycles.period / factor))
        elif method == "joint":
            acceleration = 9 if min(encoding.matrix[:2]) > 1 else 6
            n_maps = min(
                n_maps, math.ceil(_MAPS_PER_UNKNOWN * acceleration * cycles.period / encoding.oversampling)
            )
        return cls(encoding, cycles, n_maps)

    @classmethod
    def of(cls, calibration: SignalModel, compression: Compression, lattice: Lattice | None) -> SolverSize:
        """Once the compression is designed."""
        unknowns = sum(float((each.coils.soft_mask > 0).mean()) for each in calibration.map_sets)
        return cls(calibration.encoding, compression.cycles, compression.n_maps, unknowns, lattice)

    @property
    def line_bytes(self) -> int:
        return 8 * self.n_maps * self.cycles.n_cycles

    def n_bytes(self, n_lines: int) -> int:
        """At the peak of solving an image of so many lines."""
        n_voxels, cycles = math.prod(self.encoding.matrix), self.cycles
        n_unknowns = self.unknowns * n_voxels
        maps = 4 * n_unknowns * self.n_maps
        if maps > KEPT_BYTES:  # the rest is made a fold at a time
            maps = KEPT_BYTES + maps / cycles.n_folds * n_threads() * 0.5
        if not cycles.repeats:  # the hybrid operator's coils, PSF, planes and raw lines
            n_samples = cycles.times().size
            n_psf = n_samples * n_voxels / self.encoding.matrix[2]
            maps = 128 * n_unknowns + min(KEPT_BYTES, 24 * n_psf) + min(KEPT_BYTES, 8 * n_psf * n_threads())
            maps += 256 * n_samples * n_lines
        nodes = 8 * self.n_maps * min(_NODES, n_voxels / 4)
        factored = 0.0
        if self.lattice and cycles.repeats:
            members = self.unknowns * self.lattice.acceleration * cycles.period / self.encoding.oversampling
            factored = min(FACTORED_BYTES, 5 * n_unknowns * members) + min(INVERTED_BYTES, 4 * maps)
        working = max(_VOXEL_BYTES * n_voxels, factored + _VOXEL_BYTES / 3 * n_voxels)
        return int(maps + nodes + working + _DATA_COPIES * n_lines * self.line_bytes)
