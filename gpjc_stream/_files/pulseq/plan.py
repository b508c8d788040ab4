"""What a sequence says about its scan: the geometry, and the counters and flags of every readout."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.encoding_xml import EncodingSpace
from gpjc_stream._files.pulseq import grid
from gpjc_stream._files.pulseq.roles import PROJECTED_STANDARD, find_roles
from gpjc_stream._files.pulseq.seq_file import LARGEST_EXCITATION_DEG, Floats, Ints, SeqFile
from gpjc_stream._files.pulseq.sweeps import Sweep, find_period, same_wave, sweep_of
from gpjc_stream._files.pulseq.trajectory import SAME_K, Trajectory, follow
from gpjc_stream._maths.model.encoding import Mask
from gpjc_stream._mrd.flags import ACS, BOTH, DUMMY, LAST_IN_SLICE, NAVIGATOR, NOISE, REVERSE

STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
_LABEL_OF = {
    "slice": "SLC",
    "contrast": "ECO",
    "phase": "PHS",
    "set": "SET",
    "repetition": "REP",
    "average": "AVG",
    "segment": "SEG",
}
_IMAGE_COUNTERS = ("slice", "contrast", "phase", "set", "repetition")
_NARROWEST_BAND = 8
"""Lines of one polarity. A delay then leaves echoes of edges within a sixteenth of the field of view."""
_USUAL_AXES = {0: (0, 1, 2), 1: (1, 0, 2), 2: (2, 1, 0)}
_MAPPINGS = {"SAG": [[0, 0, -1], [0, 1, 0], [1, 0, 0]], "COR": [[0, 1, 0], [0, 0, 1], [1, 0, 0]]}
"""The sequence's x, y and z, each in the protocol's read, phase and slice directions, where they differ."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A sequence's scan. Triples are in the order read, line, partition.

    axes: the sequence's axes that those are.
    directions: ``(3, 3)``, each of them in the protocol's read, phase and slice directions.
    spaces: the imaging lines' comes first, also in the plan of a separate calibration.
    signs: 1 where the samples or the counter run with the sequence's axis, and -1 where against it.
    flags, center_sample, space, state, and the counters by their MRD names: one value for each readout.
    shift_mm: ``(readout, 3)``, how far along the sequence's axes its frequencies and phases move the image.
    fov_mm: the field of view that it defines, along the protocol's directions; 0 where it defines none.
    waves: ``(3, sample)`` for each state of the modulation, none if the gradients do not modulate.
    acs_waves: the same for the kinds of modulated ACS line.
    nominal: the wave of a scan with one, as `NOMINAL_WAVE` has it.
    timing: TR, TE and the like, by their MRD names.
    doubts: what to warn of.
    """

    trajectory: Trajectory
    axes: tuple[int, ...]
    directions: Floats
    signs: tuple[int, ...]
    spaces: list[EncodingSpace]
    flags: Ints
    counters: dict[str, Ints]
    center_sample: Ints
    space: Ints
    state: Ints
    shift_mm: Floats
    fov_mm: Floats
    waves: list[Floats]
    acs_waves: list[Floats]
    period: float | None
    nominal: list[float]
    timing: dict[str, list[float]]
    doubts: list[str]

    @property
    def has_acs(self) -> bool:
        """Whether any readout calibrates."""
        return bool((self.flags & (ACS | BOTH)).any())

    def is_calibrated_by(self, other: Plan) -> bool:
        """Whether the other's modulated ACS, if it has one, plays this one's waves."""
        return not other.acs_waves or all(
            any(same_wave(wave[axis], theirs[axis]) for theirs in other.acs_waves)
            for wave in self.waves
            for axis in range(3)
        )


def make_plan(seq: SeqFile, calibrates: Plan | None = None) -> Plan:
    """calibrates: the plan of the imaging scan, if this sequence is only its calibration."""
    return _Planner(seq, calibrates).plan()


def _numbers(seq: SeqFile, name: str) -> list[float]:
    with suppress(ValueError):
        return [float(word) for word in seq.definitions.get(name, [])]
    return []


def _ranks(*columns: Ints | Mask) -> Ints:
    """For each row, the number of the distinct row that it equals, in sorted order."""
    return np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)[1].reshape(-1)


def _occurrences(*columns: Ints | Mask) -> Ints:
    """For each row, how many equal rows precede it."""
    seen: defaultdict[int, Iterator[int]] = defaultdict(itertools.count)
    return np.array([next(seen[rank]) for rank in _ranks(*columns).tolist()], np.int64)


class _Planner:
    """Its arrays have one value for each of the ``rows``: the readouts that are lines of k-space."""

    def __init__(self, seq: SeqFile, calibrates: Plan | None) -> None:
        self.seq, self.calibrates = seq, calibrates
        self.all = whole = follow(seq)
        self.noise = (whole.labels["NOISE"] != 0) | (whole.shot < 0)
        is_line, middle = ~self.noise & (whole.labels["NAV"] == 0), whole.middle()
        offline, online = ((whole.labels["OFF"] == flag) & (whole.labels["REF"] == 0) for flag in (1, 0))
        n_off, n_on = (len(np.unique(np.rint(middle[is_line & each]), axis=0)) for each in (offline, online))
        rows = np.flatnonzero(is_line & ~(offline & (n_off <= n_on)))  # else the image itself is for offline
        forms, form = np.unique(whole.path[rows], axis=0, return_inverse=True)
        found = [sweep_of(np.array([whole.paths[index] for index in each])) for each in forms]
        moving = np.array([sweep is not None for sweep in found], bool)[form.reshape(-1)]
        if not moving.any():
            raise GpjcError("it makes no image, for no readout has a gradient and an excitation before it")
        self.rows = rows[moving]
        self.sweeps: list[Sweep] = [sweep for sweep in found if sweep]
        self.sweep = _ranks(form.reshape(-1)[moving])
        if len({sweep.axis for sweep in self.sweeps}) > 1:
            raise GpjcError("it is not Cartesian, for its readouts run along different axes")
        self.labels = {name: values[self.rows] for name, values in whole.labels.items()}
        self.middle = middle[self.rows]
        self.doubts: list[str] = []
        fov = _numbers(seq, "FOV")
        scale = 1e-3 if max(fov, default=0) > 5 else 1  # early files have millimetres
        self.fov_m = [scale * max(0, size) for size in (*fov, 0, 0, 0)[:3]]

    def plan(self) -> Plan:
        """Each step uses what the earlier ones have found."""
        self._find_axes()
        self._find_roles()
        self._find_slices()
        self._find_readouts()
        self._find_lines()
        self._find_counters()
        waves, acs_waves, state = self._find_states()
        spaces, space = self._find_spaces()
        spaces[0] = replace(spaces[0], multiband=(self.n_bands, 0, 0))
        mapping = _MAPPINGS.get("".join(self.seq.definitions.get("OrientationMapping", [])), np.eye(3))
        flags = np.where(self.noise, NOISE, NAVIGATOR)
        flags[self.rows] = self._flags()
        if self.labels["NOROT"].any():
            self.doubts.append(
                "ignores the protocol's rotation (NOROT), so the stated orientation may be wrong"
            )
        return Plan(
            self.all,
            self.axes,
            np.array(mapping, float)[list(self.axes)],
            tuple(self.signs),
            spaces,
            flags,
            {name: self._spread(values) for name, values in self.counters.items()},
            self._spread(self.center),
            self._spread(space),
            self._spread(state),
            1e3 * self._shifts_m(),
            1e3 * np.array(self.fov_m) @ np.abs(mapping),
            waves,
            acs_waves,
            find_period(waves) if waves else None,
            self._nominal() if len(waves) == 1 else [],
            self._timing(),
            list(dict.fromkeys(self.doubts)),
        )

    def _shifts_m(self) -> Floats:
        """The pulse's frequency moves a slice. Along an encoded axis only the receiver moves the image."""
        whole, slices = self.all, self.counters["slice"]
        shifts = np.zeros((len(self.noise), 3))
        kinds = _ranks(self.sweep, *(self.counters[name] for name in (*_IMAGE_COUNTERS, "average")))
        for index in np.unique(slices[~self.unused]).tolist():
            own = np.flatnonzero((slices == index) & ~self.unused & (self.acs | (self.n_bands == 1)))
            lead = own[self.main[own].argmax()]
            at, sweep = self.rows[lead], self.sweeps[self.sweep[lead]]
            shift = whole.offset_m[at, self.axes]
            for place, across in enumerate(self.lines[::-1], 1):
                if step := self.steps[place - 1][lead]:
                    k = self.middle[:, self.axes[place]]
                    rows = own[np.lexsort((k[own], across[own], kinds[own]))]
                    beside = (np.diff(kinds[rows]) == 0) & (np.diff(across[rows]) == 0)
                    steps = np.diff([k[rows], whole.receiver_phase[self.rows[rows]]])[:, beside]
                    centre = grid.centre_of(steps[0], steps[1], 1 / step, shift[place])
                    shift[place] = centre or 0
                    if centre is None:
                        self.doubts.append("has a receiver phase that does not follow its pulses")
            rates = np.array([sweep.step, 0, 0])
            if whole.modulation(at) is not None:  # the frequency then follows the waves at the middle too
                rates += np.gradient(sweep.wave, axis=1)[self.axes, sweep.wave.shape[1] // 2]
            shift[0] = (whole.receiver_hz[at] * whole.dwell_s[at] - rates[1:] @ shift[1:]) / rates[0]
            shifts[self.rows[slices == index]] = shift
        if "SlicePositions" in self.seq.definitions and np.ptp(self.labels["SLC"]) > 0:
            shifts[:, 2] = 0  # the scanner records them
        return shifts

    def _nominal(self) -> list[float]:
        """Of the middle of a forward imaging line, where a tapered wave repeats too."""
        row = int(np.argmax(self.main & self.modulated & ~self.reverse))
        wave, n = self.sweeps[self.sweep[row]].wave, self.n_samples[row]
        times = np.arange(n // 8, n - n // 8)
        if not (period := find_period([np.diff(wave[:, times])])) or not self.main[row]:
            return []
        angles = 2 * np.pi * times / period
        terms = np.stack([times**0, np.cos(angles), np.sin(angles), times - self.echo[row]], 1)
        values = [period]
        for axis, sign, lines, steps in zip(
            self.axes[1:], self.signs[1:], self.lines, self.steps, strict=True
        ):
            swing = sign * (wave[axis, times] + self.middle[row, axis]) / (steps[row] or np.inf) - lines[row]
            values += np.linalg.lstsq(terms, swing, rcond=None)[0][:3].tolist()
        return values

    def _spread(self, values: Ints) -> Ints:
        """For all readouts."""
        if values.min() < 0 or values.max() > 0xFFFF:
            raise GpjcError("it has a label that is negative or beyond 65535")
        spread = np.zeros(len(self.noise), np.int64)
        spread[self.rows] = values
        return spread

    def _find_axes(self) -> None:
        """The lines run along the axis that LIN follows, or else the only encoded one, or the usual one."""
        read, line, partition = _USUAL_AXES[self.sweeps[0].axis]
        if self.calibrates and self.calibrates.axes[0] != read:
            raise GpjcError("it reads along another axis than the scan that it is to calibrate")
        kind = _ranks(self.sweep, self.labels["REF"], self.labels["SET"])
        self.usual = kind == np.bincount(kind).argmax()
        k = self.middle[self.usual]
        if self.calibrates:
            self.axes = self.calibrates.axes
        elif grid.label_slope(k[:, partition], self.labels["LIN"][self.usual]) or (
            np.ptp(k[:, line]) < 2 * SAME_K < np.ptp(k[:, partition])
        ):
            self.axes = (read, partition, line)
        else:
            self.axes = (read, line, partition)

    def _find_roles(self) -> None:
        read, line, partition = self.axes
        waving = np.array([sweep.waving for sweep in self.sweeps])[self.sweep][:, [line, partition, read]]
        self.modulated: Mask = np.asarray(waving.any(axis=1))
        reference = self.labels["REF"] != 0
        self.both = reference & (self.labels["IMA"] != 0) & (self.calibrates is None)
        known = reference & ~self.both if reference.any() else None
        shot = self.all.shot[self.rows]
        beside_wave = np.isin(shot, shot[self.modulated])
        if known is None and (beside_wave & ~self.modulated).any():  # an echo without a wave is no ACS
            known = ~beside_wave
        swing = max(float(np.ptp(sweep.wave, axis=1).max()) for sweep in self.sweeps)
        roles = find_roles(self.middle[:, [line, partition]], waving, swing, known)
        if self.calibrates and not (roles.acs & (self.modulated | ~self.modulated.any())).any():
            roles = find_roles(self.middle[:, [line, partition]], waving, swing, np.ones_like(reference))
        self.acs, self.twin, self.imaging = roles.acs, roles.twin, ~roles.acs
        self.sets = (
            self.labels["SET"] if roles.sets is None else np.where(self.acs, roles.sets, self.labels["SET"])
        )
        self.unused = self.imaging & bool(self.calibrates)
        self.main = self.acs if self.calibrates or self.acs.all() else self.imaging
        plain_scan = not self.calibrates.waves if self.calibrates else not self.modulated[self.main].any()
        if plain_scan and self.modulated.any():  # then only the standard ACS is of use
            projected = (self.sets[self.acs] == PROJECTED_STANDARD).any()
            self.unused |= self.acs & (self.sets != PROJECTED_STANDARD if projected else self.modulated)
            self.sets = np.where(self.acs & ~self.unused, 0, self.sets)

    def _find_slices(self) -> None:
        """Slices that have an ACS and no lines of their own are excited with the others.

        alone: the readouts that show where a slice lies.
        """
        self.across_m = self.all.offset_m[self.rows, self.axes[2]]
        places, labels = np.rint(self.across_m * 1e4).astype(np.int64), self.labels["SLC"]
        slices = labels if np.ptp(labels) else places
        n_acs, n_imaged = (len(np.unique(slices[each])) for each in (self.acs, self.imaging))
        self.n_bands = max(1, n_acs // n_imaged) if n_imaged and n_acs % n_imaged == 0 else 1
        self.alone = self.acs if self.n_bands > 1 else self.main
        self.slices = _ranks(places) if not np.ptp(labels) and np.ptp(places[self.alone]) > 1 else labels
        if self.n_bands > 1:
            self.middle[:, self.axes[2]] = 0  # blips give the CAIPI phase, which calibration measures
            for part in () if np.ptp(labels) else (self.acs, self.imaging):
                self.slices[part] = _ranks(places[part])
        elif self.labels["SMS"].any():
            raise GpjcError("it is multiband (label SMS), and lacks a single-band ACS of each slice")

    def _find_readouts(self) -> None:
        step = np.array([sweep.step for sweep in self.sweeps])[self.sweep]
        self.signs = [self.calibrates.signs[0] if self.calibrates else int(np.sign(step[self.main][0]))]
        self.n_samples, self.step = self.all.n_samples[self.rows], np.abs(step)
        self.reverse = step * self.signs[0] < 0
        self.echo = (self.n_samples - 1) / 2 - self.middle[:, self.axes[0]] / step
        center = np.where(self.reverse, self.n_samples - 1 - self.echo, self.echo)
        # The echo usually falls between two samples. Rounding must not tell lines apart that are alike.
        self.center, is_aligned = np.zeros_like(self.n_samples), True
        for kind in range(len(self.sweeps)):
            own = self.sweep == kind
            for part in (own & self.main, own & ~self.main):
                is_aligned &= not part.any() or bool(np.ptp(center[part]) <= 1)
                self.center[part] = np.floor(center[part].sum() / max(1, part.sum()) + 0.75)
        crosses = ((self.center >= 1) & (self.center < self.n_samples)).all()
        if not (is_aligned and crosses):
            fault = "are shifted against each other" if crosses else "do not cross the centre of k-space"
            if len({pulse.flip_deg for pulse in self.seq.pulses.values() if pulse.use == "u"}) > 1:
                fault += (
                    f" if its unmarked pulses under {LARGEST_EXCITATION_DEG} degrees all excite; "
                    "if some refocus, write it as Pulseq 1.5 with use='refocusing'"
                )
            raise GpjcError(f"its readouts {fault}")

    def _find_lines(self) -> None:
        """For lines and partitions: each readout's number from the centre, and the step of its grid."""
        self.lines, self.steps, self.sizes = [], [], []
        for place, (axis, label) in enumerate(zip(self.axes[1:], ("LIN", "PAR"), strict=True), 1):
            k, labels = self.middle[:, axis], self.labels[label]
            slope = grid.label_slope(k[self.usual], labels[self.usual])
            lines, steps = self._lines_along(axis, slope)
            if self.calibrates:
                sign = self.calibrates.signs[place]
            elif slope:
                sign = 1 if slope > 0 else -1
            else:
                sign = -1 if lines[self.main].max() == 1 - lines[self.main].min() else 1
            if sign < 0:
                lines = self._lines_along(axis, slope, sign)[0]
            stated = [*_numbers(self.seq, f"N{'xyz'[axis]}"), *_numbers(self.seq, "Matrix")[axis : axis + 1]]
            if slope and (self.usual & self.main).any():
                center = int(np.median((labels - lines)[self.usual]))
                stated += [2 * center, 2 * center + 1]
            square = (self.n_samples * self.step / np.where(steps, steps, np.inf))[self.main][0]
            size = grid.matrix_size(lines[self.main], map(round, stated), square)
            self.signs.append(sign)
            self.lines.append(lines)
            self.steps.append(steps)
            self.sizes.append(size if steps[self.main].any() else 1)
        if self.sizes[0] < 2:
            raise GpjcError("it has no phase encoding between readouts: it is echo-planar, or no image")

    def _lines_along(self, axis: int, slope: float | None, sign: int = 1) -> tuple[Ints, Floats]:
        k, path = sign * self.middle[:, axis], self.all.path[self.rows, axis]
        lines, steps = np.zeros(len(k), np.int64), np.zeros(len(k))
        stated = 1 / self.fov_m[axis] if self.fov_m[axis] else None
        for part, proposed in ((self.main, [stated, slope]), (~self.main, [])):
            groups = [part & (path == each) for each in np.unique(path[part])]
            span = max((float(np.ptp(k[group])) for group in groups), default=0.0)
            if span < max(2 * SAME_K, 0.3 * (stated or 0)):
                continue
            step = grid.find_step([k[group] for group in groups], [*proposed, steps.max()], "xyz"[axis])
            steps[part] = step
            for group in groups:
                course = sign * self.all.paths[path[group][0]]
                paired = np.flatnonzero((path == path[group][0]) & (self.twin >= 0))[:1]
                offsets = [*(k[paired] - k[self.twin[paired]]), 0, course.mean()]
                lines[group] = grid.line_numbers(k[group] / step, np.array(offsets) / step)
        for modulated in np.flatnonzero(self.twin >= 0).tolist():
            lines[modulated] = lines[self.twin[modulated]]
        return lines, steps

    def _find_counters(self) -> None:
        """Labels hold where the sequence has them. The gradients and the pulses fill in the rest."""
        self.counters = counters = {name: self.labels[label] for name, label in _LABEL_OF.items()}
        counters["set"], counters["slice"], shot = self.sets, self.slices, self.all.shot[self.rows]
        if not np.ptp(counters["contrast"]):
            counters["contrast"] = _occurrences(shot, *self.lines, *counters.values())
        images = _ranks(*(counters[name] for name in _IMAGE_COUNTERS))
        for rank in np.unique(images[self.imaging]).tolist():
            own = np.flatnonzero(self.imaging & (images == rank))
            if (np.diff(self.reverse[own]) & (np.diff(shot[own]) == 0)).any() and self._ghosts(own):
                raise GpjcError("it is echo-planar, and the correction of its ghosts is not supported")
        again = _occurrences(self.acs, images, *self.lines, counters["average"])
        rounds = again[self.imaging]
        if rounds.any() and not counters["repetition"].any():
            whole_rounds = (np.diff(rounds) >= 0).all() and not np.ptp(np.bincount(rounds))
            name = "repetition" if whole_rounds else "average"
            counters[name] = counters[name] + again * self.imaging * (counters[name].max() + 1)

    def _ghosts(self, rows: Ints) -> bool:
        """Whether the polarity alternates across k-space. In wide bands, as in segments, it only blurs."""
        for along, across in itertools.permutations(self.lines):
            ordered = rows[np.lexsort((along[rows], across[rows]))]
            neighbours = (np.diff(across[ordered]) == 0) & (np.diff(along[ordered]) != 0)
            if _NARROWEST_BAND * np.diff(self.reverse[ordered])[neighbours].sum() > neighbours.sum():
                return True
        return False

    def _find_states(self) -> tuple[list[Floats], list[Floats], Ints]:
        """The imaging lines' waves, those of the ACS, and each readout's state."""
        waves = list(self.calibrates.waves) if self.calibrates else []
        acs_waves, state = [], np.zeros(len(self.rows), np.int64)
        for kind in sorted(range(len(self.sweeps)), key=lambda kind: not self.main[self.sweep == kind].any()):
            own, wave = self.sweep == kind, self.sweeps[kind].wave[list(self.axes)]
            matches = [n for n, other in enumerate(waves) if all(map(same_wave, wave, other))]
            if not matches and (own & self.imaging & ~self.unused).any() and self.modulated[self.main].any():
                matches, waves = [len(waves)], [*waves, wave]
            if (own & self.acs & self.modulated & ~self.unused).any():
                acs_waves.append(wave)
            state[own] = matches[0] if matches else 0
        return waves, acs_waves, state

    def _find_spaces(self) -> tuple[list[EncodingSpace], Ints]:
        """The imaging lines' encoding space, and one for each kind of ACS readout that does not fit it."""
        spaces = list(self.calibrates.spaces) if self.calibrates else [self._space(self.main, self.sizes)]
        space, sizes = np.zeros(len(self.rows), np.int64), []
        for lines, name, size in zip(self.lines, STEPS, spaces[0].encoded[1:], strict=True):
            self.counters[name] = lines + size // 2
            sizes.append(max(size, grid.smallest_size(lines * self.acs * ~self.unused)))
        kinds = _ranks(self.n_samples, np.rint(1e3 * np.log(self.step)).astype(np.int64))
        for kind in np.unique(kinds[self.acs & ~self.unused]).tolist():
            own = (kinds == kind) & self.acs & ~self.unused
            wanted = self._space(own, sizes)
            alike = [n for n, each in enumerate(spaces) if each.has_grid_of(wanted)]
            space[own] = alike[0] if alike else len(spaces)
            spaces += [] if alike else [wanted]
            for lines, name, size in zip(self.lines, STEPS, sizes, strict=True):
                self.counters[name][own] = lines[own] + size // 2
        for name in STEPS:
            self.counters[name][self.unused] = 0
        return spaces, space

    def _space(self, own: Mask, sizes: list[int]) -> EncodingSpace:
        first, lead = np.flatnonzero(own)[0], np.flatnonzero(self.main)[0]
        fov_y, fov_z = (1 / (steps[first] or steps[lead] or np.inf) for steps in self.steps)
        sampled = 1 / self.step[lead]
        fov_x = self.fov_m[self.axes[0]] or sampled / max(1, int(sampled / fov_y + 0.1))
        oversampling = max(1.0, 1 / self.step[first] / min(fov_x, sampled))
        if abs(oversampling / round(oversampling) - 1) < 2e-3:
            oversampling = round(oversampling)
        fov_x = fov_x if fov_x < 1.002 * sampled else sampled
        n_samples, center = int(self.n_samples[first]), int(self.center[first])
        full = n_samples if abs(2 * center - n_samples) <= 2 else 2 * max(center, n_samples - center)
        n_x = round(full / oversampling)
        recon_fov = (1e3 * fov_x, 1e3 * fov_y, 1e3 * (fov_z or self._thickness_m()))
        counters = {name: self.counters[name][own] for name in _LABEL_OF}
        if not self.imaging[first]:
            counters["set"] = np.zeros(1, np.int64)
        return EncodingSpace.around(
            (round(n_x * oversampling), *sizes),
            (recon_fov[0] * oversampling, *recon_fov[1:]),
            (n_x, *sizes),
            recon_fov,
            [lines[own] + size // 2 for lines, size in zip(self.lines, sizes, strict=True)],
            [size // 2 for size in sizes],
            counters,
        )

    def _thickness_m(self) -> float:
        """The field of view across several slices may be one's thickness or that of them all."""
        gaps = np.diff(np.unique(np.round(self.across_m[self.alone], 4)))
        limits = [size for size in (self.fov_m[self.axes[2]], *gaps) if size > 0]
        return float((*_numbers(self.seq, "SliceThickness"), min(limits, default=0.0))[0])

    def _flags(self) -> Ints:
        flags = ACS * self.acs + BOTH * self.both + REVERSE * self.reverse
        images = _ranks(*(self.counters[name] for name in _IMAGE_COUNTERS))
        backwards = np.flatnonzero(self.imaging)[::-1]
        flags[backwards[np.unique(images[backwards], return_index=True)[1]]] += LAST_IN_SLICE
        return np.where(self.unused, DUMMY, flags)

    def _timing(self) -> dict[str, list[float]]:
        """Those of the lines at the centre of k-space. With inversions, TR is the time between them."""
        whole, contrast = self.all, self.counters["contrast"]
        distance = np.abs(self.lines).sum(axis=0)
        echoes = [np.flatnonzero(self.main & (contrast == each)) for each in np.unique(contrast[self.main])]
        central = [rows[distance[rows].argmin()] for rows in echoes]
        at = self.rows[central]
        timing = {"TE": (1e3 * (whole.since_s[at] + self.echo[central] * whole.dwell_s[at])).tolist()}
        own = self.rows[self.main & (self.counters["slice"] == self.counters["slice"][central[0]])]
        starts = whole.excited_s[own]
        if whole.inverted_s[at[0]] >= 0:
            timing["TI"] = [1e3 * float(whole.excited_s[at[0]] - whole.inverted_s[at[0]])]
            starts = whole.inverted_s[own]
        if len(gaps := np.diff(np.unique(starts))):
            timing["TR"] = [1e3 * float(np.median(gaps))]
        if len(excitations := np.unique(whole.excited_s[own])) > len(gaps) + 1:  # several for each inversion
            timing["echo_spacing"] = [1e3 * float(np.median(np.diff(excitations)))]
        timing["flipAngle_deg"] = [round(float(whole.flip_deg[at[0]]), 1)]
        in_order = ["TR", "TE", "TI", "flipAngle_deg", "echo_spacing"]
        if self.seq.soft:  # what the console has made of these delays is not recorded
            in_order = ["TE"] * (not whole.is_soft[at].any()) + ["flipAngle_deg"]
        return {name: np.round(timing[name], 3).tolist() for name in in_order if name in timing}
