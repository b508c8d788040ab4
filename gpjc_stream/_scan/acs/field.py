"""Finds how a slice's imaging lines are modulated, or that they are not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpjc_stream._chain.context import Context
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.constant_phase import fix_constant_phase
from gpjc_stream._maths.calibrate.field.fit import FieldFit, NoFitError
from gpjc_stream._maths.calibrate.imaging.fit import FROM_LINES, NoFieldError, can_refine
from gpjc_stream._maths.calibrate.imaging.recipe import allow_for_motion, learn_field_from_lines
from gpjc_stream._maths.calibrate.modulation_checks import (
    is_sampled_for_modulation,
    lines_agree,
    may_be_modulated,
    widen,
)
from gpjc_stream._maths.calibrate.recipe import CoilFit, assemble, learn_field
from gpjc_stream._maths.calibrate.side_bands import looks_modulated
from gpjc_stream._maths.calibrate.transfer import leaves_tissue_unseen, rescale_coils, rescale_field
from gpjc_stream._scan.acs.conform import conform_modulated, conform_standard, fov_ratios, same_readout
from gpjc_stream._scan.acs.decisions import (
    FieldSource,
    Progress,
    Verdict,
    Waiting,
    field_source,
    judge_imaging,
)
from gpjc_stream._scan.acs.gathering import AcsLines
from gpjc_stream._scan.acs.selection import MissingAcsError, StateAcs
from gpjc_stream._scan.acs.standard import no_standard
from gpjc_stream._scan.acs.states import untold_states
from gpjc_stream._scan.lines.layout import Layout
from gpjc_stream._scan.lines.readouts import is_blank, placement_of
from gpjc_stream._scan.slices import SliceCalibration


class FieldFinder:
    """The last step of calibration, for one state of a slice."""

    def __init__(self, context: Context, acs: StateAcs, standard: AcsLines, coils: CoilFit) -> None:
        self._context, self._acs, self._standard, self._coils = context, acs, standard, coils
        self._modulated: AcsLines | None = None
        self._fit: FieldFit | None = None
        self._fitted_on: Layout | None = None
        self._waved: list[AcsLines] = []
        self._doubts: list[str] = []
        self._centre_failed = False
        self._disagreement = self._why_not_lines = ""

    def find(self) -> Waiting[SliceCalibration]:
        """Fit as soon as the lines are there, and finish once the imaging lines' layout is known."""
        acs = self._acs
        try:
            while not (self._is_known() and (acs.slice.imaging or acs.progress is Progress.SCAN_OVER)):
                yield
        except GpjcError as error:
            if untold := untold_states(acs, self._coils.whitener):
                raise GpjcError(untold) from error
            raise
        self._doubts += filter(None, [untold_states(acs, self._coils.whitener)])
        first, fit = (self._modulated or self._standard).first, self._fit
        layout = (acs.slice.imaging or first).layout
        if fit and self._waved:  # the last pair shows the field along z, and the first along y
            z_and_y = np.array([fov_ratios(self._waved[axis - 1], layout)[axis] for axis in (0, 1)])
            fit = fit if (z_and_y == 1).all() else rescale_field(fit, z_and_y)
        if leaves_tissue_unseen(self._coils.maps, fov_ratios(self._standard, layout)):
            self._doubts.append(
                f"the ACS of {acs.name} covers less of the subject than the image, so the coil maps are "
                "only continued beyond it"
            )
        elif self._coils.wrap and not self._coils_for(layout).wrap:
            self._doubts.append(
                f"in the ACS of {acs.name}, {self._coils.wrap}, which is modelled only if the ACS has the "
                "image's field of view, so expect artefacts"
            )
        presumed = not (fit or acs.settings.unmodulated or acs.labelled_modulated)
        if presumed and not self._doubts and is_sampled_for_modulation(layout.encoding):
            self._doubt_plain(f"its readout is oversampled {layout.encoding.oversampling:g}x")
        calibration = assemble(self._coils_for(layout), fit, layout.encoding)
        placement, dwell_us = placement_of(self._standard.first.head), first.head.sample_time_us
        doubts = (*self._doubts, *(fit.warnings if fit else ()))
        found = SliceCalibration(calibration, layout, placement, dwell_us, doubts, presumed, fit)
        unchecked = can_refine(calibration) and fit is not None and fit.source != FROM_LINES
        return replace(found, unchecked=unchecked, true_maps=self._coils_for(layout).maps)

    def _is_known(self) -> bool:
        acs = self._acs
        plain, projections = acs.settings.unmodulated or self._standard.borrowed, acs.slice.has_projections()
        if not (plain or projections):
            self._modulated = self._modulated or acs.modulated()
        source = field_source(
            acs.progress,
            plain=plain,
            projections=projections,
            labelled=bool(acs.labelled_modulated),
            usable=bool(self._modulated),
            has_imaging=bool(acs.slice.imaging),
        )
        if source is FieldSource.PROJECTIONS:
            pairs = acs.projections()
            self._modulated = pairs[0][1]
            self._fit_pairs(*pairs)
        elif source is FieldSource.BLOCKS and self._modulated:
            layout = (acs.slice.imaging or self._modulated.first).layout
            try:
                if not (self._disagreement or (self._fitted_on and same_readout(layout, self._fitted_on))):
                    self._fit_pairs((acs.standard(self._standard), self._modulated))
            except NoFitError as error:
                if untold_states(acs, self._coils.whitener):
                    raise
                self._disagreement, self._coils = str(error), allow_for_motion(self._coils)
            if self._disagreement:
                return self._fall_back()
            return bool(self._fit and self._fit.field) or self._ask_imaging()
        return self._ask_imaging() if source is FieldSource.IMAGING else source is not FieldSource.WAIT

    def _coils_for(self, layout: Layout) -> CoilFit:
        ratios = fov_ratios(self._standard, layout)
        return self._coils if (ratios == 1).all() else rescale_coils(self._coils, ratios)

    def _fit_pairs(self, *pairs: tuple[AcsLines, AcsLines]) -> None:
        if any(is_blank(modulated.lines.data) for _, modulated in pairs):
            raise GpjcError(f"the modulated ACS of {self._acs.name} is all zero")
        layout = (self._acs.slice.imaging or pairs[0][1].first).layout
        lines = [(conform_standard(a, layout), conform_modulated(b, layout, self._doubts)) for a, b in pairs]
        if any((fov_ratios(plain, waved.first.layout)[:2] != 1).any() for plain, waved in pairs):
            raise GpjcError(f"the standard and the modulated ACS of {self._acs.name} differ in field of view")
        with self._context.stage("field"):
            period = self._acs.settings.period_samples
            self._fit = learn_field(self._coils_for(layout), lines, layout.encoding, period)
        self._fitted_on, self._waved = layout, [waved for _, waved in pairs]

    @property
    def _has_patch(self) -> bool:
        """Whether the central imaging lines have come, and have not been tried."""
        return not self._why_not_lines and (self._acs.patch.whole or self._acs.progress > Progress.ARRIVING)

    def _fit_lines(self) -> bool:
        """Whether the central imaging lines, once they have come, tell the field."""
        acs, standard = self._acs, self._standard
        if not (self._has_patch and acs.slice.imaging and (lines := acs.patch.lines())):
            return False
        layout = acs.slice.imaging.layout
        if looks_modulated(standard.lines, self._coils.whitener, standard.first.layout.encoding):
            raise GpjcError(no_standard(acs.slice, "the block with that label looks modulated"))
        try:
            with self._context.stage("field"):
                period = acs.settings.period_samples
                self._fit = learn_field_from_lines(self._coils_for(layout), lines, layout.encoding, period)
        except NoFieldError as error:
            self._why_not_lines = f"; as for the imaging lines, {error}"
            return False
        if (field := self._fit.field) and acs.settings.state_counter != "none":
            coils, start = self._coils_for(layout), (layout.encoding.n_samples - 1) * acs.first.state.reversed
            plain, modelled = conform_standard(standard, layout), widen(layout.encoding, coils.width)
            self._fit = replace(
                self._fit, field=fix_constant_phase(field, plain, lines, coils.whitener, modelled, start)
            )
        self._waved, self._modulated = [], AcsLines(lines, acs.slice.imaging)
        return True

    def _fall_back(self) -> bool:
        """The two ACS blocks disagree, most often because the subject moved between them."""
        if (known := self._fit_lines()) or not (
            self._why_not_lines or self._acs.progress is Progress.SCAN_OVER
        ):
            return known
        raise GpjcError(self._disagreement + self._why_not_lines)

    def _ask_imaging(self) -> bool:
        """With no labelled block that shows a modulation, the imaging lines must speak for themselves."""
        acs, standard, whitener = self._acs, self._acs.standard(self._standard), self._coils.whitener
        over = acs.progress is Progress.SCAN_OVER
        announced = bool(acs.settings.period_samples) and not self._fit
        centre = (
            None if self._fit or (self._centre_failed and not over) else acs.imaging_centre(standard.lines)
        )
        has_news = centre or self._has_patch or acs.progress > Progress.ARRIVING
        if not has_news and (announced or not acs.just_passed_centre()):
            return False
        if not (acs.slice.imaging and (sample := acs.imaging_sample())):
            if over and announced:
                raise self._no_modulated(" near the centre of k-space")
            return over
        layout = acs.slice.imaging.layout
        plain, modelled = conform_standard(standard, layout), widen(layout.encoding, self._coils.width)
        agree = lines_agree(plain, sample, whitener)
        last_word = agree or (over and not centre)
        if last_word and may_be_modulated(standard.lines, whitener, standard.first.layout.encoding):
            raise GpjcError(no_standard(acs.slice, "the block with that label looks modulated"))
        suspect = not agree and may_be_modulated(sample, whitener, modelled, plain)
        facts = {"announced": announced, "agree": agree, "suspect": suspect}
        verdict = judge_imaging(acs.progress, **facts, has_centre=bool(centre))
        reason = "they look modulated" if suspect else "the scan announces a modulation period"
        lack = f", which have no fully sampled centre, yet {reason} (if they are plain, set modulation=off)"
        if verdict is Verdict.FIT_CENTRE and centre:
            try:
                self._fit_pairs((standard, centre))
            except GpjcError as error:
                self._centre_failed, lack = True, f", whose centre fails: {error}"  # an ACS may still follow
                verdict = judge_imaging(acs.progress, **facts, has_centre=False) if over else Verdict.WAIT
        undecided = verdict not in (Verdict.PLAIN, Verdict.FIT_CENTRE) and not agree
        if undecided and (announced or suspect or is_sampled_for_modulation(modelled)) and self._fit_lines():
            if announced and not (self._fit and self._fit.field):
                self._doubt_plain("a period is announced")
            return True
        if verdict is Verdict.MODULATED:
            raise self._no_modulated(lack + self._why_not_lines)
        if verdict is Verdict.PLAIN_IN_DOUBT and announced:  # else the image's residual will judge
            self._doubt_plain("a period is announced")
        return verdict is not Verdict.WAIT

    def _doubt_plain(self, although: str) -> None:
        self._doubts.append(
            f"{self._acs.name} has no modulated ACS and is taken to be unmodulated, although {although} "
            "(set modulation=off to confirm this)"
        )

    def _no_modulated(self, detail: str) -> MissingAcsError:
        acs, settings = self._acs, self._acs.settings
        return MissingAcsError(
            f"{acs.name} has {'no usable' if acs.labelled_modulated else 'no'} modulated ACS "
            f"(ACQ_IS_PARALLEL_CALIBRATION with {settings.acs_counter} {settings.acs_modulated}; see "
            f"acs_counter and acs_modulated), only imaging lines{detail}"
        )
