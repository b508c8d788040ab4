"""Fit a modulation with no period, and decide whether the image needs it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.calibrate.field.aperiodic.maps import find_maps
from gpjc_stream._maths.calibrate.field.aperiodic.readings import Reader
from gpjc_stream._maths.calibrate.field.aperiodic.readout_residual import ReadoutResidual, readout_residual
from gpjc_stream._maths.calibrate.field.aperiodic.tracking import track_waveforms, typical_period
from gpjc_stream._maths.calibrate.field.basis import PeriodicModel, harmonic_waveforms
from gpjc_stream._maths.calibrate.field.prediction import Blocks, make_template
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Integers, Real
from gpjc_stream._maths.thresholds import CLEAN, DOUBTFUL, REFUSED

_REPEATING = 0.1  # radians


@dataclass(frozen=True, eq=False)
class AperiodicFit:
    """A field with waveforms, whether they seem to have a period after all, and what the field leaves."""

    field: Field
    displacement: Real | None
    repeats: bool
    left: ReadoutResidual

    def ends_the_search(self, residual: float) -> bool:
        """Whether no periodic fit will improve on one with this ``residual``.

        None will if the field does not repeat, or if giving up the period gains nothing.
        """
        return (self.beats(None) and not self.repeats) or 0.8 * residual < self.left.residual < 2 * DOUBTFUL

    def beats(self, periodic: ReadoutResidual | None) -> bool:
        """Whether it is worth the slower solve. It is not if, as after motion, it fits hardly better."""
        own = self.left
        if periodic is None:
            return own.residual < DOUBTFUL
        better = own.residual < max(CLEAN, 0.92 * periodic.residual)
        return better and own.harm < 0.6 * periodic.harm and own.residual < 2 * DOUBTFUL


def fit_aperiodic(
    blocks: Blocks, announced: float | None, at_echo: PeriodicModel | None = None
) -> AperiodicFit | None:
    """The field followed through the whole readout, or None if it is not found.

    at_echo: a model that holds around the echo, which spares the search for the maps.
    """
    template, basis, encoding = (
        make_template(blocks, 9 if blocks.is_volume else 12),
        blocks.basis(),
        blocks.encoding,
    )
    spacing = max(1, int(min(0.6 * encoding.oversampling, (announced or np.inf) / 10)))
    try:
        if at_echo is not None:
            every = np.arange(encoding.n_samples)
            times: Integers = every[np.abs(encoding.kx(every * 1.0)) <= template.reach][::spacing]
            angles = 2 * np.pi * (times - encoding.center_sample) / at_echo.period
            basis, waveforms = at_echo.basis, harmonic_waveforms(len(at_echo.harmonics), angles)
            seed, maps = template.principal(basis, waveforms, at_echo.harmonics)
        elif found := find_maps(template, basis, spacing):
            maps, times, seed = found
        else:
            return None
        reader = Reader(template, basis, maps, None if at_echo is None else at_echo.drift)
        # At the weak ends of the seed, wild values can fit single samples too. Then its middle must do.
        for kept in (np.ones(len(times), bool), np.abs(times - np.median(times)) <= 0.3 * np.ptp(times)):
            some = times[kept], seed[:, kept]
            waveforms = track_waveforms(reader, typical_period(*some), *some)
            if (left := readout_residual(reader, waveforms)).residual < REFUSED or at_echo is not None:
                break
    except np.linalg.LinAlgError:  # only a fit that has already run away is this ill-conditioned
        return None
    field = Field(typical_period(np.arange(waveforms.shape[1]), waveforms), basis.tensor(maps), waveforms)
    displacement = None if at_echo is None else template.displacement(at_echo)
    return AperiodicFit(field, displacement, _repeats(waveforms), left)


def _repeats(waveforms: Real) -> bool:
    """Whether the middle of the ``(map, sample)`` waveforms matches itself a long way on."""
    n = waveforms.shape[1]
    middle = waveforms[:, n // 8 : n - n // 8]
    slopes = np.gradient(middle, axis=1)
    for lag in range(n // 4, n // 2 + 1):
        change, slope = middle[:, lag:] - middle[:, :-lag], slopes[:, lag:]
        fraction = np.clip(np.vdot(slope, change) / (np.vdot(slope, slope) + 1e-20), -1, 1)
        if ((change - fraction * slope) ** 2).sum(0).mean() < _REPEATING**2:
            return True
    return False
