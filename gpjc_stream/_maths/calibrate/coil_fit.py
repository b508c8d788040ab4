"""What the standard ACS alone teaches, and the model that it makes with a field."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.coils.maps import Wraps, estimate_coil_maps
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.calibrate.modulation_checks import readout_extent, widen
from gpjc_stream._maths.calibrate.wrapping.body import Body
from gpjc_stream._maths.calibrate.wrapping.sets import sets_with_rim
from gpjc_stream._maths.calibrate.wrapping.wrap import Wrap, find_wraps
from gpjc_stream._maths.model.calibration import CoilMaps, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines


@dataclass(frozen=True, eq=False)
class CoilFit:
    """width: the fields of view along x that are modelled. Side bands would fold in any signal left outside.
    wrap: None unless tissue crosses the edge of the field of view along y or z.
    body: the same for neck and shoulders.
    has_moved: whether the subject has since the standard ACS, so that the mask needs a margin.
    is_within: as in `FieldFit`.
    """

    whitener: Complex
    width: float
    maps: CoilMaps
    wrap: Wrap | None = None
    body: Body | None = None
    has_moved: bool = False
    is_within: bool = False

    @property
    def wraps(self) -> Wraps:
        return self.wrap.axes if self.wrap else (False, False)

    def modelled(self, encoding: Encoding) -> Encoding:
        """The scan's encoding over the modelled width."""
        return widen(encoding, self.width)

    def without_body(self) -> "CoilFit":
        """The scan as those mixtures of coils see it that are blind to the body."""
        if self.body is None:
            return self
        blind, centre = self.body.blind, self.body.wrap.centre
        mixing = (blind @ centre.mixtures).astype(np.complex64)
        maps = self.body.cut_from(replace(self.maps, values=np.tensordot(mixing, self.maps.values, 1)))
        block, unmixed = replace(centre.block, data=blind @ centre.block.data), blind @ blind.conj().T
        wrap = self.wrap and replace(self.wrap, centre=replace(centre, block=block, mixtures=unmixed))
        return replace(self, whitener=mixing @ self.whitener, maps=maps, wrap=wrap, body=None)


def learn_coils(
    standard: Lines, whitener: Complex, encoding: Encoding, plain: bool = False, width: float = 1
) -> CoilFit:
    """The coil maps. plain: whether the scan is known to have no modulation, and so no side bands.

    width: the least to model.
    """
    width = max(width, 1.0 if plain else readout_extent(standard, whitener, encoding))
    modelled = widen(encoding, width)
    maps = estimate_coil_maps(standard, whitener, modelled)
    wrap, body = find_wraps(standard, whitener, modelled, maps, width)
    return CoilFit(whitener, width, maps, wrap, Body(body) if body else None)


def assemble(
    coils: CoilFit, fit: FieldFit | None, encoding: Encoding, is_widened: bool = False
) -> SignalModel:
    """The calibration, with the coil maps moved to where a drift puts their signal."""
    modelled = encoding if is_widened else coils.modelled(encoding)
    field, displacement, sets = (fit.field, fit.displacement, fit.map_sets) if fit else (None, None, ())
    if coils.wrap and coils.is_within:
        sets = sets_with_rim(coils.maps, coils.wraps)
    sets = sets or (coils.wrap.map_sets(field, modelled) if coils.wrap else (MapSet(coils.maps),))
    if body := coils.body:
        heads = (replace(each, coils=body.cut_from(each.coils)) for each in sets)
        sets = (*heads, *body.wrap.map_sets(field, modelled))
    if coils.has_moved:
        sets = tuple(map(_with_margin, sets))
    first, *further = sets if displacement is None else (each.displaced(displacement) for each in sets)
    return SignalModel(modelled, coils.whitener, first.coils, field, displacement, tuple(further))


def _with_margin(map_set: MapSet) -> MapSet:
    values, soft_mask = map_set.coils.values, map_set.coils.soft_mask
    sizes = [1 + 2 * round(thresholds.MOTION_MARGIN * n) for n in soft_mask.shape]
    return MapSet(CoilMaps(values, ndimage.maximum_filter(soft_mask, sizes)), map_set.beyond)
