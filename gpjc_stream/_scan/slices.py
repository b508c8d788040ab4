"""A slice's imaging lines on their way through the calibration."""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import TypeAlias

from gpjc_stream._chain.context import Context
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import in_background
from gpjc_stream._maths.calibrate.estimate import Estimate, MissingAcsError, checked_on
from gpjc_stream._maths.thresholds import SAME_PLACE
from gpjc_stream._scan.acs.choosing import Progress
from gpjc_stream._scan.bands import BandCalibrator, with_bands
from gpjc_stream._scan.calibrator import (
    Calibrations,
    NoiseCalibrator,
    SliceCalibration,
    SliceCalibrator,
)
from gpjc_stream._scan.events import Fitted
from gpjc_stream._scan.given import GivenArrays
from gpjc_stream._scan.items import Calibrated, ImageComplete, ImageKey, Placement
from gpjc_stream._scan.lines.completion import OpenImage
from gpjc_stream._scan.lines.readouts import Acquired, Role, State, displacement
from gpjc_stream._scan.store import LineStore
from gpjc_stream._scan.stores.saved import SavedCalibrations

Source: TypeAlias = SliceCalibrator | SavedCalibrations | NoiseCalibrator | BandCalibrator


def has_moved(one: Placement, other: Placement) -> bool:
    """Whether a calibration made at one placement is in doubt at the other."""
    return max(displacement(one, other)) > SAME_PLACE


