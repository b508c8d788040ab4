"""The lines from which one state's field can be estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._maths.calibrate.blocks import complete_rectangle
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Encoding, Lines, some_lines

FEWEST_LINES = 6
"""The narrowest block, along each encoded axis, that can be calibrated from."""
N_SAMPLE_LINES = 16


@dataclass(frozen=True, eq=False)
class Evidence:
    """All lines have the readout of ``encoding``. Each source's are None until they are complete.

    period: the announced one, in samples.
    projections: rows along ky and along kz, each without and with its wave.
    modulated: the modulated ACS.
    stretch: the image's ``(z, y)`` field of view over that of these two.
    sample, centre, lattice: of the imaging lines, the few nearest to the centre of k-space, the fully sampled
        rectangle there, and all that are central.
    is_whole, is_final: whether an image has all its lines, and whether no line of any kind will follow.
    is_declared_plain, is_plain: whether the user says that there is no modulation, and whether that is known.
    first_sample: the one that was acquired first.
    likely: a field from which to start, such as another slice's.
    earlier: the field of another echo, which this one may well repeat.
    name, lack: for messages, whose lines these are and what to call the want of a modulated ACS.
    """

    encoding: Encoding
    standard: Lines
    period: float | None = None
    projections: tuple[tuple[Lines, Lines], ...] = ()
    modulated: Lines | None = None
    stretch: tuple[float, float] = (1, 1)
    sample: Lines | None = None
    centre: Lines | None = None
    lattice: Lines | None = None
    is_whole: bool = False
    is_final: bool = False
    is_declared_plain: bool = False
    is_plain: bool = False
    first_sample: int = 0
    likely: Field | None = None
    earlier: Field | None = None
    name: str = "the scan"
    lack: str = "no modulated ACS"

    def with_all(self, imaging: Lines) -> Evidence:
        """The final evidence, once these are all the imaging lines."""
        k, centre = imaging.k, None
        nearest = np.argsort(np.hypot(*k.T), kind="stable")[:N_SAMPLE_LINES]
        shared = ((k >= self.standard.k.min(0)) & (k <= self.standard.k.max(0))).all(1)
        if not k[nearest[0]].any():
            kz, ky = complete_rectangle(k[shared], self.encoding.matrix[:2])
            if (np.array([len(kz), len(ky)]) >= np.minimum(FEWEST_LINES, self.encoding.matrix[:2])).all():
                centre = some_lines(imaging, np.isin(k[:, 0], kz) & np.isin(k[:, 1], ky))
        sample = some_lines(imaging, nearest)
        return replace(self, sample=sample, centre=centre, lattice=imaging, is_whole=True, is_final=True)
