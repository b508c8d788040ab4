"""Whether an image can be trusted, and if not, why. benchmarks/diagnosis.py tries the thresholds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._maths import thresholds
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.compress.probe import Probe
from gpjc_stream._maths.model.encoding import Complex, Mask, grid_axes
from gpjc_stream._maths.model.sampling import typical_lattice
from gpjc_stream._maths.plan import own_lattices
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._maths.residual import Residual

_AT_ONE_KY = 1.4
"""The residual's power over what a healthy scan may leave, from which the image is in doubt."""
_CHANCE = 4.5
"""Standard deviations of the noise that are added to these."""
_SHRINKAGE = 0.6
"""Also added under FISTA, whose penalties leave a residual on purpose."""
_GROSS = 0.25
"""A share of the signal so large that only another modulation leaves it."""
_SPIKE, _SPIKE_CONTRAST = 25, 10
"""A cell's power over what is allowed, and over that of the rest of its line."""
_BRIGHT_EDGE, _BRIGHT_RIM = 0.08, 0.33
"""The image's power at the edge of the field of view, and of the mask, over that within the mask."""
_AT_TWO_KY = 0.65
"""The share of the excess that a sudden move leaves beside the line at which it happened."""
_IN_COLUMNS = 2
"""How far the residual stands out at the x of a vessel."""

_WRAPPING = "tissue beyond the field of view wraps into it"
_MOVED_AFTER = "the subject moved after the ACS, and partly out of the coil maps"
_MOVED_DURING = "the subject moved during the imaging lines"
_BREATH = "the breath or a drift of the main field changed the phase from line to line"
_PULSATION = "vessels or fluid pulsate"
_STATES = "the modulation is not the calibrated one in every line (if it has states, set state_counter)"
_MODULATION = "the modulation differs from the calibrated one"


class Diagnosis:
    """What the residual of a solved problem shows.

    residuals: each group's.
    """

    def __init__(self, problem: ImageProblem, residuals: Sequence[Complex], solver: str) -> None:
        self._problem, self._solver = problem, solver
        absorbed = int(problem.maps[0].starts[-1]) / sum(each.size for each in residuals)
        # Results keep these, so they get groups that hold no virtual maps.
        light = [
            replace(part, group=GroupModel(part.group.calibration, part.group.compression))
            for part in problem.parts
        ]
        self.residuals = [
            Residual(*pair, max(1 - absorbed, 0.15)) for pair in zip(light, residuals, strict=True)
        ]

    def spikes(self) -> list[Mask]:
        """Each group's ``(line, cycle)`` cells that stand alone far above the rest, if they matter."""
        lone = [_lone_cells(each) for each in self.residuals]
        held = sum(each.power[cells].sum() for each, cells in zip(self.residuals, lone, strict=True))
        return lone if held > 0.3 * self.total else []

    @property
    def total(self) -> float:
        """The power of all cells."""
        return float(sum(each.power.sum() for each in self.residuals))

    @property
    def excess(self) -> float:
        """Above 1 if the residual is too large for a healthy scan."""
        return max(map(self._excess, self.residuals))

    def without(self, cells: Sequence[Mask], first: bool) -> list[GroupLines]:
        """The lines with these cells moved towards what all the others predict of them.

        first: a single sample that is mostly spike starts from zero, as the image has absorbed much of it.
        """
        parts = []
        for part, each, cut in zip(self._problem.parts, self.residuals, cells, strict=True):
            data = part.data - each.values * cut[:, None] / np.float32(max(each.freedom, 0.6))
            is_sample = part.group.compression.cycles.n_instants == 1
            blank = (first and is_sample) & cut & (each.power * each.freedom > each.signal / 5)
            parts.append(replace(part, data=data * ~blank[:, None]))
        return parts

    def warnings(self, image: Complex) -> Iterator[str]:
        """A line for each doubt about the ``(z, y, x)`` image on the encoding's matrix."""
        yield from self._of_the_encoding()
        yield from _across_the_edge(image)
        worst = max(self.residuals, key=self._excess)
        if (apart := max(part.disagreement for part in self._problem.parts)) > thresholds.REPEATS_DIFFER:
            yield Doubt(
                Code.REPEATS,
                f"expect artefacts: repeats of a line differ by {apart:.0%} of the signal, yet are averaged. "
                "Either the phase or the subject changed between averages, or some are navigators or other "
                "echoes that lack their flag or counter",
            )
        elif self._excess(worst) > 1:
            share = worst.unexplained
            first, *others = _causes(worst, image, share, self._problem.plan.lattice is not None)
            if self._solver != "direct" and share > _GROSS / 2:
                others.append("the solver stopped early")
            yield Doubt(
                Code.UNEXPLAINED,
                f"expect artefacts: the image leaves {share:.1%} of the signal unexplained. Probably {first}"
                + "".join(f"; or else {other}" for other in others),
            )

    def _excess(self, residual: Residual) -> float:
        """Above 1 if the residual is too large, overall or at one ky. A move shows only where it happened."""
        left, allowed, n_cells = (
            residual.by_ky(cells)[1]
            for cells in (residual.power, residual.allowed, np.ones_like(residual.power))
        )
        n_values = n_cells * residual.values.shape[1] * residual.freedom
        more = _SHRINKAGE * (self._solver == "fista")
        overall = (
            left.sum()
            / allowed.sum()
            / (thresholds.RESIDUAL_OVERALL + more + _CHANCE / math.sqrt(n_values.sum()))
        )
        limits = np.maximum(_AT_ONE_KY + _CHANCE / np.sqrt(n_values), thresholds.RESIDUAL_AT_ONE_KY) + more
        return float(max(overall, (left / allowed / limits).max()))

    def _of_the_encoding(self) -> Iterator[str]:
        problem = self._problem
        lattice, group = problem.plan.lattice, problem.parts[0].group
        judged = lattice or typical_lattice(problem.calibration.encoding.matrix)
        if lattice is None and problem.levels.areas.mean() < judged.acceleration / 2:
            return
        gfactor, ratio = group.noise(judged)
        if ratio > thresholds.DOUBTFUL_NOISE_RATIO:
            yield Doubt(
                Code.COMPRESSION,
                f"compressing {group.compression.factor:.1f}x raises this scan's noise and aliasing about "
                f"{ratio:.1f}-fold; lower compression_factor",
            )
        if len(problem.parts) > 1 and (lattices := own_lattices([(p.group, p.k) for p in problem.parts])):
            first, *others = (
                Probe(part.group.calibration, part.group.compression.cycles, lattices[0])
                for part in problem.parts
            )
            origins = np.array([(each.origin_z, each.origin_y) for each in lattices])
            gfactor = first.gfactor_with(list(zip(others, origins[1:] - origins[0], strict=True)))
        times = judged.acceleration * max(1, len(problem.calibration.bands))
        # FISTA's penalties hold down noise that this g-factor counts.
        if lattice is not None and gfactor > thresholds.DOUBTFUL_GFACTOR * (
            2 if self._solver == "fista" else 1
        ):
            yield Doubt(
                Code.GFACTOR,
                f"the coils and the modulation can hardly unfold {times}x undersampling "
                f"(the mean g-factor is {gfactor:.0f} or more), so expect aliasing and noise"
                + "; solver=fista may do much better"
                * (self._solver != "fista"),
            )


