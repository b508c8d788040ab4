"""Lines that share a field, and so a compression and its virtual maps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.compress.design import noise_ratio
from gpjc_stream._maths.compress.probe import Probe
from gpjc_stream._maths.compress.virtual_maps import VirtualMaps
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Complex, Integers, Lines
from gpjc_stream._maths.model.grid import Grid
from gpjc_stream._maths.model.sampling import Lattice


class GroupModel:
    """The model of one state of the modulation. It keeps what it computes, for every image that uses it.

    systems: the direct solver's, of the latest image.
    """

    def __init__(self, calibration: SignalModel, compression: Compression) -> None:
        self.calibration, self.compression = calibration, compression
        self._maps: VirtualMaps | None = None
        self.systems: object = None
        self._noise = {each[0]: each[1:] for each in [compression.foreseen] if each}

    def compress(self, lines: Lines, n_averages: float = 1) -> GroupLines:
        """Equation 13 for distinct raw lines."""
        data = np.concatenate(self.compression.apply_to_many(lines.data))
        return GroupLines(self, np.asarray(lines.k, np.int64), data, n_averages)

    def maps(self, n_z: int, n_y: int) -> VirtualMaps:
        """Equation 14 on a grid of this size."""
        grid = Grid.of(self.calibration.encoding, self.compression.cycles, n_z, n_y)
        if self._maps is None or self._maps.grid != grid:
            self._maps = VirtualMaps(self.calibration, self.compression, grid)
            self._maps.keep()
        return self._maps

    def noise(self, lattice: Lattice) -> tuple[float, float]:
        """The mean g-factor on this lattice without compression, and how many times compression raises it."""
        if lattice not in self._noise:
            probe = Probe(self.calibration, self.compression.cycles, lattice)
            self._noise[lattice] = probe.gfactor, noise_ratio(self.compression, probe)
        return self._noise[lattice]


@dataclass(frozen=True, eq=False)
class GroupLines:
    """A group's part of an image. k: ``(line, 2)``; data: ``(line, map, cycle)``, means of ``n_averages``.

    disagreement: how far the repeats lie from their means, beyond the noise, as a fraction of the signal.
    """

    group: GroupModel
    k: Integers
    data: Complex
    n_averages: float = 1
    disagreement: float = 0