class SliceRun:
    """The repetitions of a slice that share their calibration.

    found: the calibration of each state, once it is known.
    error: why there will be no more.
    fallback: an earlier repetition's calibrations, for a run that brings no full ACS of its own.
    whole: the images that have all their lines and have not been passed on, with their doubts.
    open: the images that have begun and have not been passed on, with their states.
    """

    def __init__(
        self,
        context: Context,
        store: LineStore,
        source: Source,
        given: GivenArrays,
        ids: Iterator[int],
        fallback: Calibrations,
    ) -> None:
        self._context, self.store, self._ids, self.fallback = context, store, ids, fallback
        self._source: Source | None = source
        self._given = given
        self.found: Calibrations = {}
        self.error: GpjcError | None = None
        self.whole: list[tuple[OpenImage, list[str]]] = []
        self.open: dict[ImageKey, set[State]] = {}
        self._reversed: dict[int, bool] = {}
        self._checks: dict[State, Future[Estimate | None]] = {}

    @property
    def first(self) -> SliceCalibration | None:
        """The calibration that was found first, which stands for what the states share."""
        return next(iter(self.found.values()), None)

    def add(self, line: Acquired) -> Iterator[object]:
        """Take in an ACS or imaging line, and yield what can go on."""
        if line.role is not Role.ACS:
            self.open.setdefault(line.key, set()).add(line.state)
            echo = line.key.contrast
            self._reversed[echo] = line.state.reversed and self._reversed.get(echo, True)
        is_known = line.state in self.found
        if (is_known or not self.error) and (self.store.add(line) or is_known):
            yield from self.advance(Progress.ARRIVING)

    def advance(self, scan: Progress) -> Iterator[object]:
        """Calibrate what can be. The raw ACS is then dropped, and each line as it goes on."""
        store = self.store
        if (
            scan is Progress.IMAGE_WHOLE
        ):  # nothing while an ACS is under way; the end if an earlier one will do
            scan = Progress.ARRIVING if store.in_acs else Progress.SCAN_OVER if self.fallback else scan
        try:
            yield from () if self.error else self._calibrate(scan)
        except GpjcError as error:
            self._source = None
            store.forget_acs()
            if self.fallback and isinstance(error, MissingAcsError):
                self.found, self.fallback = dict(self.fallback), {}
                yield from self.advance(scan)
            else:
                self.error = error.with_traceback(None)
                store.waiting = {
                    state: lines for state, lines in store.waiting.items() if state in self.found
                }
        for state, found in self.found.items():
            for line in store.waiting.pop(state).take() if state in store.waiting else ():
                yield found.passed(line)
            yield from self._check(state)

    def _check(self, state: State) -> Iterator[Calibrated]:
        """Check a state's field against its central lines, which have already gone on to be compressed."""
        found, first = self.found[state], self.store.first[state]
        if (estimate := found.unchecked) and (lines := self.store.central_lines(state, bool(self.whole))):
            self.found[state], is_alone = replace(found, unchecked=None), len(self.found) == 1

            def check() -> Estimate | None:
                with self._context.stage("field check", first.key):
                    return checked_on(lines, estimate, found.calibration, is_alone)

            self._checks[state] = in_background(check, not self.whole)
        if not self.found[state].unchecked:
            self.store.forget_centre(state)
        if state in self._checks and (self.whole or self._checks[state].done()):
            better = self._checks.pop(state).result()
            if better and better.model and better.fit:
                changes = {"calibration": better.model, "fit": better.fit, "doubts": better.doubts}
                self.found[state] = replace(self.found[state], **changes)  # type: ignore[arg-type]
                self._context.observe(Fitted(found.calibration_id, better.fit))
                yield Calibrated(found.calibration_id, self._given.applied(better.model, first))

    def _calibrate(self, progress: Progress) -> Iterator[Calibrated]:
        store, source = self.store, self._source
        store.reach(progress)
        if isinstance(source, SliceCalibrator) and not source.has_coils():
            return
        states = [state for state in store.first if state not in self.found]
        states.sort(key=lambda state: not store.labelled_modulated(state))
        for index, state in enumerate(states):
            found, is_led = None, state.opposite in self.found or state.opposite in states[:index]
            if isinstance(source, SavedCalibrations):
                found = source.calibration_for(store.first[state])
            elif is_led and not store.labelled_modulated(state):  # it takes the other polarity's field
                if state.opposite in self.found and (progress is Progress.SCAN_OVER or not store.in_acs):
                    found = self.found[state.opposite].mirrored()
            elif source is None:
                raise GpjcError(
                    f"state {state.value} begins in a repetition that has no ACS; see state_counter"
                )
            else:
                found = source.calibration(state)
            if found:
                store.forget_acs(state)
                yield from self._settle(state, found)
        more_may_come = store.settings.state_counter != "none" or store.settings.load_calibration
        if states and store.first.keys() <= self.found.keys() and not more_may_come:
            self._source = None  # the other polarity needs no ACS
            store.forget_acs()

    def _settle(self, state: State, found: SliceCalibration) -> Iterator[Calibrated]:
        """States without a field share one calibration, and the others share their maps."""
        calibration, self.fallback = found.calibration, {}
        for other, each in self.found.items():
            known = each.calibration
            if known.field is None and calibration.field is None and not self.store.settings.psf:
                self.found[state] = each
                return
            if other.reversed == state.reversed or known.displacement is calibration.displacement is None:
                found = replace(found, calibration=replace(known, field=calibration.field))
                break
        self.found[state] = found = replace(found, calibration_id=next(self._ids))
        if found.fit:
            self._context.observe(Fitted(found.calibration_id, found.fit))
        yield Calibrated(
            found.calibration_id, self._given.applied(found.calibration, self.store.first[state])
        )

    def completed(self) -> Iterator[ImageComplete]:
        """The ``whole`` images whose lines have been passed on."""
        whole, self.whole = self.whole, []
        for image, doubts in whole:
            if not self.open[image.key] <= self.found.keys():
                self.whole.append((image, doubts))
                continue
            states = self.open.pop(image.key)
            found, *_ = every = [each for state, each in self.found.items() if state in states]
            if has_moved(image.placement, found.placement):
                millimetres, degrees = displacement(image.placement, found.placement)
                text = f"{image.key} lies {millimetres:.1f} mm and {degrees:.1f} degrees from its ACS"
                doubts.append(Doubt(Code.OTHER_ACS, text))
            doubts[:0] = (doubt for each in every for doubt in each.doubts)
            doubts[:0] = *self._context._file_doubts, *self._context._scan_doubts
            where = image.key, found.calibration_id, found.frame, image.placement
            facts = image.number, found.presumed_plain, tuple(sorted(self._reversed.items()))
            end = ImageComplete(*where, tuple(dict.fromkeys(doubts)), *facts, (), image.is_interleaved)
            yield with_bands(end, found) if found.bands else end
