"""The text of a Pulseq file, versions 1.2 to 1.5, as tables. Times are seconds, and gradients Hz/m."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]

_SECTION = re.compile(r"^[ \t]*(?:\[(\w+)\]|extension[ \t]+(\w+[ \t]+\d+))[ \t]*$", re.MULTILINE)
_MAX_SHAPE_SAMPLES = 50_000_000
"""Of all played shapes together, once unpacked."""
_EXTENSIONS = {"LABELSET", "LABELINC", "ROTATIONS", "DELAYS", "TRIGGERS", "RF_SHIMS"}
LARGEST_EXCITATION_DEG = 91
"""A stronger pulse refocuses, unless the file states its use."""


class _Waveform:
    """A waveform that runs straight from ``first`` to ``last`` between each two of its ``knots``."""

    def __init__(self, knots: Floats, first: Floats, last: Floats) -> None:
        steps = np.diff(knots)
        self._knots, self._first = knots, first
        self._slopes = (last - first) / np.maximum(steps, 1e-12)
        self._moments = np.concatenate([[0], np.cumsum(steps * (first + last) / 2)])
        self.end, self.area = float(knots[-1]), float(self._moments[-1])
        jumps = (first[1:] - last[:-1]) / np.maximum((steps[1:] + steps[:-1]) / 2, 1e-12)
        self.peaks = np.abs(np.r_[first, last]).max(), np.abs(np.r_[self._slopes, jumps]).max()

    def moment(self, times: Floats) -> Floats:
        times = np.clip(times, self._knots[0], self.end)
        at = np.searchsorted(self._knots[1:-1], times, "right")
        since = times - self._knots[at]
        return np.asarray(self._moments[at] + since * (self._first[at] + since * self._slopes[at] / 2))


class Gradient:
    """A waveform, which many may share, at an amplitude and after a delay. peaks: its own and its slope's."""

    def __init__(self, waveform: _Waveform, amplitude: float, delay: float) -> None:
        self._waveform, self._amplitude, self._delay = waveform, amplitude, delay
        self.end, self.area = delay + waveform.end, amplitude * waveform.area
        self.peaks = [abs(amplitude) * each for each in waveform.peaks]

    def moment(self, times: Floats) -> Floats:
        """The integral from the block's start, in cycles per metre."""
        return self._amplitude * self._waveform.moment(times - self._delay)


@dataclass(frozen=True)
class Pulse:
    """An RF pulse. Times count from the block's start, and the phase is that at the centre.

    use: ``e`` excites, ``r`` refocuses, ``i`` inverts, and ``u`` is not stated.
    """

    use: str
    center: float
    end: float
    flip_deg: float
    offset_hz: float
    phase: float


@dataclass(frozen=True)
class Adc:
    """An ADC event. Sample n is taken at ``delay + (n + 0.5) * dwell``. Those of one timing are equal.

    modulation: ``(sample,)``, a further phase that the scanner leaves to the reconstruction.
    """

    n_samples: int
    dwell: float
    delay: float
    offset_hz: float = field(compare=False)
    phase: float = field(compare=False)
    modulation: Floats | None = field(compare=False)


@dataclass(frozen=True, eq=False)
class SeqFile:
    """A sequence's blocks, and the events that they play, by id. The id 0 is no event.

    blocks: ``(block, 6)``, the ids of the pulse, the x, y and z gradients, the ADC and the extensions.
    labels: for each id of extensions, its changes as (label, whether it adds, value).
    rotating, soft: the ids of extensions that rotate the gradients, and that let the console set a delay.
    """

    definitions: dict[str, list[str]]
    blocks: Ints
    durations: Floats
    pulses: dict[int, Pulse]
    gradients: dict[int, Gradient]
    adcs: dict[int, Adc]
    labels: dict[int, list[tuple[str, bool, int]]]
    rotating: set[int]
    soft: set[int]


