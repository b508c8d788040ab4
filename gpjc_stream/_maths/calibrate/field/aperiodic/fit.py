"""Fit a modulation with no period, and decide whether the image needs it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.calibrate.field.aperiodic.maps import find_maps
from gpjc_stream._maths.calibrate.field.aperiodic.readings import Reader
from gpjc_stream._maths.calibrate.field.aperiodic.readout_residual import ReadoutResidual, readout_residual
from gpjc_stream._maths.calibrate.field.aperiodic.tracking import track_waveforms, typical_period
from gpjc_stream._maths.calibrate.field.prediction import Blocks, make_template
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Real

HARMLESS = 0.08  # a `ReadoutResidual.harm` that raises the image's error by a few percent of itself
_GOOD = 0.10  # a residual, as a fraction of the signal
_REPEATING = 0.1  # radians


@dataclass(frozen=True, eq=False)
class AperiodicFit:
    """A field with waveforms, whether they seem to have a period after all, and what the field leaves."""

    field: Field
    repeats: bool
    left: ReadoutResidual

    def ends_the_search(self, residual: float) -> bool:
        """Whether no periodic fit will improve on one with this ``residual``.

        None will if the field does not repeat, or if giving up the period gains nothing.
        """
        return (self.beats(None) and not self.repeats) or 0.8 * residual < self.left.residual < 2 * _GOOD

    def beats(self, periodic: ReadoutResidual | None) -> bool:
        """Whether it is worth the slower solve. It is not if, as after motion, it fits hardly better."""
        own = self.left
        if periodic is None:
            return own.residual < _GOOD
        return own.harm < 0.5 * periodic.harm and own.residual < max(_GOOD, 0.6 * periodic.residual)


def fit_aperiodic(blocks: Blocks, announced: float | None) -> AperiodicFit | None:
    """The field followed through the whole readout, or None if it is not found."""
    template, basis = make_template(blocks, 9 if blocks.is_volume else 12), blocks.basis()
    spacing = max(1, int(min(0.6 * blocks.encoding.oversampling, (announced or np.inf) / 10)))
    try:
        if (found := find_maps(template, basis, spacing)) is None:
            return None
        maps, times, seed = found
        reader = Reader(template, basis, maps)
        waveforms = track_waveforms(reader, typical_period(times, seed), times, seed)
    except np.linalg.LinAlgError:  # only a fit that has already run away is this ill-conditioned
        return None
    period = typical_period(np.arange(waveforms.shape[1]), waveforms)
    return AperiodicFit(
        Field(period, basis.tensor(maps), waveforms), _repeats(waveforms), readout_residual(reader, waveforms)
    )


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
