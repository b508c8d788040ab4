"""The description of a scan to simulate."""

import math
from dataclasses import dataclass

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.encoding import Encoding

STACK = 0.6
"""The height of a stack of slices, in fields of view."""
_CHOICES = {
    "field": ("wave", "fronsac", "local", "none"),
    "sampling": ("regular", "caipi", "poisson"),
    "course": ("steady", "ramp", "settling", "chirp", "two-tone"),
}
_RANGES = {
    (1, 1024): ("n_coils",),
    (1, math.inf): ("oversampling", "acceleration", "acs"),
    (0, math.inf): ("strength", "seed", "full_centre"),
    (1, 4): ("refinement",),
    (0, 60_000): ("tr_ms",),
    (1, 64): ("n_states", "n_echoes", "n_slices", "multiband"),
    (0.1, 3): ("head_size",),
    (-1, 1): ("head_offset", "motion_at", "drift"),
    (-16, 16): ("readout_delay",),
    (-90, 90): ("motion",),
    (0, 100_000): ("spikes", "spike_height"),
}


@dataclass(frozen=True)
class Protocol:
    """A scan's settings. The defaults give a tiny 2D wave scan.

    matrix: ``(z, y, x)`` voxels; z is 1 for a slice.
    period: ADC samples per modulation cycle; need not be whole.
    strength: the modulation's largest swing in k-space within the head, peak to peak, in lines.
    one_sided: the swing starts at one end, as it does when a sine gradient starts with the readout.
    acceleration: ``(z, y)`` lattice steps. A Poisson disc keeps one line in their product, which need
        not be whole. The z step of a slice is ignored.
    caipi_shift: with ``caipi`` sampling, the kz shift from one sampled ky to the next.
    acs: ``(z, y)`` lines in each calibration block, clipped to the matrix.
    snr: of the fully sampled image, averaged over the head.
    refinement: how much finer than the image the object's grid is. At 1 the voxel model is exact.
    fov_mm: ``(z, y, x)``; by default 220 mm along x with cubic voxels. It only labels the scan.
    announce_period: whether the header states the period. That of a chirp never does.
    announce_states: whether it names the counter of the states, if there are several.
    full_centre: ``(z, y)`` central lines that are imaged as well as the mask's.
    modulated_acs: whether the scan has one.
    other_contrast: the ACS shows the tissues in another order of brightness than the image.
    course: how the waveform runs through the readout. A ``ramp`` rises over the first cycle and falls over
        the last, ``settling`` starts 30% weak with a time constant of 2.5 cycles, a ``chirp`` ends 25% faster
        than it starts, and ``two-tone`` has a third of its swing at 1.618 times the frequency.
    n_states: successive imaging lines take turns among these, each ``1 / n_states`` of a cycle further on.
        Each has a modulated ACS, and the counter ``user0`` tells them apart.
    n_echoes: each is weaker than the one before and has another phase. All have an ACS.
    bipolar: every second echo is read backwards, under the same waveform.
    readout_delay: of its gradient, in samples.
    n_slices, multiband: of a 2D scan, and how many of them are excited at once. Each has its own ACS.
    band_shift: the CAIPI phase from band to band, in cycles for each sampled line; by default 1 / multiband.
    head_size, head_offset: ``(z, y, x)``, in multiples of the usual size and fractions of the field of view.
        The head wraps where it leaves the field of view, which it fills at a size of about 1.1.
    motion: one sudden move, as ``(z, y, x)`` voxels and degrees about z.
    motion_at: the share of the imaging lines that precede the move. Below 0 it is between the ACS blocks.
    pulsation: the share by which the signal of three bright vessels beats. None is a head without them.
    drift: the share by which the modulation is stronger in the imaging lines than in the ACS.
    spikes: bursts of 1 to 3 samples in the imaging lines.
    spike_height: theirs, as a share of the largest sample.
    """

    matrix: tuple[int, int, int] = (1, 48, 48)
    n_coils: int = 8
    oversampling: int = 4
    period: float = 24
    field: str = "wave"
    strength: float = 4
    one_sided: bool = False
    sampling: str = "regular"
    acceleration: tuple[float, float] = (1, 2)
    caipi_shift: int = 1
    acs: tuple[int, int] = (16, 24)
    snr: float = 100
    seed: int = 0
    refinement: float = 1.5
    fov_mm: tuple[float, float, float] | None = None
    tr_ms: float = 10
    announce_period: bool = True
    announce_states: bool = True
    full_centre: tuple[int, int] = (0, 0)
    modulated_acs: bool = True
    other_contrast: bool = False
    course: str = "steady"
    n_states: int = 1
    n_echoes: int = 1
    bipolar: bool = False
    readout_delay: float = 0
    n_slices: int = 1
    multiband: int = 1
    band_shift: float | None = None
    head_size: tuple[float, float, float] = (1, 1, 1)
    head_offset: tuple[float, float, float] = (0, 0, 0)
    motion: tuple[float, float, float, float] = (0, 0, 0, 0)
    motion_at: float = 0
    pulsation: float | None = None
    drift: float = 0
    spikes: int = 0
    spike_height: float = 0.3

    def __post_init__(self) -> None:
        n_samples = self.matrix[-1] * self.oversampling
        whole_steps = all(step % 1 == 0 for step in self.acceleration)
        rules = {
            "the matrix needs at least 4 voxels along x and y, and 1 along z": (
                len(self.matrix) == 3 and min(self.matrix[1:]) >= 4 and self.matrix[0] >= 1
            ),
            "a readout or an axis can have at most 65535 samples": max(n_samples, *self.matrix) < 2**16,
        }
        for name, words in _CHOICES.items():
            rules[f"the {name} must be one of {', '.join(words)}"] = getattr(self, name) in words
        for (low, high), names in _RANGES.items():
            for name in names:
                values, usual = (np.ravel(getattr(each, name)) for each in (self, Protocol))
                rule = f"{name} takes {len(usual)} finite number{'s' * (len(usual) > 1)} from {low} to {high}"
                rules[rule] = len(values) == len(usual) and all(
                    low <= x <= high and x < math.inf for x in values
                )
        rules |= {
            f"the period must be from 2 samples to the readout's {n_samples}": (
                self.field == "none" or 2 <= self.period <= n_samples
            ),
            "only poisson sampling takes steps that are not whole": whole_steps or self.sampling == "poisson",
            "the SNR must be positive and finite": 0 < self.snr < math.inf,
            "the field of view must be positive": all(0 < size < math.inf for size in self.fov_mm or ()),
            "a bipolar scan needs at least two echoes": self.n_echoes > 1 or not self.bipolar,
            "only a 2D scan has slices": 1 in (self.n_slices, self.matrix[0]),
            "multiband must divide the number of slices": self.n_slices % max(1, self.multiband) == 0,
            "the band shift must be from -1 to 1": abs(self.band_shift or 0) <= 1,
            "the pulsation must be from 0 to 1": 0 <= (self.pulsation or 0) <= 1,
        }
        for rule, holds in rules.items():
            if not holds:
                raise GpjcError(f"cannot simulate this scan: {rule}")

    @property
    def encoding(self) -> Encoding:
        """The Fourier encoding, with a symmetric echo."""
        n_samples = self.matrix[2] * self.oversampling
        return Encoding(self.matrix, n_samples, n_samples // 2, self.oversampling)

    @property
    def shift(self) -> float:
        """``band_shift``, or its default."""
        return 1 / self.multiband if self.band_shift is None else self.band_shift

    @property
    def grid(self) -> tuple[int, ...]:
        """The ``(z, y, x)`` size of the object's grid within the field of view."""
        return tuple(1 if n == 1 else round(n * self.refinement) for n in self.matrix)