def parse_seq(text: str) -> SeqFile:
    """Raises GpjcError for what is no sequence, and ValueError or LookupError for a damaged one."""
    pieces = _SECTION.split(re.sub(r"#.*|\r", "", text))
    sections = {
        " ".join((name or extension).split()): body
        for name, extension, body in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True)
    }
    if "VERSION" not in sections or "BLOCKS" not in sections:
        raise GpjcError("it is not a Pulseq text file, for it lacks [VERSION] or [BLOCKS]")
    stated = {row[0]: row[1] for row in _rows(sections["VERSION"])}
    major, minor = int(stated["major"]), int(stated["minor"])
    if major != 1 or not 2 <= minor <= 5:
        raise GpjcError(f"it has Pulseq version {major}.{minor}, and 1.2 to 1.5 are supported")
    definitions = {row[0]: row[1:] for row in _rows(sections.get("DEFINITIONS", ""))}
    if unknown := sorted(set(definitions.get("RequiredExtensions", [])) - _EXTENSIONS):
        raise GpjcError(f"it requires the extension {unknown[0][:40]}, which is not supported")

    def raster(name: str, default: float) -> float:
        return float(definitions[name][0]) if name in definitions else default

    table = np.array(sections["BLOCKS"].split(), np.int64).reshape(-1, 8 if minor > 2 else 7)
    blocks = np.pad(table[:, 2:], ((0, 0), (0, 8 - table.shape[1])))

    def played(name: str, ids: Ints) -> list[list[str]]:
        wanted = set(np.unique(ids).tolist())
        return [row for row in _rows(sections.get(name, "")) if int(row[0]) in wanted]

    shapes = _Shapes(sections.get("SHAPES", ""), always_packed=minor < 4)
    trapezoids, shaped = (played(name, blocks[:, 1:4]) for name in ("TRAP", "GRADIENTS"))
    gradients = _gradients(trapezoids, shaped, shapes, minor, raster("GradientRasterTime", 1e-5))
    pulses = _pulses(played("RF", blocks[:, 0]), shapes, minor, raster("RadiofrequencyRasterTime", 1e-6))
    adcs = {int(row[0]): _adc(row, shapes, minor) for row in played("ADC", blocks[:, 4])}
    if minor >= 4:
        durations = table[:, 1] * raster("BlockDurationRaster", 1e-5)
    else:  # a block lasts as long as its longest event
        delays = {int(row[0]): float(row[1]) * 1e-6 for row in _rows(sections.get("DELAYS", ""))}
        ends = [{key: each.end for key, each in events.items()} for events in (pulses, gradients)]
        adc_ends = {key: adc.delay + adc.n_samples * adc.dwell for key, adc in adcs.items()}
        columns = [delays, ends[0], ends[1], ends[1], ends[1], adc_ends]
        durations = np.max([look_up(each, table[:, n]) for n, each in enumerate(columns, 1)], axis=0)
    return SeqFile(definitions, blocks, durations, pulses, gradients, adcs, *_extensions(sections))


def look_up(values: dict[int, float], ids: NDArray[Any]) -> Floats:
    """The value of each id, and 0 for the id 0."""
    distinct, places = np.unique(ids, return_inverse=True)
    return np.array([values[key] if key else 0.0 for key in distinct.tolist()])[places].reshape(ids.shape)


def _rows(body: str) -> list[list[str]]:
    return [row for line in body.split("\n") if (row := line.split())]


class _Shapes(dict[int, Floats]):
    """Each is unpacked when it is first asked for."""

    def __init__(self, body: str, always_packed: bool) -> None:
        self._texts = {int(text.split(maxsplit=1)[0]): text for text in body.split("shape_id")[1:]}
        self._always_packed, self._total = always_packed, 0

    def __missing__(self, key: int) -> Floats:
        _, _, count, *words = self._texts[key].split()
        values, self._total = np.array(words, float), self._total + abs(int(count))
        if self._total > _MAX_SHAPE_SAMPLES:
            raise ValueError("its shapes are too long")
        packed = self._always_packed or len(values) != int(count)
        return self.setdefault(key, _unpacked(values, int(count)) if packed else values)


def _unpacked(steps: Floats, n_samples: int) -> Floats:
    """A packed shape is its differences; after two equal ones comes the number of further repeats."""
    counts, free = np.ones(len(steps), np.int64), 0
    for at in np.flatnonzero(steps[:-1] == steps[1:]).tolist():
        if at >= free:
            counts[at : at + 3], free = (2 + min(int(steps[at + 2]), n_samples), 0, 0), at + 3
    if counts.sum() != n_samples:
        raise ValueError("a shape has not the length that it states")
    return np.cumsum(np.repeat(steps, counts))


