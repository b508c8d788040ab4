"""What the imaging lines add to a calibration, for the chain and for arrays."""

from __future__ import annotations

from dataclasses import replace

from scipy import ndimage

from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.calibrate.imaging.fit import NoFieldError, fit_on_lines, refine_on_lines
from gpjc_stream._maths.calibrate.recipe import CoilFit, assemble
from gpjc_stream._maths.calibrate.wrapping.sets import sets_at_every_place
from gpjc_stream._maths.model.calibration import CoilMaps, SignalModel
from gpjc_stream._maths.model.encoding import Encoding, Lines

_MOTION = 0.035  # of the field of view


def allow_for_motion(coils: CoilFit) -> CoilFit:
    """The coils with a wider mask, for a subject who has moved since the standard ACS."""
    soft_mask = coils.maps.soft_mask
    sizes = [1 + 2 * round(_MOTION * n) for n in soft_mask.shape]
    return replace(coils, maps=CoilMaps(coils.maps.values, ndimage.maximum_filter(soft_mask, sizes)))


def learn_field_from_lines(
    coils: CoilFit, lines: Lines, encoding: Encoding, period: float | None
) -> FieldFit:
    """The field from distinct imaging lines alone. Raises `NoFieldError` if they do not give it."""
    plain = assemble(coils, None, encoding)
    if coils.wrap is None:
        return fit_on_lines(lines, plain, period)
    first, *further = sets_at_every_place(coils.wrap.maps, coils.wrap.axes)
    try:
        return fit_on_lines(lines, replace(plain, coils=first.coils, further=tuple(further)), period)
    except NoFieldError as error:
        raise NoFieldError(f"{error}, and {coils.wrap}") from None


def mended_warnings(fit: FieldFit | None) -> list[str]:
    """The warnings of the ACS's fit that no longer hold once it is refined."""
    return [warning for warning in (fit.warnings if fit else ()) if "modulated ACS unexplained" in warning]


def refine(found: SignalModel, maps: CoilMaps | None, lines: Lines) -> tuple[SignalModel, FieldFit] | None:
    """A calibration that explains the lines clearly better, or None. maps: as in `refine_on_lines`."""
    maps = None if found.further else maps
    if (fit := refine_on_lines(lines, found, maps)) is None:
        return None
    coils = maps if maps and fit.displacement is None else found.coils
    return replace(found, coils=coils, field=fit.field, displacement=fit.displacement), fit
