"""A first field from the middle of the field of view, where nothing wraps, and its continuation outwards."""

import numpy as np

from gpjc_stream._maths.calibrate.blocks import gather, power
from gpjc_stream._maths.calibrate.coils.maps import Centre, Wraps, blurred_image
from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.field.fit import FieldFit, fit_field
from gpjc_stream._maths.model.calibration import Field, polynomial
from gpjc_stream._maths.model.encoding import Complex, Encoding, Integers, Lines, Real, grid_axes
from gpjc_stream._maths.thresholds import HARMLESS_UNDER_WRAP

_FURTHEST_LINE = 40
_LINES_PER_PASS = 10  # each pass narrows the window, and costs two lines
_MOST_PASSES = 3
_PRIOR = 1e-4  # the variance of the phase that is continued, in squared radians


def fit_middle(
    standard: Lines,
    modulated: Lines,
    mixing: Complex,
    encoding: Encoding,
    period: float | None,
    wraps: Wraps,
    likely: Field | None,
) -> FieldFit:
    """`fit_field` after ``(new, coil)`` mixing, with the object faded towards the edges it crosses."""
    counts = np.minimum(np.ptp(standard.k, axis=0), np.ptp(modulated.k, axis=0)) + 1
    passes = (counts // _LINES_PER_PASS).clip(1, _MOST_PASSES) * wraps
    plain, waved = (_faded(lines, mixing, passes) for lines in (standard, modulated))
    unmixed = np.eye(len(mixing), dtype=np.complex64)
    return fit_field(plain, waved, unmixed, encoding, period, likely, HARMLESS_UNDER_WRAP)


def _faded(lines: Lines, mixing: Complex, passes: Integers) -> Lines:
    """The lines of the object times a squared cosine, so many times along z and y."""
    kz, ky = (np.arange(k.min(), k.max() + 1) for k in lines.k.clip(-_FURTHEST_LINE, _FURTHEST_LINE).T)
    block = gather(lines, kz, ky, mixing)
    data, acquired = block.data, block.acquired
    for axis in np.repeat([0, 1], passes):
        data, acquired = data.swapaxes(0, axis), acquired.swapaxes(0, axis)
        data = (data[:-2] + 2 * data[1:-1] + data[2:]).swapaxes(0, axis)
        acquired = (acquired[:-2] & acquired[1:-1] & acquired[2:]).swapaxes(0, axis)
    return Lines(np.argwhere(acquired) + passes + [kz[0], ky[0]], data[acquired])


def middle_weight(centre: Centre, wraps: Wraps) -> Real:
    """``(z, y, x)``: how well `fit_middle` knows the field."""
    axes = grid_axes(tuple(min(n, 16) for n in centre.encoding.matrix))
    weight = np.sqrt(power(blurred_image(centre, axes)).sum(-1))
    for axis in np.flatnonzero(wraps):
        weight *= np.cos(np.pi * np.ix_(*axes)[axis]) ** (2 * _MOST_PASSES)
    return np.asarray(weight / weight.sum())


def continued(coefficients: Real, weight: Real, doubled: Wraps, basis: Basis, degree: int) -> Real:
    """``(map, polynomial)`` weights on the doubled field of view that match a series where it has ``weight``.

    The ``degree`` must be low, since a high one swings wildly where there were no data.
    """
    z, y, x = grid_axes(weight.shape)
    count = basis.count(degree)
    terms = basis.evaluate(np.eye(count), (z / (1 + doubled[0]), y / (1 + doubled[1]), x)).reshape(count, -1)
    weighted = terms * weight.ravel().astype(float)
    normal = weighted @ terms.T + np.diag(_PRIOR * basis.prior_precision()[:count])
    return np.linalg.solve(
        normal, weighted @ polynomial(coefficients, (z, y, x)).reshape(-1, weight.size).T
    ).T


def contrast(field: Field, encoding: Encoding, axis: int, depth: float) -> float:
    """How much the phase of a place ``depth`` beyond an edge swings against that of the voxel it wraps into.

    It is the deviation over time in radians, on average over both edges of ``axis``, 0 for z or 1 for y.
    """
    z, y, x = (np.linspace(-0.25, 0.25, 3) * (n > 1) for n in encoding.matrix)
    places = np.array([0.5 + depth, -0.5 - depth, depth - 0.5, 0.5 - depth])
    phase = field.phase(np.arange(float(encoding.n_samples)), (z, places, x) if axis else (places, y, x))
    far, near = np.split(phase, 2, axis + 1)
    return float((far - near).std(0).mean())