def _gradients(
    trapezoids: list[list[str]], shaped: list[list[str]], shapes: _Shapes, minor: int, raster: float
) -> dict[int, Gradient]:
    @cache
    def waveform(shape: int, timing: int) -> _Waveform:
        if timing > 0:
            return _Waveform(shapes[timing] * raster, shapes[shape][:-1], shapes[shape][1:])
        values = shapes[shape][:: 2 if timing else 1]  # each lasts for a step; -1 also has the steps' edges
        return _Waveform(np.arange(len(values) + 1) * raster, values, values)

    gradients, corners = {}, np.array([0.0, 1, 1, 0])
    for row in trapezoids:
        amplitude, rise, flat, fall, delay = map(float, row[1:])
        unit = _Waveform(np.cumsum([0, rise, flat, fall]) * 1e-6, corners[:-1], corners[1:])
        gradients[int(row[0])] = Gradient(unit, amplitude, delay * 1e-6)
    for row in shaped:
        unit = waveform(int(row[-3]), int(row[-2])) if minor >= 4 else waveform(int(row[2]), 0)
        gradients[int(row[0])] = Gradient(unit, float(row[1]), float(row[-1]) * 1e-6)
    return gradients


def _adc(row: list[str], shapes: _Shapes, minor: int) -> Adc:
    offset_hz, phase, shape = row[6:] if minor >= 5 else (*row[4:], "0")
    timing = int(row[1]), float(row[2]) * 1e-9, float(row[3]) * 1e-6
    modulation = shapes[int(shape)] if int(shape) else None
    if modulation is not None and (len(modulation) != timing[0] or not np.isfinite(modulation).all()):
        raise ValueError("an ADC's phase shape has not one phase for each sample")
    return Adc(*timing, float(offset_hz), float(phase), modulation)


def _pulses(rows: list[list[str]], shapes: _Shapes, minor: int, raster: float) -> dict[int, Pulse]:
    pulses, measured = {}, {}
    for row in rows:
        form = int(row[2]), int(row[3]), int(row[4]) if minor >= 4 else 0
        if form not in measured:
            measured[form] = _measure_pulse(shapes, *form)
        area, center, end = (each * raster for each in measured[form])
        flip_deg = 360 * abs(float(row[1])) * area
        if minor >= 5:
            center, delay, (offset_hz, phase, use) = float(row[5]) * 1e-6, float(row[6]) * 1e-6, row[9:]
        else:
            delay, (offset_hz, phase), use = float(row[-3]) * 1e-6, row[-2:], "u"
        at_center = float(phase) + 2 * np.pi * float(offset_hz) * center
        pulses[int(row[0])] = Pulse(use, delay + center, delay + end, flip_deg, float(offset_hz), at_center)
    return pulses


def _measure_pulse(shapes: _Shapes, magnitude: int, phase: int, timing: int) -> tuple[float, float, float]:
    """The area of a shape, the middle of its peak, and its end, all in raster steps."""
    size = np.abs(shapes[magnitude])
    values = shapes[magnitude] * np.exp(2j * np.pi * shapes[phase])
    times = shapes[timing] if timing else np.arange(len(values)) + 0.5
    area = np.sum(np.diff(times) * (values[1:] + values[:-1]) / 2) if timing else values.sum()
    peak = times[size >= 0.99999 * size.max()]
    return float(abs(area)), float(peak[0] + peak[-1]) / 2, float(np.ceil(times[-1]))


def _extensions(
    sections: dict[str, str],
) -> tuple[dict[int, list[tuple[str, bool, int]]], set[int], set[int]]:
    """Follows each id's linked list. Extensions that bear on nothing in the image are passed over."""
    events = {
        (int(name.split()[1]), int(row[0])): (name.split()[0], row[1:])
        for name, body in sections.items()
        if " " in name
        for row in _rows(body)
    }
    links = {int(row[0]): [int(each) for each in row[1:]] for row in _rows(sections.get("EXTENSIONS", ""))}
    labels: dict[int, list[tuple[str, bool, int]]] = {0: []}
    rotating, soft = set(), set()
    for first in links:
        changes, following = [], first
        for _ in range(256):
            kind, reference, following = links[following]
            name, words = events[kind, reference]
            if name in ("LABELSET", "LABELINC"):
                changes.append((words[1], name == "LABELINC", int(words[0])))
            elif name == "ROTATIONS" and abs(float(words[0])) < 1 - 1e-9:
                rotating.add(first)
            elif name == "DELAYS":
                soft.add(first)
            if not following:
                break
        else:
            raise ValueError("a list of extensions has no end")
        labels[first] = sorted(changes, key=lambda change: change[1])  # a label is set before it is raised
    return labels, rotating, soft
