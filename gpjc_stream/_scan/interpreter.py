"""Turns a header and its readouts into calibrations, clean lines and the ends of images."""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import gt

from gpjc_stream._chain.context import Context
from gpjc_stream._chain.waiting import has_come
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import claim_output
from gpjc_stream._files.pulseq.library import Origin
from gpjc_stream._maths.spikes import SpikeCount
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.acs.choosing import Progress
from gpjc_stream._scan.acs.noise import Whitening
from gpjc_stream._scan.bands import BandCalibrator, BandLines
from gpjc_stream._scan.calibrator import NoiseCalibrator, SliceCalibrator
from gpjc_stream._scan.given import GivenArrays
from gpjc_stream._scan.items import ImageKey, Retired, ScanSize
from gpjc_stream._scan.lines.completion import Completion, OpenImage, StreamCut
from gpjc_stream._scan.lines.coverage import sizes_of
from gpjc_stream._scan.lines.header import read_header
from gpjc_stream._scan.lines.orientation import repositioned
from gpjc_stream._scan.lines.readout_filter import ReadoutFilter
from gpjc_stream._scan.lines.readouts import Acquired, NoiseReadout, Role, State, placement_of
from gpjc_stream._scan.settings import ScanSettings
from gpjc_stream._scan.slices import SliceRun, Source, has_moved
from gpjc_stream._scan.store import LineStore
from gpjc_stream._scan.stores.saved import CALIBRATION_FILE, SavedCalibrations, save_calibrations

_END = object()
_GROWTH = 1.25
"""The scan's size is announced this far ahead of what it holds."""


