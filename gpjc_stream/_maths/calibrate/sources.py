"""The sources of a field. Each gives a fit, or raises `NoFitError` with its reason.

There are two comparisons. Against the standard ACS, any sampling and any waveform will do, but the object
must be the same. On a lattice the image is left free, but the field must repeat. Each mends the other.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpjc_stream._doubts import Code
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.coil_fit import CoilFit, assemble
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.calibrate.field.fit import (
    FieldFit,
    NoFitError,
    fit_after_motion,
    fit_aligned,
    fit_field,
    rescale_field,
)
from gpjc_stream._maths.calibrate.field.projections import fit_field_from_projections
from gpjc_stream._maths.calibrate.imaging.fit import fit_as_it_is, fit_on_lines
from gpjc_stream._maths.calibrate.modulation_checks import looks_modulated
from gpjc_stream._maths.calibrate.wrapping.sets import sets_at_every_place
from gpjc_stream._maths.calibrate.wrapping.wrap import fit_wrapped_field
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines


def from_projections(coils: CoilFit, evidence: Evidence) -> FieldFit:
    """Each wave from one row of k-space without it and with it."""

    def fit_row(axis: int, plain: Lines, waved: Lines, flat: Encoding, period: float | None) -> FieldFit:
        wraps, likely = (False, coils.wraps[axis]), evidence.likely
        if likely:
            row = likely.coefficients.swapaxes(1 + axis, 2)[:, :1]
            likely = replace(likely, coefficients=row) if row[:, :, 1:].any() else None
        fit = fit_wrapped_field(plain, waved, coils.whitener, flat, period, wraps, False, likely)
        return fit if coils.wraps[axis] else replace(fit, is_within=True)

    modelled = coils.modelled(evidence.encoding)
    fit = fit_field_from_projections(evidence.projections, modelled, evidence.period, fit_row)
    return rescale_field(fit, np.array(evidence.stretch))


def from_pair(coils: CoilFit, evidence: Evidence) -> FieldFit:
    """The two ACS blocks."""
    assert evidence.modulated is not None
    if evidence.stretch != (1, 1):  # the coil maps are those of the image's field of view
        return rescale_field(_compared(coils, evidence, evidence.modulated), np.array(evidence.stretch))
    return _allowing_for_motion(coils, evidence, evidence.modulated)


def from_centre(coils: CoilFit, evidence: Evidence) -> FieldFit:
    """The fully sampled centre of the imaging lines, in place of a modulated ACS."""
    assert evidence.centre is not None
    try:
        return _allowing_for_motion(coils, evidence, evidence.centre)
    except GpjcError as error:  # an ACS may still follow
        raise NoFitError(str(error)) from None


def from_another_echo(coils: CoilFit, evidence: Evidence) -> FieldFit:
    """Its field, if that explains this echo's regularly sampled lines."""
    assert evidence.lattice is not None
    fit = FieldFit(evidence.earlier, None, 0, 0, np.zeros(0), np.zeros(0), ())
    return fit_as_it_is(evidence.lattice, assemble(coils, fit, evidence.encoding))


def from_lattice(coils: CoilFit, evidence: Evidence) -> FieldFit:
    """Regularly sampled imaging lines, of any contrast and in any pose."""
    assert evidence.lattice is not None
    return _continued(
        coils, evidence, evidence.lattice, _whatever_the_image(coils, evidence, evidence.lattice)
    )


def from_scattered_lines(coils: CoilFit, evidence: Evidence) -> FieldFit:
    """Whichever imaging lines lie within the standard ACS. They are few, so they must fit well."""
    assert evidence.lattice is not None
    with suppress(GpjcError):
        fit = fit_field(evidence.standard, evidence.lattice, *_terms(coils, evidence), evidence.period)
        if fit.field and fit.residual < thresholds.SATISFYING and not any(coils.wraps):
            return fit
    raise NoFitError("they do not match the standard ACS")


def _terms(coils: CoilFit, evidence: Evidence) -> tuple[Complex, Encoding]:
    return coils.whitener, coils.modelled(evidence.encoding)


def _compared(coils: CoilFit, evidence: Evidence, block: Lines) -> FieldFit:
    standard, whitener, encoding, period = (
        evidence.standard,
        coils.whitener,
        evidence.encoding,
        evidence.period,
    )
    is_plain = coils.width > 1 and not looks_modulated(block, whitener, encoding, standard)
    if is_plain and looks_modulated(standard, whitener, encoding):
        fit_field(standard, block, whitener, encoding, period)  # it names the fault, which widening hides
    modelled = coils.modelled(encoding)
    return fit_wrapped_field(standard, block, whitener, modelled, period, coils.wraps, likely=evidence.likely)


def _allowing_for_motion(coils: CoilFit, evidence: Evidence, block: Lines) -> FieldFit:
    """A block's field. If it fits poorly, the subject may have moved."""
    try:
        fit = _compared(coils, evidence, block)
    except NoFitError:
        if free := _against_the_coils(coils, evidence, block):
            return free
        raise
    if fit.map_sets or fit.doubts_of(Code.WRAP):  # what has wrapped cannot be aligned
        return (fit.residual > thresholds.ROUGH and _against_the_coils(coils, evidence, block)) or fit
    terms = evidence.standard, block, *_terms(coils, evidence)
    return fit_after_motion(fit, *terms, evidence.first_sample) or fit


def _against_the_coils(coils: CoilFit, evidence: Evidence, block: Lines) -> FieldFit | None:
    with suppress(NoFitError):
        if (free := _whatever_the_image(replace(coils, has_moved=True), evidence, block)).field:
            return replace(_continued(coils, evidence, block, free), has_moved=True)
    return None


def _whatever_the_image(coils: CoilFit, evidence: Evidence, lines: Lines) -> FieldFit:
    plain = assemble(coils, None, evidence.encoding)
    if coils.wrap is None:
        return fit_on_lines(lines, plain, evidence.period)
    first, *further = sets_at_every_place(coils.wrap.maps, coils.wraps)
    try:
        return fit_on_lines(lines, replace(plain, coils=first.coils, further=tuple(further)), evidence.period)
    except NoFitError as error:
        raise NoFitError(f"{error}, and {coils.wrap}") from None


def _continued(coils: CoilFit, evidence: Evidence, lines: Lines, fit: FieldFit) -> FieldFit:
    """A fit with the image left free, and what the standard ACS adds: its constant, or how cycles differ."""
    if fit.field is None:
        return fit
    aligned, field = fit_aligned(
        fit.field, evidence.standard, lines, *_terms(coils, evidence), evidence.first_sample
    )
    return (
        aligned
        if aligned and aligned.field and aligned.field.sampled is not None
        else replace(fit, field=field)
    )
