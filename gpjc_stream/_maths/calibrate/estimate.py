"""The one estimator of a state's field, for the chain and for arrays. It decides, and never waits.

Sources are tried in order. Each gives the field or declines with a reason, and only when all have declined
and nothing more will come is the scan refused.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate import sources
from gpjc_stream._maths.calibrate.coil_fit import CoilFit, assemble
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.calibrate.field.fit import FieldFit, NoFitError
from gpjc_stream._maths.calibrate.imaging.fit import refine_on_lines
from gpjc_stream._maths.calibrate.modulation_checks import (
    is_sampled_for_modulation,
    lines_agree,
    looks_modulated,
    may_be_modulated,
)
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.thresholds import CLEAN

PROJECTIONS, PAIR, CENTRE = "the projections", "the modulated ACS", "the full centre"
ECHO, LATTICE, SCATTERED = "another echo", "the imaging lines", "the imaging lines and the standard ACS"


class MissingAcsError(GpjcError):
    """A slice lacks a block that its calibration needs."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of one state's modulation.

    model: None while the evidence leaves the field open.
    fit: how the field was found, or that an ACS shows none.
    declined: why each source that was tried gave no field; empty words if it showed no modulation.
    presumed_plain: whether only the lack of a modulated ACS speaks for there being no modulation.
    """

    coils: CoilFit
    model: SignalModel | None = None
    fit: FieldFit | None = None
    declined: Mapping[str, str] = field(default_factory=dict)
    presumed_plain: bool = False
    doubts: tuple[Doubt, ...] = ()

    @property
    def disagreement(self) -> str:
        """Why the lines that were acquired to calibrate the field do not, if so."""
        return self.declined.get(PAIR) or self.declined.get(PROJECTIONS, "")

    @property
    def is_unchecked(self) -> bool:
        """Whether it has a field that `checked_on` may improve."""
        return bool(self.fit and self.fit.field) and self.fit is not None and self.fit.source != LATTICE


def estimate_field(estimate: Estimate, evidence: Evidence) -> Estimate:
    """The estimate after all sources that the evidence allows and that it has not tried."""
    for source, fit_with, is_there in (
        (PROJECTIONS, sources.from_projections, evidence.projections),
        (PAIR, sources.from_pair, evidence.modulated),
    ):
        estimate = _after(estimate, evidence, source, fit_with) if is_there else estimate
    if estimate.model or evidence.is_plain:
        return estimate if estimate.model else _concluded(estimate, evidence, None)
    if evidence.sample is None and not evidence.is_final:
        return estimate

    whitener, standard, sample = estimate.coils.whitener, evidence.standard, evidence.sample
    modelled = estimate.coils.modelled(evidence.encoding)
    announced = bool(evidence.period) and estimate.fit is None
    agree = sample is not None and lines_agree(standard, sample, whitener)
    suspect = sample is not None and not agree and may_be_modulated(sample, whitener, modelled, standard)
    needed = suspect or (not agree and (announced or bool(estimate.disagreement)))
    is_last_word = sample and (agree or (evidence.is_final and not evidence.centre and not suspect))
    if is_last_word and may_be_modulated(standard, whitener, evidence.encoding):
        raise _modulated_standard(evidence)
    if agree and not announced:
        return _concluded(estimate, evidence, estimate.fit)

    if evidence.centre and estimate.fit is None:
        estimate = _after(estimate, evidence, CENTRE, sources.from_centre)
        if estimate.fit and not estimate.model:
            return _concluded(estimate, evidence, estimate.fit)
    if evidence.lattice and not (estimate.model or agree) and (needed or is_sampled_for_modulation(modelled)):
        if looks_modulated(standard, whitener, evidence.encoding):
            raise _modulated_standard(evidence)
        if evidence.earlier:
            estimate = _after(estimate, evidence, ECHO, sources.from_another_echo)
        estimate = _after(estimate, evidence, LATTICE, sources.from_lattice)
        if estimate.declined.get(LATTICE) == "":
            return _concluded(estimate, evidence, estimate.fit)
        if needed and evidence.is_whole:
            estimate = _after(estimate, evidence, SCATTERED, sources.from_scattered_lines)

    if estimate.model or not (evidence.is_final or (evidence.is_whole and not (announced or needed))):
        return estimate
    if needed:
        raise _refusal(estimate, evidence, "they look modulated" if suspect else "a period is announced")
    return _concluded(estimate, evidence, estimate.fit)


def checked_on(lines: Lines, estimate: Estimate, model: SignalModel, is_alone: bool) -> Estimate | None:
    """An estimate whose field explains distinct imaging lines clearly better than ``model``, or None.

    is_alone: whether no other state relies on the model's coil maps.
    """
    assert estimate.fit is not None
    coils, body = estimate.coils.without_body(), estimate.coils.body
    unmoved = seen = model
    if body:
        unmoved = seen = replace(assemble(coils, estimate.fit, model.encoding, True), field=model.field)
    if is_alone and model.displacement is not None:
        unmoved = assemble(coils, replace(estimate.fit, displacement=None), model.encoding, True)
    is_suspect = model.displacement is not None or estimate.fit.residual > CLEAN or estimate.coils.has_moved
    still = unmoved if is_suspect and unmoved.displacement is None else None
    if (fit := refine_on_lines(lines, seen, still)) is None:
        return None
    fit = body.reached_by(fit) if body else fit
    if fit.has_moved and is_alone:  # what the blocks unfolded between them is then in doubt
        model = assemble(replace(estimate.coils, has_moved=True), fit, model.encoding, is_widened=True)
    model = replace(model, field=fit.field, displacement=fit.displacement)
    doubts = [doubt for doubt in estimate.doubts if doubt.code is not Code.FIELD]  # this was that check
    fit = replace(fit, source=f"{estimate.fit.source}, refined on {LATTICE}")
    return replace(estimate, model=model, fit=fit, doubts=(*doubts, *fit.doubts))


def _after(
    estimate: Estimate, evidence: Evidence, source: str, fit_with: Callable[[CoilFit, Evidence], FieldFit]
) -> Estimate:
    if estimate.model or source in estimate.declined:
        return estimate
    try:
        fit = replace(fit_with(estimate.coils.without_body(), evidence), source=source)
    except NoFitError as error:
        return replace(estimate, declined={**estimate.declined, source: str(error)})
    if fit.field is None:
        return replace(estimate, fit=fit, declined={**estimate.declined, source: ""})
    has_moved = fit.has_moved or bool(estimate.disagreement)
    fit = estimate.coils.body.reached_by(fit) if estimate.coils.body else fit
    return _concluded(
        replace(
            estimate,
            coils=replace(estimate.coils, has_moved=has_moved, is_within=fit.is_within),
        ),
        evidence,
        fit,
    )


def _concluded(estimate: Estimate, evidence: Evidence, fit: FieldFit | None) -> Estimate:
    doubts, encoding = fit.doubts if fit else (), evidence.encoding
    presumed = not (fit or evidence.is_declared_plain or evidence.modulated)
    announced = evidence.period and not (evidence.is_plain or evidence.modulated or (fit and fit.field))
    if announced or (presumed and is_sampled_for_modulation(encoding)):
        sign = (
            "a period is announced" if announced else f"its readout is oversampled {encoding.oversampling:g}x"
        )
        text = f"{evidence.name} has no modulated ACS and is taken to be unmodulated, although {sign}"
        doubts += (Doubt(Code.PRESUMED_PLAIN, f"{text} (set modulation=off to confirm this)"),)
    model = assemble(estimate.coils, fit, encoding)
    return replace(estimate, model=model, fit=fit, presumed_plain=presumed, doubts=doubts)


def _modulated_standard(evidence: Evidence) -> GpjcError:
    return GpjcError(
        f"{evidence.name} has no standard ACS: the block with that label looks modulated (see acs_standard; "
        "if it is unmodulated, set modulation=off)"
    )


def _refusal(estimate: Estimate, evidence: Evidence, sign: str) -> GpjcError:
    declined = estimate.declined
    others = f", whose centre fails: {declined[CENTRE]}" if CENTRE in declined else ""
    lines = f"; as for the imaging lines, {declined[LATTICE]}" if declined.get(LATTICE) else ""
    if estimate.disagreement:
        return GpjcError(estimate.disagreement + lines)
    others = (
        others or f", which have no fully sampled centre, yet {sign} (if they are plain, set modulation=off)"
    )
    return MissingAcsError(f"{evidence.name} has {evidence.lack}, only imaging lines{others}{lines}")
