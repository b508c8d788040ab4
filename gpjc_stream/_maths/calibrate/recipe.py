"""The one recipe of calibration, for the chain and for arrays: after the noise, coils and field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from gpjc_stream._maths.calibrate.coils.maps import estimate_coil_maps
from gpjc_stream._maths.calibrate.field.fit import FieldFit, fit_field
from gpjc_stream._maths.calibrate.field.projections import fit_field_from_projections
from gpjc_stream._maths.calibrate.modulation_checks import readout_extent, widen
from gpjc_stream._maths.calibrate.side_bands import looks_modulated
from gpjc_stream._maths.calibrate.wrapping.wrap import Wrap, find_wrap, fit_wrapped_field
from gpjc_stream._maths.model.calibration import CoilMaps, MapSet, SignalModel, polynomial, sample_along_x
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real, grid_axes


@dataclass(frozen=True, eq=False)
class CoilFit:
    """What is learnt from the standard ACS alone.

    width: the fields of view along x that are modelled. Side bands would fold in any signal left outside.
    wrap: None unless tissue crosses the edge of the field of view along y or z.
    """

    whitener: Complex
    width: float
    maps: CoilMaps
    wrap: Wrap | None = None


def learn_coils(standard: Lines, whitener: Complex, encoding: Encoding, plain: bool = False) -> CoilFit:
    """The coil maps. plain: whether the scan is known to have no modulation, and so no side bands."""
    width = 1.0 if plain else readout_extent(standard, whitener, encoding)
    modelled = widen(encoding, width)
    maps = estimate_coil_maps(standard, whitener, modelled)
    return CoilFit(whitener, width, maps, find_wrap(standard, whitener, modelled, maps))


def learn_field(
    coils: CoilFit, pairs: Sequence[tuple[Lines, Lines]], encoding: Encoding, period: float | None
) -> FieldFit:
    """The field, from lines without and with it: one pair of blocks, or projections along y and along z."""
    modelled = widen(encoding, coils.width)
    wraps = coils.wrap.axes if coils.wrap else (False, False)
    if len(pairs) == 1:
        if coils.width > 1 and _may_be_side_bands(*pairs[0], coils.whitener, encoding):
            fit_field(*pairs[0], coils.whitener, encoding, period)  # names the fault, which widening hides
        return fit_wrapped_field(*pairs[0], coils.whitener, modelled, period, wraps)

    def fit_row(
        axis: int, plain: Lines, waved: Lines, whitener: Complex, flat: Encoding, period: float | None
    ) -> FieldFit:
        return fit_wrapped_field(plain, waved, whitener, flat, period, (False, wraps[axis]), with_maps=False)

    return fit_field_from_projections(*pairs[0], *pairs[1], coils.whitener, modelled, period, fit_row)


def _may_be_side_bands(standard: Lines, modulated: Lines, whitener: Complex, encoding: Encoding) -> bool:
    wider = looks_modulated(modulated, whitener, encoding, standard)
    return not wider and looks_modulated(standard, whitener, encoding)


def assemble(coils: CoilFit, fit: FieldFit | None, encoding: Encoding) -> SignalModel:
    """The calibration, with the coil maps moved to where a drift puts their signal."""
    modelled = widen(encoding, coils.width)
    sets = coils.wrap.map_sets(fit, modelled) if coils.wrap else (MapSet(coils.maps),)
    field, displacement = (fit.field, fit.displacement) if fit else (None, None)
    first, *further = sets if displacement is None else (_displaced(each, displacement) for each in sets)
    return SignalModel(modelled, coils.whitener, first.coils, field, displacement, tuple(further))


def _displaced(map_set: MapSet, displacement: Real) -> MapSet:
    maps, shape = map_set.coils, map_set.coils.soft_mask.shape
    shift = -polynomial(displacement, map_set.places(grid_axes(shape))) * shape[2]
    moved = CoilMaps(sample_along_x(maps.values, shift[None]), sample_along_x(maps.soft_mask, shift))
    return MapSet(moved, map_set.beyond)