class Interpreter:
    """One scan. A slice or an image that fails does not stop the others: its error is raised at the end.

    roles: those that the lines so far have had.
    """

    def __init__(self, context: Context, settings: ScanSettings) -> None:
        self._header = read_header(context.header_xml, not (settings.period_samples or settings.unmodulated))
        self._settings = settings = settings.completed_by(self._header)
        self._context, self._whitening = context, Whitening(context)
        origin = Origin.of(context.header_xml)
        if origin.is_pulseq and not origin.applied and not (settings.matrix and settings.fov_mm):
            self._doubt(
                Code.SEQUENCE,
                "the header of a Pulseq scan does not describe the sequence, so the matrix and the field of "
                "view are guesses; give the .seq file with --sequence, or set matrix and fov_mm",
            )
        self._likely = {State(): field for field in [self._header.nominal_field()] if field}
        self._saved: SavedCalibrations | None = None
        if name := settings.load_calibration:
            self._saved = SavedCalibrations(context.stored_path(name), name, self._header, settings)
        if settings.save_calibration:
            claim_output(context.stored_path(settings.save_calibration), CALIBRATION_FILE)
        self._given = GivenArrays(context, settings)
        self._filter = ReadoutFilter(self._header, settings, context._doubt)
        self._sorter = self._filter.sorter
        self._calibration_spikes = SpikeCount("noise and ACS lines")
        self._spikes: defaultdict[ImageKey, SpikeCount] = defaultdict(SpikeCount)
        self._bands = BandLines() if (settings.multiband or 1) > 1 else None
        self._runs: list[SliceRun] = []
        self._current: dict[int, SliceRun] = {}
        self._repetition: dict[int, int] = {}
        self._run_of: dict[ImageKey, SliceRun] = {}
        self._ids, self._completion = itertools.count(), Completion()
        self._live_ids: set[int] = set()
        self._unplaced: list[Acquired] = []
        self._imaging_label: int | None = None
        self._size: ScanSize | None = None
        self._n_readouts = self._n_acs_lines = 0
        self.roles: set[Role] = set()
        self._errors: list[GpjcError] = []

    def run(self, items: Iterator[object]) -> Iterator[object]:
        """Consume readouts, and pass on everything else."""
        completion = self._completion
        while True:
            patience = completion.patience() if self._settings.early_images else None
            start = time.monotonic()
            paused = patience is not None and not has_come(items, patience)
            item = None if paused else next(items, _END)
            if item is _END:
                break
            if patience is not None:
                completion.waited_s += max(time.monotonic() - start, patience + 1e-6 if paused else 0)
            if isinstance(item, StreamCut):
                yield from self._take(self._filter.finish())
                self._errors += completion.drop_partial()
            elif isinstance(item, Readout):
                item = repositioned(item, self._header, self._settings.axis_signs)
                yield from self._take(self._filter.take(item))
            elif not paused:
                yield item
            if patience is not None and (whole := completion.settled()):
                yield from self._close(whole, Progress.IMAGE_WHOLE)
        yield from self._finish()

    def _take(self, lines: Iterator[Acquired | NoiseReadout]) -> Iterator[object]:
        for line in lines:
            if isinstance(line, NoiseReadout):
                self._whitening.add(replace(line, data=self._calibration_spikes.clean(line.data, None)))
            else:
                yield from self._place(line)

    def _place(self, line: Acquired) -> Iterator[object]:
        self.roles.add(line.role)
        if line.role is Role.BOTH and line.label == self._settings.acs_modulated:
            if self._imaging_label is None:  # only a plain imaging line shows if the label names an image
                self._unplaced.append(line)
                return
            if line.key not in self._run_of:
                self._relabel(line, self._imaging_label)
        elif line.role is Role.ACS:
            self._relabel(line, 0)
        elif line.role is Role.IMAGING:
            self._imaging_label = line.label
            if self._unplaced:
                yield from self._place_held()
        yield from self._route(line)

    def _relabel(self, line: Acquired, value: int) -> None:
        """Keep the counter that tells ACS blocks apart from also telling images apart."""
        name = self._settings.acs_counter
        if getattr(line.key, name, value) != value:
            line.key = replace(line.key, **{name: value})

    def _place_held(self) -> Iterator[object]:
        held, self._unplaced = self._unplaced, []
        for line in held:
            if self._imaging_label is not None:
                self._relabel(line, self._imaging_label)
            yield from self._route(line)

    def _route(self, line: Acquired) -> Iterator[object]:
        self._n_readouts += 1
        self._n_acs_lines += line.role is Role.ACS and line.key.repetition == 0
        spikes = self._calibration_spikes if line.role is Role.ACS else self._spikes[line.key]
        line.data = spikes.clean(line.data, line.layout.encoding)
        if self._n_readouts % 64 == 1:
            yield from self._announce_size(line)
        if line.role is Role.ACS:
            if self._settings.load_calibration:
                return
            run = self._run_for(line)
            if run.first and run.first.presumed_plain and line.label == self._settings.acs_modulated:
                self._doubt(
                    Code.PRESUMED_PLAIN,
                    f"a modulated ACS came after slice {line.key.slice} had been taken to be unmodulated; "
                    "if it is modulated, its images are wrong (set period_samples)",
                )
        elif line.key in self._completion.closed:
            self._doubt(
                Code.LATE_LINES,
                f"more lines of {line.key} came after its image had been sent, and are not in it; "
                "the header announces no such averages or lines (set early_images=false)",
            )
            return
        else:
            run = self._run_of[line.key] = self._run_of.get(line.key) or self._run_for(line)
            self._completion.add(line)
            if line.is_blank:
                return
        if self._bands:
            self._bands.add(line, self._settings.acs_standard)
        before = len(run.found), run.error
        yield from run.add(line)
        if (len(run.found), run.error) != before:
            yield from self._pass_on([run])

    def _run_for(self, line: Acquired) -> SliceRun:
        """The slice's run. A later repetition begins another if it brings its own ACS or has moved."""
        index = line.key.slice
        run, later = self._current.get(index), line.key.repetition > self._repetition.get(index, -1)
        if later:
            self._repetition[index] = line.key.repetition
        if run is not None:
            if not later or run.first is None or self._settings.load_calibration:
                return run
            if line.role is not Role.ACS and not has_moved(placement_of(line.head), run.first.placement):
                return run
        name = f"slice {index}" if index or self._current or self._announced_slices() > 1 else "the scan"
        store, fallback = LineStore(self._settings, name), run.found if run else {}
        make = partial(SliceCalibrator, self._context, noise=self._whitening, likely=self._likely)
        source: Source = BandCalibrator(store, self._bands, make) if self._bands else make(store)
        if self._saved or (self._settings.coil_maps and self._settings.psf):
            source = self._saved or NoiseCalibrator(store, self._whitening)
        self._current[index] = SliceRun(self._context, store, source, self._given, self._ids, fallback)
        self._runs.append(self._current[index])
        return self._current[index]

    def _announced_slices(self) -> int:
        return max(space.count("slice") for space in self._header.spaces)

    def _announce_size(self, line: Acquired) -> Iterator[object]:
        layout = self._sorter.imaging or line.layout
        space, n_slices = layout.space, max(len(self._current), layout.space.count("slice"))
        n_images = n_slices * space.count("contrast") * space.count("set") * space.count("phase")
        per_image = math.prod(sizes_of(layout.k_range)) // (space.acceleration or 4)
        n_lines = sum(len(image.counts) for image in self._completion.open.values())
        waiting = self._filter.n_bytes + sum(run.store.n_bytes for run in self._runs)
        n_z, n_y, _ = layout.encoding.matrix
        # Each line of the two blocks is held as it came, and once more in its block.
        acs_lines = max(2 * min(n_z, 26) * min(n_y, 26 if n_z > 1 else 40) * n_slices, self._n_acs_lines)
        raw_bytes, old = round(2.1 * acs_lines * line.data.nbytes), self._size
        sizes = n_slices, n_lines, raw_bytes, waiting
        if old is None or any(map(gt, sizes, (old.n_slices, old.n_lines, old.raw_bytes, old.waiting_bytes))):
            self._size = ScanSize(
                layout.encoding,
                self._sorter.n_coils,
                self._settings.period_samples,
                n_slices,
                max(n_images, len(self._completion.open)),
                max(per_image * n_images, round(n_lines * _GROWTH), old.n_lines if old else 0),
                max(raw_bytes, old.raw_bytes if old else 0),
                max(round(waiting * _GROWTH), old.waiting_bytes if old else 0),
            )
            yield self._size

    def _close(self, images: list[OpenImage], progress: Progress) -> Iterator[object]:
        runs = []
        for image in images:
            runs.append(run := self._run_of.pop(image.key))
            spikes = (*self._calibration_spikes.warnings, *self._spikes.pop(image.key).warnings)
            try:
                run.whole.append((image, [*self._completion.close(image), *spikes]))
            except GpjcError as error:
                self._fail(error)
        runs = list(dict.fromkeys(runs if progress is Progress.IMAGE_WHOLE else [*runs, *self._runs]))
        for run in runs:
            if run.whole or self._settings.save_calibration:
                yield from run.advance(progress)
        yield from self._pass_on(runs)

    def _pass_on(self, runs: list[SliceRun]) -> Iterator[object]:
        """Yield the runs' finished images in order, and retire the calibrations that nothing needs."""
        yield from sorted((item for run in runs for item in run.completed()), key=lambda item: item.key)
        for run in runs:
            if run.error is not None and run.error not in self._errors:
                self._fail(run.error)
        self._live_ids |= {each.calibration_id for run in runs for each in run.found.values()}
        current = set(self._current.values())
        self._runs = [run for run in self._runs if run.open or run in current]
        needed = {each.calibration_id for run in self._runs for each in (run.found or run.fallback).values()}
        yield from map(Retired, sorted(self._live_ids - needed))
        self._live_ids &= needed

    def _fail(self, error: GpjcError) -> None:
        """Keep an error for the end, unless no slice is left that could give an image."""
        self._errors.append(error)
        runs = self._current.values()
        if len(runs) >= self._announced_slices() and all(run.error for run in runs):
            raise self._errors[0]

    def _finish(self) -> Iterator[object]:
        yield from self._take(self._filter.finish())
        yield from self._place_held()
        save_name = self._settings.save_calibration
        if not self._n_readouts:
            if not self._whitening.n_readouts:
                kind = "only navigator, dummy or other service" if self._filter.n_readouts else "no"
                raise GpjcError(f"the scan has {kind} readouts")
            self._whitening.store()
            return
        if self._sorter.imaging is None and not (save_name and self._current):
            raise GpjcError("the scan has no imaging lines, only calibration readouts")

        n_slices, imaging = len(self._current), self._sorter.imaging
        n_imaged = sum(bool(run.store.imaging or run.fallback) for run in self._current.values())
        if 0 < n_imaged < n_slices and not self._bands:
            self._doubt(
                Code.HEADER,
                f"{n_slices} slices have an ACS and only {n_imaged} have lines. If several were excited at "
                f"once, the images lay them over each other: set multiband={math.ceil(n_slices / n_imaged)}",
            )
        unfinished = sorted(self._completion.open.values(), key=lambda image: image.key)
        yield from self._close(unfinished, Progress.SCAN_OVER)
        if imaging and (absent := self._completion.absent(imaging.space, self._settings.multiband or 1)):
            self._doubt(Code.INCOMPLETE, absent)
        found = {index: each for index, run in self._current.items() if (each := run.found or run.fallback)}
        if save_name and found:
            path = self._context.stored_path(save_name)
            if path.exists():
                self._context.warn(f"the saved calibration {save_name[-80:]!r} is replaced")
            save_calibrations(path, found, self._header, self._settings.state_counter)
        if self._errors:
            more = f" (and {len(self._errors) - 1} more such errors)" if len(self._errors) > 1 else ""
            raise GpjcError(f"{self._errors[0]}{more}")

    def _doubt(self, code: Code, text: str) -> None:
        self._context._doubt(Doubt(code, text))
