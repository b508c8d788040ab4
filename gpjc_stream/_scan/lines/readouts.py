"""Sorts readouts by their purpose, checks them and trims them."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.encoding import Complex, Real
from gpjc_stream._mrd.flags import ACS, BOTH, ENDS, REVERSE
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.items import ImageKey, Placement
from gpjc_stream._scan.lines.header import ScanHeader
from gpjc_stream._scan.lines.layout import Layout, describe, find_layout
from gpjc_stream._scan.settings import ScanSettings

MAX_COILS = 256
MAX_SAMPLE = 1e30
_WIDEST_ACS = 256
"""A block with counters of its own may be larger than the matrix, up to this many lines."""


class Role(enum.Enum):
    """What a readout is for."""

    ACS = enum.auto()
    IMAGING = enum.auto()
    BOTH = enum.auto()


class State(NamedTuple):
    """Lines that are modulated alike. Flipping a reversed readout also reverses the modulation's time."""

    value: int = 0
    reversed: bool = False

    @property
    def opposite(self) -> State:
        """The same waveform under the other readout polarity."""
        return State(self.value, not self.reversed)


@dataclass(slots=True, eq=False)
class Acquired:
    """A checked ACS or imaging readout.

    label: the value of the counter that tells the ACS blocks apart.
    k: ``(kz, ky)`` from the header's centre. It is within the matrix, except for an ACS line.
    data: ``(coil, sample)``, without the discarded samples, and flipped if need be so that kx rises.
    ends: whether a flag claims that the image ends here.
    """

    role: Role
    key: ImageKey
    label: int
    state: State
    k: tuple[int, int]
    data: Complex
    layout: Layout
    ends: bool
    head: Any

    @property
    def is_blank(self) -> bool:
        """Whether it only stands in for a line that was not acquired."""
        return abs(self.data[0, self.data.shape[1] // 2]) < 1 / MAX_SAMPLE and is_blank(self.data)


@dataclass(frozen=True, eq=False)
class NoiseReadout:
    """A noise readout. data: ``(coil, sample)``."""

    data: Complex
    dwell_us: float


class ReadoutSorter:
    """Takes a scan's readouts in order.

    number: that of the latest readout in the scan, for messages; the caller keeps it up.
    imaging: the layout of the imaging lines, once one has come.
    """

    def __init__(self, header: ScanHeader, settings: ScanSettings, warn: Callable[[str], None]) -> None:
        self._header, self._settings, self._warn = header, settings, warn
        self._layouts: dict[tuple[float, ...], Layout] = {}
        self._keys: dict[tuple[int, ...], ImageKey] = {}
        self._first_kx: Real | None = None
        self.number = self.n_coils = 0
        self.imaging: Layout | None = None

    def noise(self, readout: Readout) -> NoiseReadout:
        """A noise readout, checked. It may be of other channels than the scan, such as the body coil's."""
        return NoiseReadout(self._samples(readout), readout.head.sample_time_us)

    def sort(self, readout: Readout) -> Acquired | None:
        """An ACS or imaging readout as a line; None if it is of no use."""
        head, data = readout.head, self._samples(readout)
        flags, self.n_coils = head.flags, self.n_coils or len(data)
        if len(data) != self.n_coils:
            raise self._error(f"has {len(data)} channels, but the earlier ones have {self.n_coils}")
        if backwards := bool(flags & REVERSE):
            data = np.ascontiguousarray(data[:, ::-1])
        if readout.trajectory is not None:
            self._check_cartesian(readout.trajectory[:: -1 if backwards else 1])

        role = Role.BOTH if flags & BOTH else Role.ACS if flags & ACS else Role.IMAGING
        layout, idx = self._layout(head, data.shape[1]), head.idx
        k = (idx.kspace_encode_step_2 - layout.center[0], idx.kspace_encode_step_1 - layout.center[1])
        n_z, n_y, _ = layout.encoding.matrix
        if role is Role.ACS:
            steps = idx.kspace_encode_step_2, idx.kspace_encode_step_1
            if steps[0] >= max(n_z, _WIDEST_ACS) or steps[1] >= max(n_y, _WIDEST_ACS):
                raise GpjcError(f"an ACS readout has {out_of_range(k, layout)}")
        else:
            if layout is not self.imaging:
                self._adopt(layout)
            if not (0 <= k[0] + n_z // 2 < n_z and 0 <= k[1] + n_y // 2 < n_y):
                counted = idx.kspace_encode_step_2 < n_z and idx.kspace_encode_step_1 < n_y
                if counted and (k[0] == n_z / 2 or k[1] == n_y / 2):  # one past an even matrix's last line
                    return None
                raise self._error(f"has {out_of_range(k, layout)}")

        name = self._settings.state_counter
        state = State(0 if name == "none" else counter_of(head, name), backwards)
        phase, in_set = idx.phase * (name != "phase"), idx.set * (name != "set")  # states are of one image
        counters = (idx.repetition, phase, in_set, idx.contrast, idx.slice)
        key = self._keys.get(counters) or self._keys.setdefault(counters, ImageKey(*counters))
        label = counter_of(head, self._settings.acs_counter)
        return Acquired(role, key, label, state, k, data, layout, bool(flags & ENDS), head)

    def layout_beside(self, short: Acquired, other: Acquired) -> Layout:
        """The layout of an ACS line that is short, given a line of the scan that is not such a one.

        It has the other's oversampling at a lower resolution, unless it takes as long with fewer samples.
        """
        ours, theirs = short.layout.encoding, other.layout.encoding
        if ours.n_samples == theirs.n_samples:
            return short.layout
        ratio = ours.n_samples / theirs.n_samples
        as_long = (
            abs(ratio * short.head.sample_time_us - other.head.sample_time_us)
            < 0.01 * other.head.sample_time_us
        )
        oversampling = theirs.oversampling * (ratio if as_long and ratio * theirs.oversampling > 1.99 else 1)
        if (space := short.layout.space) is not other.layout.space and min(
            space.recon.fov_mm[2], space.encoded.fov_mm[2]
        ) > 0:
            oversampling = space.encoded.fov_mm[2] / space.recon.fov_mm[2]
        if (
            key := (short.head.encoding_space_ref, ours.n_samples, ours.center_sample, oversampling)
        ) not in self._layouts:
            settings = replace(self._settings, readout_oversampling=oversampling)
            self._layouts[key] = find_layout(space, settings, ours.n_samples, int(ours.center_sample))
        return self._layouts[key]

    def _error(self, fault: str) -> GpjcError:
        return GpjcError(f"readout {self.number} {fault}")

    def _samples(self, readout: Readout) -> Complex:
        data, head = readout.data, readout.head
        n_coils, n_samples = data.shape
        if not 1 <= n_coils <= MAX_COILS:
            raise self._error(f"has {n_coils} channels; from 1 to {MAX_COILS} are supported")
        first, end = head.discard_pre, n_samples - head.discard_post
        if end <= first:
            raise self._error(f"has no samples left of its {n_samples} after discard_pre and discard_post")
        data = np.ascontiguousarray(data[:, first:end], np.complex64)
        values = data.view(np.float32)
        # A finite energy proves the usual readout sound in one quick pass.
        if not (np.isfinite(np.vdot(values, values)) or np.abs(values).max() < MAX_SAMPLE):
            finite = np.isfinite(values).all()
            raise self._error(
                f"has samples beyond {MAX_SAMPLE:g}" if finite else "has NaN or infinite samples"
            )
        return data

    def _layout(self, head: Any, n_samples: int) -> Layout:
        index = head.encoding_space_ref
        backwards = head.flags & REVERSE
        discarded = head.discard_post if backwards else head.discard_pre
        center = head.center_sample - discarded if head.center_sample else n_samples // 2
        if layout := self._layouts.get((index, n_samples, center)):
            return layout
        for mirrored in (n_samples - 1 - center, n_samples - center) if backwards else ():
            if layout := self._layouts.get((index, n_samples, mirrored)):  # it was counted in order of time
                return layout
        if index >= len(self._header.spaces):
            raise self._error(f"is in encoding space {index}, but the header has {len(self._header.spaces)}")
        if not 0 <= center < n_samples:
            raise self._error(f"has its center_sample, {head.center_sample}, outside its samples")
        layout = find_layout(self._header.spaces[index], self._settings, n_samples, center)
        self._layouts[index, n_samples, center] = layout
        return layout

    def _adopt(self, layout: Layout) -> None:
        if self.imaging is None:
            self.imaging = layout
            for note in layout.notes:
                self._warn(Doubt(Code.HEADER, note))
        elif (layout.encoding, layout.frame) != (self.imaging.encoding, self.imaging.frame):
            raise self._error(f"has {changed_layout(layout, self.imaging)} imaging lines")

    def _check_cartesian(self, trajectory: Real) -> None:
        """The modulation may show along y and z, but kx advances evenly and alike in every readout."""
        if trajectory.shape[0] < 3 or trajectory.shape[1] < 2 or not trajectory.any():
            return
        kx = trajectory[:, 0].astype(float)
        if self._first_kx is None or len(kx) != len(self._first_kx):
            self._first_kx = (
                np.linspace(kx[0], kx[-1], len(kx)) if np.isfinite(kx).all() else np.zeros(len(kx))
            )
        if not np.abs(kx - self._first_kx).max() < 0.02 * np.ptp(self._first_kx):
            raise self._error("carries a non-Cartesian trajectory; only Cartesian readouts are supported")


def counter_of(head: Any, name: str) -> int:
    """The value of a counter such as ``set`` or ``user0``."""
    return int(head.idx.user[int(name[4:])] if name.startswith("user") else getattr(head.idx, name))


def is_blank(data: Complex) -> bool:
    """Whether samples are all zero, or too small for single precision to compute with."""
    return all(np.abs(part).max() < 1 / MAX_SAMPLE for part in (data if data.ndim > 2 else [data]))


def out_of_range(k: tuple[int, int], layout: Layout) -> str:
    """Words for a line that lies outside the matrix."""
    return (
        f"line counters out of range: kspace_encode_step_1 = {k[1] + layout.center[1]} and "
        f"kspace_encode_step_2 = {k[0] + layout.center[0]} in a matrix of "
        f"{describe(layout.encoding.matrix)}; if the header is wrong, set matrix"
    )


def changed_layout(new: Layout, old: Layout) -> str:
    """Words for how two kinds of readout differ, to be followed by the name of the older kind."""
    ours, theirs = new.encoding, old.encoding
    if (ours.n_samples, ours.center_sample) == (theirs.n_samples, theirs.center_sample):
        return "another encoding space than the earlier"
    return (
        f"{ours.n_samples} samples with the echo at {ours.center_sample:g}, against "
        f"{theirs.n_samples} and {theirs.center_sample:g} in the earlier"
    )


def placement_of(head: Any) -> Placement:
    """A readout's geometry and time. Directions that were never filled in become the x, y and z axes."""
    fields = (head.position, head.read_dir, head.phase_dir, head.slice_dir, head.patient_table_position)
    vectors = np.array([list(field) for field in fields])
    if not np.isfinite(vectors).all():
        raise GpjcError("a readout's position or orientation is NaN or infinite")
    if not vectors[1:4].any():
        vectors[1:4] = np.eye(3)
    position, read, phase, normal, table = ((x, y, z) for x, y, z in vectors.tolist())
    first, second, third = head.physiology_time_stamp
    time = head.acquisition_time_stamp
    return Placement(position, read, phase, normal, table, head.measurement_uid, time, (first, second, third))


def displacement(one: Placement, other: Placement) -> tuple[float, float]:
    """How far two placements are apart: in millimetres, and about in degrees."""
    ours, theirs = (
        np.array([each.position, each.patient_table_position, each.read_dir, each.phase_dir, each.slice_dir])
        for each in (one, other)
    )
    distances = np.linalg.norm(ours - theirs, axis=1)
    if (table := np.abs(ours[1]).max()) > 5000:  # Siemens counts micrometres, and in VB tenths of a mm
        distances[1] /= 1000 if table > 0xFFFF else 10
    return float(distances[:2].max()), float(np.degrees(2 * np.arcsin(min(1.0, distances[2:].max() / 2))))
