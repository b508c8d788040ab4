"""Carries what was calibrated over to lines that are encoded otherwise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander

from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.calibrate.recipe import CoilFit
from gpjc_stream._maths.model.calibration import CoilMaps, Field, SignalModel, polynomial, sample_along_x
from gpjc_stream._maths.model.encoding import Real, grid_axes
from gpjc_stream._maths.model.separable import apply_separable, cubic_matrix

_SLAB_EDGE = 0.4
"""A slab's profile may hide tissue that lies further than this from its middle, in fields of view."""


def mirror_in_time(calibration: SignalModel) -> SignalModel:
    """For readouts of the other polarity under the same waveform, which flipping their samples reverses."""
    if calibration.field is None:
        return calibration
    mirrored = replace(calibration, field=_mirrored(calibration.field, calibration.encoding.n_samples))
    if (displacement := calibration.displacement) is None:
        return mirrored

    def moved(maps: CoilMaps) -> CoilMaps:  # the same drift now displaces the signal the other way
        shape = maps.soft_mask.shape
        shift = 2 * polynomial(displacement, grid_axes(shape)) * shape[2]
        return CoilMaps(sample_along_x(maps.values, shift[None]), sample_along_x(maps.soft_mask, shift))

    further = tuple(replace(each, coils=moved(each.coils)) for each in calibration.further)
    return replace(mirrored, coils=moved(calibration.coils), further=further, displacement=-displacement)


def _mirrored(field: Field, n_samples: int) -> Field:
    if field.sampled is not None:
        return replace(field, sampled=np.ascontiguousarray(field.sampled[:, ::-1]))
    coefficients = field.coefficients.copy()
    angles = 2 * np.pi / field.period * (n_samples - 1) * np.arange(1, len(coefficients) // 2 + 1)
    turned = (coefficients[1::2] - 1j * coefficients[2::2]) * np.exp(1j * angles)[:, None, None, None]
    coefficients[1::2], coefficients[2::2] = turned.real, turned.imag
    return replace(field, coefficients=coefficients)


def rescale_coils(coils: CoilFit, ratios: Real) -> CoilFit:
    """The maps over a field of view that is ``(z, y, x)`` times theirs, about the same centre.

    Where it is the larger one, they continue as they end, and so does an object that nears their edge.
    """
    width = max(1.0, coils.width / ratios[2])
    scales, shape = ratios * [1, 1, width / coils.width], coils.maps.soft_mask.shape
    axes = grid_axes(shape)

    def weights(edges: Real) -> list[Real]:
        wanted = zip(shape, axes, scales, edges, strict=True)
        return [cubic_matrix(n, (at * by).clip(-edge, min(edge, at[-1]))) for n, at, by, edge in wanted]

    values = apply_separable(coils.maps.values, weights(np.full(3, 0.5)))
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-6)
    soft_mask = apply_separable(coils.maps.soft_mask, weights(np.where(scales > 1, _SLAB_EDGE, 0.5)))
    return CoilFit(coils.whitener, width, CoilMaps(values, soft_mask))


def leaves_tissue_unseen(maps: CoilMaps, ratios: Real) -> bool:
    """Whether the object nears the edge of the maps along an axis on which they are to be extended."""
    return any(
        ratio > 1.02 and (maps.soft_mask.compress(np.abs(at) >= _SLAB_EDGE, axis) > 0).any()
        for axis, (at, ratio) in enumerate(zip(grid_axes(maps.soft_mask.shape), ratios[:2], strict=False))
    )


def rescale_field(fit: FieldFit, ratios: Real) -> FieldFit:
    """The fit in the positions of a field of view that is ``(z, y)`` times its own."""

    def rescaled(series: Real) -> Real:
        along_z, along_y = (_stretch(n, ratio) for n, ratio in zip(series.shape[-3:-1], ratios, strict=True))
        return np.asarray(np.einsum("az,by,...zyx->...abx", along_z, along_y, series))

    field = fit.field and replace(fit.field, coefficients=rescaled(fit.field.coefficients))
    return replace(
        fit, field=field, displacement=None if fit.displacement is None else rescaled(fit.displacement)
    )


def _stretch(n: int, ratio: float) -> Real:
    """``(new, old)``: from the Legendre series of f(u) to that of f(ratio u)."""
    nodes = np.cos(np.pi * (np.arange(n) + 0.5) / n)
    return np.linalg.solve(legvander(nodes, n - 1), legvander(ratio * nodes, n - 1))
