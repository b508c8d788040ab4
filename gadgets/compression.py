"""The second stage: each imaging line is compressed as it arrives, and only the result is kept."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, groupby
from operator import attrgetter

import numpy as np

from gpjc_stream._chain.context import Context, Stage
from gpjc_stream._chain.gadget import Gadget, Kind, Property
from gpjc_stream._chain.kinds import TEXT, auto_or, choice, integer, number, parse_sizes
from gpjc_stream._chain.waiting import Run, in_runs
from gpjc_stream._evidence.undersampling import Undersampling
from gpjc_stream._maths.compress.compression import Compression
from gpjc_stream._maths.compress.design import METHODS, design_compression
from gpjc_stream._maths.memory import SolverSize
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Integers
from gpjc_stream._maths.model.sampling import can_foresee, foresee_lattice
from gpjc_stream._scan.images import modulation_form
from gpjc_stream._scan.items import (
    Calibrated,
    CompressedLine,
    Designed,
    ImageComplete,
    ImageKey,
    Line,
    Retired,
    ScanSize,
)
from gpjc_stream._scan.memory import MemoryPlan, plan_memory

_MOST_AT_ONCE = 256
"""Lines that have queued up are compressed together, on all cores."""
_STEPS = Kind("whole steps such as 4 or 4x3", lambda text: parse_sizes(text, int, 1, 2))


class CompressionGadget(Gadget):
    """Designs the compression matrix of each calibration and applies it to each readout."""

    compression = Property(
        choice(*METHODS),
        "joint",
        "joint mixes coils and samples, rf mixes only coils, none keeps everything.",
    )
    compression_factor = Property(
        auto_or(number(1)),
        "auto",
        "How many times smaller the data become. auto: the most that adds under 3.5% to the foreseen noise.",
    )
    undersample = Property(_STEPS, "1", "Keep only a lattice of a full scan's lines: phase [x partition].")
    caipi = Property(integer(-65535, 65535), "0", "That lattice's shift along kz, from one ky to the next.")
    poisson = Property(number(1), "1", "Keep only one line in this many, on a variable-density Poisson disc.")
    mask = Property(TEXT, "", "Keep only the lines that are 1 in this BART or NumPy array (y, z).")

    def __init__(self, context: Context, settings: Mapping[str, str]) -> None:
        super().__init__(context, settings)
        # A calibration's lines wait until their image shows enough of its sampling to design for.
        self._undesigned: dict[int, tuple[SignalModel, list[Line]]] = {}
        self._designed: dict[int, Designed] = {}
        self._busy_s: defaultdict[ImageKey, float] = defaultdict(float)
        self._size: ScanSize | None = None
        self._solver: SolverSize | None = None
        self._memory = MemoryPlan(0, 1)

    def run(self, items: Iterator[object]) -> Iterator[object]:
        if self.compression == "none":
            self.warn_no_effect("with compression=none", "compression_factor")
        items = in_runs(items, Line, _MOST_AT_ONCE)
        if undersampling := Undersampling(self.context, self._values):
            items = undersampling.applied(items)
        for item in items:
            if isinstance(item, Run):
                owner = attrgetter("calibration_id")  # slices may take turns
                for calibration_id, lines in groupby(sorted(item, key=owner), owner):
                    yield from self._take(calibration_id, list(lines))
            elif isinstance(item, Calibrated):
                yield from self._calibrated(item)
            elif isinstance(item, ScanSize):
                self._reserve(item)
                yield item
            else:
                if isinstance(item, ImageComplete):
                    yield from self._end_image(item)
                elif isinstance(item, Retired):
                    self._designed.pop(item.calibration_id, None)
                    self._undesigned.pop(item.calibration_id, None)
                yield item

    def _calibrated(self, item: Calibrated) -> Iterator[Designed]:
        """A refined calibration keeps the compression, which lines have already been through."""
        number = item.calibration_id
        if number in self._designed:
            self._designed[number] = replace(self._designed[number], calibration=item.calibration)
            yield self._designed[number]
        else:
            self._undesigned[number] = item.calibration, self._undesigned.get(number, (None, []))[1]

    def _take(self, number: int, lines: list[Line]) -> Iterator[object]:
        while lines and number not in self._designed:
            calibration, waiting = self._undesigned[number]
            waiting.append(line := lines.pop(0))
            if can_foresee(first_k := _distinct_k(waiting, line.key), calibration.encoding.matrix):
                yield from self._design(number, first_k)
        if lines:
            yield from self._compress(lines, self._designed[number].compression)

    def _reserve(self, size: ScanSize) -> None:
        method, factor = self.compression, self.compression_factor
        solver = self._solver or SolverSize.foreseen(size.encoding, size.n_coils, size.period, method, factor)
        self._size, plan = size, plan_memory(size, solver, method == "joint" and factor is None)
        if plan.n_bytes > self._memory.n_bytes:
            self.context.reserve_memory(plan.n_bytes)
        self._memory = replace(plan, n_bytes=max(plan.n_bytes, self._memory.n_bytes))

    def _design(self, calibration_id: int, first_k: Integers) -> Iterator[object]:
        calibration, waiting = self._undesigned.pop(calibration_id)
        key = waiting[0].key
        with self.context.stage("compression design", key):
            compression = design_compression(calibration, first_k, self.compression, self.compression_factor)
        self._solver = SolverSize.of(
            calibration, compression, foresee_lattice(first_k, calibration.encoding.matrix)
        )
        if self._size is not None:  # until now, the solver's size was a guess
            self._reserve(self._size)
        form, size = modulation_form(calibration.field), f"{compression.n_maps} virtual maps"
        self.context._log(form, f"modulation: {form}", key)
        self.context._log("factor", f"compression {self.compression}: {compression.factor:.1f}x, {size}", key)
        designed = Designed(calibration_id, calibration, compression, first_k, self._memory.n_kept, key)
        self._designed[calibration_id] = designed
        yield designed
        yield from self._compress(waiting, compression)

    def _compress(self, lines: list[Line], compression: Compression) -> Iterator[CompressedLine]:
        start = time.monotonic()
        batches = compression.apply_to_many([line.data for line in lines])
        each_s = (time.monotonic() - start) / len(lines)
        for line, data in zip(lines, chain(*batches), strict=True):
            self._busy_s[line.key] += each_s
            yield CompressedLine(line.key, line.calibration_id, line.k, data)

    def _end_image(self, end: ImageComplete) -> Iterator[object]:
        for calibration_id, (_, waiting) in list(self._undesigned.items()):
            if len(k := _distinct_k(waiting, end.key)):
                yield from self._design(calibration_id, k)
        now = time.monotonic()  # the work was spread over the scan, so the stage shows its sum
        self.context.observe(Stage("compression", now - self._busy_s.pop(end.key), now, str(end.key)))


def _distinct_k(lines: list[Line], key: ImageKey) -> Integers:
    """``(line, 2)``: an image's lines among these, in their order."""
    return np.array(list({line.k: None for line in lines if line.key == key}))
