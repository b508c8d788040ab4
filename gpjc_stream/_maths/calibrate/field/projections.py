"""Calibrate wave gradients from projections, as the public Pulseq wave sequences acquire them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.field.fit import FieldFit, NoFitError
from gpjc_stream._maths.model.calibration import Field
from gpjc_stream._maths.model.encoding import Encoding, Lines, Real


def fit_field_from_projections(
    pairs: Sequence[tuple[Lines, Lines]],
    encoding: Encoding,
    period: float | None,
    fit_row: Callable[[int, Lines, Lines, Encoding, float | None], FieldFit],
) -> FieldFit:
    """The sum of two fields, each fitted to one row of lines through k-space with and without its wave.

    How the y wave varies along z, and the z wave along y, cannot be seen and is taken to be nothing.
    pairs: along ky, then along kz. fit_row: takes the row's axis, 0 for z, and the pair as one along y.
    """
    fits: list[FieldFit] = []
    for name, axis, (plain, wave) in zip("yz", (1, 0), pairs, strict=True):
        if len(np.unique(np.concatenate([plain.k, wave.k])[:, 1 - axis])) != 1:
            raise GpjcError(f"the {name} projections must all lie on one row of k-space along k{name}")
        rows = [Lines(np.outer(lines.k[:, axis], [0, 1]), lines.data) for lines in (plain, wave)]
        flat = replace(encoding, matrix=(1, max(len(plain.k), 2), encoding.matrix[2]))
        try:
            fit = fit_row(axis, rows[0], rows[1], flat, period)
        except GpjcError as error:
            raise (NoFitError if isinstance(error, NoFitError) else GpjcError)(
                f"in the {name} projections, {error}"
            ) from error
        # Once the y wave has borne the period out, the z wave may have one of its own.
        doubts = [each for each in fit.doubts if not (each.code is Code.PERIOD and fits and fits[0].field)]
        named = (Doubt(each.code, f"in the {name} projections, {each.text}") for each in doubts)
        fits.append(replace(fit, doubts=tuple(named)))
        if fit.field is not None and fit.field.sampled is None:
            period = fit.field.period
    y, z = fits
    worse = max(fits, key=lambda fit: (fit.field is not None, fit.residual))
    return replace(
        worse,
        field=_joined(y.field, z.field, encoding.n_samples),
        displacement=_sum(y.displacement, z.displacement),
        doubts=y.doubts + z.doubts,
        is_within=y.is_within and z.is_within,
    )


def _joined(y: Field | None, z: Field | None, n_samples: int) -> Field | None:
    """The sum of two fields fitted along y, of which the second belongs along z."""
    fields = [field for field in (y, z) if field is not None]
    if not fields:
        return None
    maps, waveforms = [None if field is None else field.coefficients for field in (y, z)], None
    if any(field.sampled is not None or field.period != fields[0].period for field in fields):
        waveforms = np.vstack([field.waveforms(np.arange(n_samples, dtype=float)) for field in fields])
        if y is not None and z is not None:
            maps[1] = np.pad(z.coefficients, [(len(y.coefficients), 0), (0, 0), (0, 0), (0, 0)])
    coefficients = _sum(*maps)
    assert coefficients is not None
    return Field(fields[0].period, coefficients, waveforms)


def _sum(along_y: Real | None, along_z: Real | None) -> Real | None:
    """Add two ``(..., 1, row, x)`` Legendre series, turning the second's rows onto z."""
    terms = [] if along_y is None else [along_y]
    terms += [] if along_z is None else [along_z.swapaxes(-3, -2)]
    if not terms:
        return None
    total = np.zeros(np.max([term.shape for term in terms], axis=0))
    for term in terms:
        total[tuple(slice(n) for n in term.shape)] += term
    return total
