"""Calibrates a slice from what its store holds: noise and coils once, then a field for each state."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from gpjc_stream._chain.context import Context, Stage
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import in_background
from gpjc_stream._maths.calibrate.coil_fit import CoilFit, learn_coils
from gpjc_stream._maths.calibrate.estimate import Estimate, MissingAcsError, estimate_field
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._maths.calibrate.modulation_checks import may_be_modulated
from gpjc_stream._maths.calibrate.transfer import (
    leaves_tissue_unseen,
    mirror_in_time,
    rescale_coils,
    share_steady_phase,
)
from gpjc_stream._maths.finish.shaping import Frame
from gpjc_stream._maths.model.calibration import Field, SignalModel
from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._maths.model.given import NO_MAPS
from gpjc_stream._scan.acs.choosing import AcsLines, Progress
from gpjc_stream._scan.acs.conform import conform_modulated, conform_standard, fov_ratios, shortened
from gpjc_stream._scan.acs.noise import Whitening
from gpjc_stream._scan.acs.states import untold_states
from gpjc_stream._scan.items import Line, Placement, Vector
from gpjc_stream._scan.lines.layout import Layout
from gpjc_stream._scan.lines.readouts import Acquired, State, is_blank, placement_of
from gpjc_stream._scan.store import LineStore, Sources


@dataclass(frozen=True, eq=False)
class SliceCalibration:
    """The calibration of one state of a slice, the layout and place for which it holds, and its doubts.

    presumed_plain: as in `Estimate`.
    unchecked: the estimate, while its field has yet to be checked against the imaging lines.
    bands: the counter and position of each of simultaneous slices.
    turns: ``(ky,)``, the CAIPI phasors that they share, which are taken off the lines.
    """

    calibration: SignalModel
    layout: Layout
    placement: Placement
    dwell_us: float
    doubts: tuple[str, ...] = ()
    presumed_plain: bool = False
    fit: FieldFit | None = None
    unchecked: Estimate | None = None
    calibration_id: int = -1
    bands: tuple[tuple[int, Vector], ...] = ()
    turns: Complex | None = None

    @property
    def frame(self) -> Frame:
        """The images' frame. The calibration may model more along x than the scan encodes."""
        frame = self.layout.frame
        fov_z, fov_y, fov_x = frame.encoded_fov_mm
        width = self.layout.encoding.oversampling / self.calibration.encoding.oversampling
        return replace(frame, encoded_fov_mm=(fov_z, fov_y, fov_x * width))

    def passed(self, line: Acquired) -> Line:
        """An imaging line as it goes on."""
        data = line.data if self.turns is None else line.data / self.turns[line.k[1] + len(self.turns) // 2]
        return Line(line.key, self.calibration_id, line.k, data)

    def mirrored(self) -> SliceCalibration:
        """For the other readout polarity."""
        return replace(self, calibration=mirror_in_time(self.calibration), fit=None)


Calibrations: TypeAlias = dict[State, SliceCalibration]


class SliceCalibrator:
    """Each step runs once its lines are there. Once the scan is over, each succeeds or raises.

    Among several slices, the steps run in the background until the slice's first imaging line needs them.

    likely: the scan's, for one waveform serves all slices: the nominal field, and then the latest good one.
    width: the least, as in `CoilFit`.
    """

    def __init__(
        self,
        context: Context,
        store: LineStore,
        noise: Whitening,
        likely: dict[State, Field],
        width: float = 1,
    ) -> None:
        self._context, self._store, self._noise, self._likely = context, store, noise, likely
        self._width = width
        self._learnt: tuple[AcsLines, Future[CoilFit]] | None = None
        self._estimates: dict[State, tuple[Layout, Sources, Future[Estimate]]] = {}
        self._models: dict[State, tuple[SignalModel, bool]] = {}

    @property
    def width(self) -> float:
        """That of the coils, if they can be learnt. If not, `calibration` raises the reason."""
        learnt = self._learnt[1] if self._learnt else None
        return learnt.result().width if learnt and not learnt.exception() else self._width

    def has_coils(self) -> bool:
        """Learn the noise and the coils if they are not known and the standard ACS is complete."""
        store, settings = self._store, self._store.settings
        over, objection = store.progress is Progress.SCAN_OVER, ""
        if not self._learnt and (standard := store.standard()):
            lines, encoding = standard.lines, standard.first.layout.encoding
            if is_blank(lines.data):
                raise GpjcError(f"the standard ACS of {store.name} is all zero")
            unproven = standard.borrowed and not settings.unmodulated
            if unproven and (settings.period_samples or settings.psf):
                objection = "it is given a PSF" if settings.psf else "the scan announces a modulation period"
            else:
                dwell_us = (store.imaging or standard.first).head.sample_time_us
                self._whitener = self._noise.whitener(lines, encoding, dwell_us)
                if unproven and may_be_modulated(lines, self._whitener, encoding):
                    objection = "its imaging lines look modulated"
                else:
                    learn = partial(self._learn, standard)
                    self._learnt = standard, in_background(learn, _is_one_of_several(standard.first))
        if not self._learnt and (over or (objection and store.blocks)):  # else a proper block may follow
            raise MissingAcsError(_no_standard(store, objection))
        return bool(self._learnt)

    def _learn(self, standard: AcsLines) -> CoilFit:
        with self._context.stage("coil maps", standard.first.key):
            plain = standard.borrowed or self._store.settings.unmodulated
            encoding = standard.first.layout.encoding
            return learn_coils(standard.lines, self._whitener, encoding, plain, self._width)

    def calibration(self, state: State) -> SliceCalibration | None:
        """A state's, once its field and the imaging lines' layout are known."""
        assert self._learnt is not None
        store, standard = self._store, self._learnt[0]
        is_placed = store.imaging or store.progress is Progress.SCAN_OVER
        layout, sources, job = self._estimates.get(state, (None, None, None))
        if job and not is_placed:
            return None
        estimate = job.result() if job else None
        if layout and store.imaging and not _is_alike(layout, store.imaging.layout):
            estimate = None
        if not (estimate and estimate.model) and (sources := store.sources(state, standard)):
            layout = (store.imaging or (sources.pairs[0][1] if sources.pairs else standard).first).layout
            # A slice that has no field to start from goes ahead, and the others start from its field.
            can_wait = not is_placed and state in self._likely and _is_one_of_several(standard.first)
            job = in_background(self._estimator(state, sources, layout, estimate), can_wait)
            self._estimates[state], estimate = (layout, sources, job), None if can_wait else job.result()
        if (
            estimate
            and (fit := estimate.fit)
            and fit.field
            and fit.field.sampled is None
            and not estimate.doubts
        ):
            self._likely[state] = fit.field
        if not (is_placed and layout and sources and estimate and estimate.model):
            return None
        del self._estimates[state]
        estimate = self._on_one_reference(state, sources, estimate)
        assert estimate.model is not None
        first = sources.pairs[0][1].first if sources.pairs else store.imaging or standard.first
        doubts = (*self._doubts_of_the_acs(state, layout, sources), *estimate.doubts)
        where = (store.imaging or first).layout, placement_of(standard.first.head), first.head.sample_time_us
        unchecked = replace(estimate, doubts=doubts) if estimate.is_unchecked else None
        return SliceCalibration(
            estimate.model, *where, doubts, estimate.presumed_plain, estimate.fit, unchecked
        )

    def _echo(self, line: Acquired) -> tuple[int, int]:
        """The counters between whose states the subject's own phase changes."""
        return line.key.contrast, line.key.repetition * (self._store.settings.state_counter == "repetition")

    def _earlier(self, state: State) -> tuple[Field | None, bool]:
        """Another echo's field in this state's polarity, and whether that had its own standard ACS."""
        first = self._store.first
        other = state.opposite if state.opposite in self._models else next(iter(self._models), state)
        if self._echo(first[other]) == self._echo(first[state]):
            return None, True
        model, is_measured = self._models[other]
        return (model if other.reversed == state.reversed else mirror_in_time(model)).field, is_measured

    def _on_one_reference(self, state: State, sources: Sources, estimate: Estimate) -> Estimate:
        """Only a standard ACS of the same echo tells a field's steady phase from the subject's."""
        model, fit, (earlier, was_measured) = estimate.model, estimate.fit, self._earlier(state)
        if not (model and model.field and fit):
            return estimate
        standard = sources.pairs[0][0] if sources.pairs else sources.standard
        is_measured = self._echo(standard.first) == self._echo(self._store.first[state])
        if earlier and not (is_measured and was_measured):
            field, is_same = share_steady_phase(model, earlier, -state.reversed)
            text = (
                f"{self._name(state)} plays another waveform than the first echo, so the phase between them "
                "rests on both being prephased alike; give each echo a standard ACS"
            )
            model = replace(model, field=field)
            doubts = estimate.doubts + (Doubt(Code.PHASE, text),) * (not is_same)
            estimate = replace(estimate, model=model, fit=replace(fit, field=field), doubts=doubts)
        self._models[state] = model, is_measured and was_measured
        return estimate

    def _estimator(
        self, state: State, sources: Sources, layout: Layout, before: Estimate | None
    ) -> Callable[[], Estimate]:
        """The fit, which no longer looks at the store."""
        assert self._learnt is not None
        (standard, learnt), name = self._learnt, self._name(state)
        for plain, waved in sources.pairs:
            if is_blank(waved.lines.data):
                raise GpjcError(f"the modulated ACS of {name} is all zero")
            if (fov_ratios(plain, waved.first.layout)[:2] != 1).any():
                raise GpjcError(f"the standard and the modulated ACS of {name} differ in field of view")
        untold, evidence = self._untold(state), self._evidence(state, sources, layout)

        def fit() -> Estimate:
            coils, ratios, start = learnt.result(), fov_ratios(standard, layout), time.monotonic()
            known = before or Estimate(coils if (ratios == 1).all() else rescale_coils(coils, ratios))
            try:
                estimate = estimate_field(known, evidence)
            except GpjcError as error:
                raise GpjcError(untold) if untold else error from None
            if untold and estimate.disagreement:
                raise GpjcError(untold)
            if estimate.fit is not known.fit or estimate.declined != known.declined:
                self._context.observe(Stage("field", start, time.monotonic(), str(standard.first.key)))
            return estimate

        return fit

    def _untold(self, state: State) -> str:
        return untold_states(self._store.labelled_modulated(state), self._name(state), self._whitener)

    def _evidence(self, state: State, sources: Sources, layout: Layout) -> Evidence:
        store, settings, standard = self._store, self._store.settings, sources.standard
        pairs = tuple((conform_standard(a, layout), conform_modulated(b, layout)) for a, b in sources.pairs)
        # The last pair shows the field along z, and the first along y.
        along_z, along_y = (fov_ratios(sources.pairs[n - 1][1], layout)[n] if pairs else 1 for n in (0, 1))
        comparable = (fov_ratios(standard, layout)[:2] == 1).all()
        return Evidence(
            layout.encoding,
            pairs[0][0] if len(pairs) == 1 else conform_standard(standard, layout),
            settings.period_samples,
            projections=pairs if len(pairs) > 1 else (),
            modulated=pairs[0][1] if len(pairs) == 1 else None,
            stretch=(along_z, along_y),
            sample=sources.sample,
            centre=sources.centre.lines if sources.centre and comparable else None,
            lattice=sources.lattice,
            is_whole=store.progress > Progress.ARRIVING,
            is_final=store.progress is Progress.SCAN_OVER,
            is_declared_plain=settings.needs_no_field,
            is_plain=settings.needs_no_field or standard.borrowed,
            first_sample=(layout.encoding.n_samples - 1) * state.reversed,
            likely=self._likely.get(state),
            earlier=self._earlier(state)[0],
            name=self._name(state),
            lack=f"{'no usable' if store.labelled_modulated(state) else 'no'} modulated ACS "
            f"(ACQ_IS_PARALLEL_CALIBRATION with {settings.acs_counter} {settings.acs_modulated}; see "
            "acs_counter and acs_modulated)",
        )

    def _name(self, state: State) -> str:
        store, counter = self._store, self._store.settings.state_counter
        name = store.name + (f" at {counter} {state.value}" if counter != "none" else "")
        return name + " in its reversed readouts" * (state.reversed and state != next(iter(store.first)))

    def _doubts_of_the_acs(self, state: State, layout: Layout, sources: Sources) -> list[Doubt]:
        assert self._learnt is not None
        standard, coils, name = self._learnt[0], self._learnt[1].result(), self._name(state)
        ratios = fov_ratios(standard, layout)
        texts = [shortened(waved, layout) for _, waved in sources.pairs]
        if leaves_tissue_unseen(coils.maps, ratios):
            texts.append(
                f"the ACS of {name} covers less of the subject than the image, so the coil maps are "
                "only continued beyond it"
            )
        elif (wrap := coils.wrap or (coils.body and coils.body.wrap)) and (ratios != 1).any():
            texts.append(
                f"in the ACS of {name}, {wrap}, which is modelled only if the ACS has the "
                "image's field of view, so expect artefacts"
            )
        coded = [
            *((Code.OTHER_ACS, text) for text in dict.fromkeys(texts)),
            (Code.STATES, self._untold(state)),
        ]
        return [Doubt(code, text) for code, text in coded if text]


class NoiseCalibrator:
    """For a scan whose maps and PSF are both given.

    Without a noise scan, its central lines show the noise.
    """

    def __init__(self, store: LineStore, noise: Whitening) -> None:
        self._store, self._noise = store, noise

    def calibration(self, state: State) -> SliceCalibration | None:
        store, line = self._store, self._store.first[state]
        if (lines := store.central_lines(state, store.progress > Progress.ARRIVING)) is None:
            return None
        encoding, dwell_us = line.layout.encoding, line.head.sample_time_us
        model = SignalModel(encoding, self._noise.whitener(lines, encoding, dwell_us), NO_MAPS, None)
        return SliceCalibration(model, line.layout, placement_of(line.head), dwell_us)


def _is_one_of_several(line: Acquired) -> bool:
    """Whether its slice is better given one core than all. A volume's steps use them all."""
    return line.layout.encoding.matrix[0] == 1 and line.layout.space.count("slice") > 1


def _is_alike(one: Layout, other: Layout) -> bool:
    return (one.encoding, one.frame.encoded_fov_mm) == (other.encoding, other.frame.encoded_fov_mm)


def _no_standard(store: LineStore, objection: str) -> str:
    """Words for the lack of a standard ACS. objection: why no other lines will do."""
    name, counter, label = store.name, store.settings.acs_counter, store.settings.acs_standard
    if store.has_projections():
        return f"the Pulseq calibration of {name} lacks its standard ACS, a full block in set 4"
    lack = f"{name} has no standard ACS (ACQ_IS_PARALLEL_CALIBRATION with {counter} {label}"
    if objection:
        remedy = "if it is unmodulated, set modulation=off"
        return f"{lack}, apart from the imaging lines), yet {objection} ({remedy})"
    if block := store.blocks.get(label):
        return (
            f"the standard ACS of {name} is incomplete: its {len(block)} lines do not fill the "
            "centre of k-space (if the header is wrong, set matrix)"
        )
    if found := ", ".join(map(str, sorted(store.blocks)[:8])):
        return f"{lack}); its ACS lines have {counter} {found} (see acs_counter and acs_standard)"
    return (
        f"{name} has no ACS: no readouts are flagged ACQ_IS_PARALLEL_CALIBRATION, and the imaging "
        "lines have no fully sampled centre (load_calibration can supply a saved calibration)"
    )
