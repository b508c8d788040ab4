"""Which sets of maps a scan that wraps needs, and the places whose field each of them feels."""

import itertools

import numpy as np
from scipy import ndimage

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.calibrate.coils.maps import Centre, Wraps, blurred_image, espirit_maps, map_shape
from gpjc_stream._maths.model.calibration import CoilMaps, MapSet
from gpjc_stream._maths.model.encoding import Mask, Real, grid_axes, positions

_RIM = 0.045  # in fields of view
_LEAK = 0.08  # of a place's brightness: so much may appear, by error, in those that share its voxel


def unfolded_sets(centre: Centre, doubled: Wraps, wraps: Wraps) -> tuple[MapSet, ...]:
    """The maps of an ACS whose field of view is ``doubled``, cut into the inner part and the outer ones."""
    n_z, n_y, n_x = map_shape(centre.encoding)
    folded = wraps[0] and not doubled[0], wraps[1] and not doubled[1]
    shape = n_z * (1 + doubled[0]), n_y * (1 + doubled[1]), n_x
    brightness = np.sqrt(power(blurred_image(centre, grid_axes(shape))).sum(-1))
    partner = np.max(
        [np.roll(brightness, np.multiply(far, (n_z, n_y)), (0, 1)) for far in _sides(doubled)], 0
    )
    genuine = np.log(ndimage.maximum_filter(brightness, 3) / (_LEAK * partner + 1e-6) + 1e-3).clip(-1, 1)
    sets = []
    for maps in espirit_maps(centre, shape, folded):
        soft_mask = np.minimum(maps.soft_mask, genuine)
        for beyond in _sides(doubled):
            z, y = (
                (np.arange(n) + (n - n // 2) * twice + n * far) % (n * (1 + twice))
                for n, twice, far in zip((n_z, n_y), doubled, beyond, strict=True)
            )
            sets.append(MapSet(CoilMaps(maps.values[:, z[:, None], y], soft_mask[z[:, None], y]), beyond))
    return _occupied(sets)


def sets_at_every_place(maps: list[CoilMaps], distinct: Wraps) -> tuple[MapSet, ...]:
    """Every set with the field of every place that its tissue may be in, for want of knowing which.

    distinct: the axes along which tissue wraps and the places have different fields.
    """
    mixed = maps[0].soft_mask <= 0
    for further in maps[1:2]:
        mixed |= further.soft_mask > 0
    sets = []
    for each, beyond in itertools.product(maps, _sides(distinct)):
        soft_mask = each.soft_mask
        for axis in np.flatnonzero(beyond):
            soft_mask = np.minimum(soft_mask, _from_edge(maps[0].soft_mask > 0, mixed, int(axis)))
        sets.append(MapSet(CoilMaps(each.values, soft_mask), beyond))
    return _occupied(sets)


def sets_with_rim(maps: CoilMaps, wraps: Wraps) -> tuple[MapSet, ...]:
    """For tissue that crosses the edge by less than the ACS can resolve.

    The maps blend both sides there, so each side's are continued from further in, up to the edge and beyond.
    """
    values, sets = maps.values, []
    for axis in np.flatnonzero(wraps).tolist():
        at = np.ix_(*grid_axes(maps.soft_mask.shape))[axis]
        low, high = np.flatnonzero(np.abs(at.ravel()) < 0.5 - _RIM)[[0, -1]]
        beyond = values.take(np.where(at.ravel() < 0, high, low), axis + 1)
        values = values.take(np.arange(at.size).clip(low, high), axis + 1)
        crossing = np.minimum(maps.soft_mask.take([0, -1], axis).min(axis, keepdims=True), maps.soft_mask)
        rim = np.minimum(crossing, (np.abs(at) - 0.5 + _RIM) * at.size).clip(-1, 1).astype(np.float32)
        sets.append(MapSet(CoilMaps(beyond, rim), (axis == 0, axis == 1)))
    return _occupied([MapSet(CoilMaps(values, maps.soft_mask)), *sets])


def _from_edge(tissue: Mask, ends: Mask, axis: int) -> Real:
    """A soft mask that reaches inwards from where tissue crosses the edge to the innermost of ``ends``.

    Tissue that has wrapped must end before the middle: either in air, or on top of other tissue.
    """
    tissue, ends = np.moveaxis(tissue, axis, 0), np.moveaxis(ends, axis, 0)
    middle = int((positions(len(ends)) < 0).sum())
    outwards = [np.logical_or.accumulate(half) for half in (ends[:middle][::-1], ends[middle:])]
    reached = np.concatenate([outwards[0][::-1], outwards[1]]) & (tissue[0] | tissue[-1])
    return np.moveaxis(np.where(reached, 1, -1).astype(np.float32), 0, axis)


def _sides(wraps: Wraps) -> list[Wraps]:
    return [(z, y) for z in (False, True)[: 1 + wraps[0]] for y in (False, True)[: 1 + wraps[1]]]


def _occupied(sets: list[MapSet]) -> tuple[MapSet, ...]:
    return sets[0], *(each for each in sets[1:] if (each.coils.soft_mask > 0).any())