def count_spikes(cells: Sequence[Mask]) -> int:
    """Cells in a row count as one."""
    return sum(int(np.count_nonzero(np.diff(each, axis=1, prepend=False) & each)) for each in cells)


def _across_the_edge(image: Complex) -> Iterator[Doubt]:
    """The data cannot tell a subject that lies there from lines of alternating sign, so it is not moved."""
    power = np.abs(image) ** 2
    for axis, name in enumerate("zyx"):
        profile, n = power.sum(tuple({0, 1, 2} - {axis})), image.shape[axis]
        edge, middle = min(profile[0], profile[-1]), profile[3 * n // 8 : 5 * n // 8 + 1].min()
        if n >= 8 and edge > profile.mean() / 2 and middle < thresholds.EMPTY_MIDDLE * edge:
            yield Doubt(
                Code.WRAP,
                f"the subject lies across the edge of the field of view along {name}, and the middle is "
                "empty. If alternate lines are negated, as on GE scanners, shift the image by half",
            )


def _lone_cells(residual: Residual) -> Mask:
    ratio = residual.power / residual.allowed
    lone: Mask = ratio > _SPIKE * np.where(residual.cycles, 1, _SPIKE_CONTRAST)
    if lone.any():
        beside = [np.abs(np.arange(-5, 6)) > 3]
        flanks = ndimage.maximum_filter(residual.power, footprint=beside, mode="wrap")
        typical = np.quantile(residual.power, 0.7, axis=1, keepdims=True)
        lone &= residual.power > _SPIKE_CONTRAST * (flanks if ratio.shape[1] > 11 else typical)
        lone &= residual.power > ndimage.maximum_filter(residual.power, (5, 5), mode="wrap") / 2.5
        lone &= lone.sum(0) < max(3, lone.sum() / 3)  # what many lines show at one time is the model's error
    return lone


def _causes(residual: Residual, image: Complex, share: float, is_regular: bool) -> list[str]:
    """The likeliest first. share: of the signal, that is unexplained."""
    calibration, power = residual.part.group.calibration, np.abs(image) ** 2
    if calibration.bands:
        return ["the subject moved", "the multiband factor, or the CAIPI phase of some lines, is another"]
    mask = calibration.support(grid_axes(image.shape)).any(0)
    power *= mask / max(float(power.mean(where=mask)), 1e-30)
    rim = mask & ~ndimage.minimum_filter(mask, 3, mode="nearest")
    edges = [power[:, [0, -1]]] + [power[[0, -1]]] * (len(power) > 1)
    modulation = [] if calibration.field is None else [_STATES if share > _GROSS / 2 else _MODULATION]
    if max(each.mean() for each in edges) > _BRIGHT_EDGE + share:  # a gross fault lights up everything
        return [_WRAPPING, "the subject moved or breathed", *modulation]
    if modulation and share > _GROSS:
        return [_STATES, "the subject moved"]
    if rim.any() and power[rim].mean() > _BRIGHT_RIM:
        return [_MOVED_AFTER, _BREATH, *modulation]
    if modulation and share > 0.6 * _GROSS:
        return [_STATES, "the subject moved"]
    excess = np.sort(residual.by_ky(residual.power - residual.allowed)[1].clip(0))
    if excess[-2:].sum() > _AT_TWO_KY * excess.sum():
        return [_MOVED_DURING, _BREATH, *modulation]
    n_z, n_y, n_x = image.shape
    columns = residual.image(grid_axes((min(n_z, 5), min(n_y, 64), min(n_x, 128)))).mean((0, 1))
    if columns.max() > _IN_COLUMNS * np.quantile(columns, 0.75):
        return [_PULSATION, _MOVED_DURING, _BREATH]
    # On a lattice the field has been checked against the lines themselves.
    return [_BREATH, _MOVED_DURING, *modulation] if is_regular else [*modulation, _MOVED_DURING, _BREATH]
