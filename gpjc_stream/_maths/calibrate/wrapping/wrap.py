"""Notice that tissue crosses the edge of the field of view, and calibrate a scan in which it does."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.blocks import check_lines
from gpjc_stream._maths.calibrate.coils.maps import (
    Centre,
    Wraps,
    blurred_image,
    centre_of,
    espirit_maps,
    map_shape,
)
from gpjc_stream._maths.calibrate.coils.soft_mask import Brightness
from gpjc_stream._maths.calibrate.field.fit import FieldFit, NoFitError, fit_field, fit_near
from gpjc_stream._maths.calibrate.wrapping.field import fit_unfolded
from gpjc_stream._maths.calibrate.wrapping.middle import contrast, fit_middle
from gpjc_stream._maths.calibrate.wrapping.sets import sets_at_every_place, unfolded_sets
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Mask, Real, grid_axes, positions
from gpjc_stream._maths.thresholds import CROSSING, PLACES_ALIKE, PLACES_APART, ROUGH, WITHIN

_ENOUGH_LINES = 12  # with fewer, more is blurred across the edge
_N_COILS = 8  # for the first field
_NECK = 0.25  # of the brightness that counts as crossing; and the neck is no nearer to the middle
_DEPTH = 0.1  # a typical distance of wrapped tissue from the edge, in fields of view


@dataclass(frozen=True, eq=False)
class Wrap:
    """The axes along which tissue wraps, the standard ACS that shows it, and its ``(x,)`` planes."""

    axes: Wraps
    centre: Centre
    planes: Mask

    def __str__(self) -> str:
        names = " and ".join(name for name, wraps in zip("zy", self.axes, strict=True) if wraps)
        return f"tissue wraps around the field of view along {names}"

    @cached_property
    def maps(self) -> list[CoilMaps]:
        """ESPIRiT's sets of maps, which span the sensitivities of the tissues without telling them apart."""
        return espirit_maps(self.centre, map_shape(self.centre.encoding), self.axes, self.planes)

    def map_sets(self, field: Field | None, encoding: Encoding) -> tuple[MapSet, ...]:
        """Every set of maps that the scan needs, if the field has not told the places apart."""
        return sets_at_every_place(self.maps, _distinct(field, encoding, self.axes, _DEPTH, PLACES_ALIKE))


def find_wraps(
    standard: Lines, whitener: Complex, encoding: Encoding, maps: CoilMaps, width: float
) -> tuple[Wrap | None, Wrap | None]:
    """That of the head, and that of a `Body` which reaches beyond the middle of ``width`` fields of view.

    None unless there is tissue on an edge. ``maps`` rule that out for most scans, at no cost.
    """
    sure = maps.soft_mask >= 1
    near = [n > 1 and sure.take([0, -1], axis).all(axis).any() for axis, n in enumerate(sure.shape[:2])]
    if not any(near):
        return None, None
    centre, x = centre_of(standard, whitener, encoding), positions(sure.shape[2]) * width
    levels = np.array([_crossing(centre, axis) if may else 0 * x for axis, may in enumerate(near)])
    runs, body = ndimage.label(levels.max(0) > _NECK)[0], np.zeros(len(x), bool)
    for run in (x[runs == n] for n in range(1, runs.max() + 1)):
        if np.abs(run).max() > 0.5 and np.abs(run).min() > _NECK:
            body |= x * np.sign(run[0]) >= np.abs(run).min()
    body &= bool((maps.soft_mask[..., ~body] > 0).any())

    def wrap_of(judged: Mask, planes: Mask, least: float) -> Wrap | None:
        z, y = (bool(each[judged].max(initial=0) > least) for each in levels)
        return Wrap((z, y), centre, planes) if z or y else None

    return wrap_of(~body, ndimage.binary_dilation(~body), 1), wrap_of(body, body, _NECK)


def _crossing(centre: Centre, axis: int) -> Real:
    """``(x,)``, above 1 where the edge is bright both in the blurred image and in the sharp, ringing one."""
    least = CROSSING * max(1, _ENOUGH_LINES / centre.block.acquired.shape[axis]) ** 2
    z, y, x = grid_axes(map_shape(centre.encoding))
    z, y = (at - at[0] - 0.5 * (len(at) > 1) for at in (z, y))
    blurred, sharp = (Brightness.of(blurred_image(centre, (z, y, x), each)) for each in (None, axis))
    on_edge = np.minimum(blurred.values, sharp.values).take(0, axis).max(0)
    return np.asarray(on_edge * (on_edge > 3 * blurred.dim) / (least * blurred.bright))


def fit_wrapped_field(
    standard: Lines,
    modulated: Lines,
    whitener: Complex,
    encoding: Encoding,
    period: float | None,
    wraps: Wraps,
    with_maps: bool = True,
    likely: Field | None = None,
) -> FieldFit:
    """`fit_field` for blocks in which tissue ``wraps``. Where it can, it tells the places' maps apart."""
    if not any(wraps):
        return fit_field(standard, modulated, whitener, encoding, period, likely)
    check_lines(modulated, whitener.shape[1], encoding, "modulated ACS")

    def unwrapped(rough: Field | None, most: float) -> FieldFit | None:
        """The fit that ignores the wrap, if tissue beyond the edge would have spoilt it and does not."""
        shows = _distinct(rough, encoding, wraps, _DEPTH, PLACES_APART) == wraps
        return fit_near(rough, standard, modulated, whitener, encoding, max(most, WITHIN)) if shows else None

    if whole := unwrapped(likely, 0):
        return whole
    centre, middle = centre_of(standard, whitener, encoding), None
    with suppress(GpjcError):  # the whole blocks may yet fit, or else name the fault
        middle = fit_middle(
            standard, modulated, centre.mixtures[:_N_COILS] @ whitener, encoding, period, wraps, likely
        )
    if middle is None or not any(doubled := _distinct(middle.field, encoding, wraps, _DEPTH, PLACES_ALIKE)):
        try:
            return fit_field(standard, modulated, whitener, encoding, period)
        except NoFitError as error:
            raise NoFitError(f"{error}; or too much tissue wraps around the field of view") from None
    if whole := unwrapped(middle.field, 1.15 * middle.residual):
        return replace(whole, doubts=(*middle.doubts_of(Code.PERIOD), *whole.doubts))
    fit, unfolded = fit_unfolded(centre, modulated, whitener, middle, doubled)
    fit = replace(fit, residual=max(fit.residual, middle.residual))  # unfolding takes up other faults
    if fit.residual > ROUGH:
        doubt = (
            f"tissue wraps around the field of view, and unfolding it leaves {fit.residual:.0%} of the "
            "modulated ACS unexplained, so expect artefacts: the subject moved or breathed, or too "
            "much wraps"
        )
        return replace(fit, doubts=(*fit.doubts, Doubt(Code.WRAP, doubt)))
    if not with_maps or _distinct(fit.field, encoding, doubled, 0, PLACES_APART) != doubled:
        return fit
    return replace(fit, map_sets=unfolded_sets(unfolded, doubled, wraps))


def _distinct(field: Field | None, encoding: Encoding, wraps: Wraps, depth: float, least: float) -> Wraps:
    """The axes among ``wraps`` along which the places that share a voxel have different fields."""
    z, y = (
        field is not None and wrapped and contrast(field, encoding, axis, depth) > least
        for axis, wrapped in enumerate(wraps)
    )
    return z, y
