"""Carries what was calibrated over to lines that are encoded otherwise."""

from dataclasses import replace

import numpy as np

from gpjc_stream._maths.calibrate.coil_fit import CoilFit
from gpjc_stream._maths.model.bands import together
from gpjc_stream._maths.model.calibration import CoilMaps, Field, SignalModel, polynomial
from gpjc_stream._maths.model.encoding import Real, grid_axes
from gpjc_stream._maths.model.given import GivenPsf
from gpjc_stream._maths.model.separable import apply_separable, cubic_matrix
from gpjc_stream._maths.thresholds import SAME_WAVEFORM

_SLAB_EDGE = 0.4
"""A slab's profile may hide tissue that lies further than this from its middle, in fields of view."""


def mirror_in_time(calibration: SignalModel) -> SignalModel:
    """For readouts of the other polarity under the same waveform, which flipping their samples reverses."""
    if calibration.field is None:
        return calibration
    if calibration.bands:
        return together(tuple(replace(each, model=mirror_in_time(each.model)) for each in calibration.bands))
    field, last = calibration.field, calibration.encoding.n_samples - 1
    if isinstance(field, GivenPsf):
        field = replace(field, table=field.table[(last - np.arange(len(field.table))) % len(field.table)])
    elif field.sampled is None:
        field = field.from_sample(last)
        field.coefficients[2::2] *= -1
    else:
        field = replace(field, sampled=np.ascontiguousarray(field.sampled[:, ::-1]))
    if (drift := calibration.displacement) is None:
        return replace(calibration, field=field)
    # The same drift now displaces the signal the other way.
    first, *further = (each.displaced(-2 * drift) for each in calibration.map_sets)
    return replace(calibration, field=field, coils=first.coils, further=tuple(further), displacement=-drift)


def share_steady_phase(model: SignalModel, reference: Field, first_sample: int) -> tuple[Field, bool]:
    """The model's field with the steady phase of another echo's, and whether they play the same waveform.

    A fit against the ACS of another echo takes up the off-resonance between them, which belongs in the
    image. Another waveform is taken to be prephased if the reference is, and else to start as that does.
    """
    assert model.field is not None
    field, samples = model.field, np.arange(model.encoding.n_samples, dtype=float)
    sizes = np.maximum(field.coefficients.shape[1:], reference.coefficients.shape[1:])
    own, other = (
        np.pad(each.coefficients, [(0, 0), *((0, n) for n in sizes - each.coefficients.shape[1:])])
        for each in (field, reference)
    )
    axes = grid_axes(tuple(min(n, 16) for n in model.encoding.matrix))
    inside, waveforms = model.coils.support(axes), [each.waveforms(samples) for each in (field, reference)]
    ours, theirs = (
        w.T @ polynomial(c, axes)[:, inside] for w, c in zip(waveforms, (own, other), strict=True)
    )
    is_same = bool((ours - theirs).var(0).sum() < SAME_WAVEFORM**2 * theirs.var(0).sum())
    by_mean = is_same or theirs.mean(0).std() < theirs[first_sample].std()
    at_ours, at_theirs = (each.mean(1) if by_mean else each[:, first_sample] for each in waveforms)
    change = np.tensordot(at_theirs, other, 1) - np.tensordot(at_ours, own, 1)
    if field.sampled is not None:
        return Field(
            field.period, np.vstack([change[None], own]), np.vstack([samples**0, field.sampled])
        ), is_same
    own[0] += change
    return Field(field.period, own), is_same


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
