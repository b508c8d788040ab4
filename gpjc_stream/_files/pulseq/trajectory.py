"""Follows a sequence's gradients and pulses to where each of its readouts lies in k-space.

Axes here are the sequence's own x, y and z, in that order, and k is in cycles per metre.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.pulseq.seq_file import LARGEST_EXCITATION_DEG, Adc, Floats, Ints, SeqFile, look_up
from gpjc_stream._maths.model.encoding import Mask

SAME_K = 0.25
"""Nearer than this, two places in k-space are one: a sixteenth of a line at a field of view of 250 mm."""
_MOST_PATHS = 256
_MOST_SAMPLES = 65535
LABELS: tuple[str, ...] = (
    "LIN",
    "PAR",
    "SLC",
    "ECO",
    "PHS",
    "REP",
    "AVG",
    "SET",
    "SEG",
    "REF",
    "IMA",
    "NAV",
    "NOISE",
    "SMS",
)
LABELS += ("OFF", "NOPOS", "NOROT")


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A sequence's readouts in time order. ADC events that follow on without a gap are one readout.

    start: ``(readout, axis)``, k at the first sample.
    paths: the distinct courses of k along any one axis, each ``(sample,)`` and from 0.
    path: ``(readout, axis)``, indices into ``paths``.
    shot: the number of the excitation before each readout, or -1.
    excited_s, since_s: when that was, and the time from it to the first sample.
    inverted_s: when the latest inversion was, or -1.
    offset_m: ``(readout, axis)``, where the excitation selects.
    receiver_hz, receiver_phase: the ADC's, against those of the spins that were excited.
    events: each readout's ADC events.
    is_soft: whether a delay that the console sets lies between the excitation and the readout.
    labels, pulse_labels: the value of each of LABELS at each readout, and at its excitation.
    """

    n_samples: Ints
    dwell_s: Floats
    start: Floats
    paths: list[Floats]
    path: Ints
    shot: Ints
    excited_s: Floats
    since_s: Floats
    inverted_s: Floats
    flip_deg: Floats
    offset_m: Floats
    receiver_hz: Floats
    receiver_phase: Floats
    events: list[list[Adc]]
    is_soft: Mask
    labels: dict[str, Ints]
    pulse_labels: dict[str, Ints]

    def middle(self) -> Floats:
        """``(readout, axis)``, the mean of k over the samples."""
        return np.asarray(self.start + np.array([each.mean() for each in self.paths])[self.path])

    def modulation(self, readout: int) -> Floats | None:
        """``(sample,)``, the phase that is to be taken out of a readout, if any."""
        events = self.events[readout]
        if all(adc.modulation is None for adc in events):
            return None
        return np.hstack([np.zeros(e.n_samples) if e.modulation is None else e.modulation for e in events])


def follow(seq: SeqFile) -> Trajectory:
    """The readouts of a sequence."""
    at = np.flatnonzero(seq.blocks[:, 4])
    if not len(at):
        raise GpjcError("it has no ADC event")
    if seq.rotating & set(seq.blocks[:, 5].tolist()):
        raise GpjcError("it is not Cartesian, for it rotates its gradients")
    areas = look_up({key: each.area for key, each in seq.gradients.items()}, seq.blocks[:, 1:4])
    before, began = np.cumsum(areas, axis=0) - areas, np.cumsum(seq.durations) - seq.durations

    def moment(blocks: Ints, times: Floats) -> Floats:
        """``(block, axis)``, from the sequence's start to a time within each block."""
        total, ids = before[blocks], seq.blocks[blocks, 1:4]
        for axis in range(3):
            order = np.argsort(ids[:, axis], kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(ids[order, axis])) + 1):
                if len(rows) and (key := ids[rows[0], axis]):
                    total[rows, axis] += seq.gradients[key].moment(times[rows])
        return np.asarray(total)

    pulsed = np.flatnonzero(seq.blocks[:, 0])
    pulses = [seq.pulses[key] for key in seq.blocks[pulsed, 0].tolist()]
    centers = np.array([pulse.center for pulse in pulses])
    at_center = moment(pulsed, centers)
    selecting = (moment(pulsed, centers + 1e-6) - at_center) / 1e-6
    strength = np.square(selecting).sum(axis=1, keepdims=True)
    offsets = selecting * np.reshape([p.offset_hz for p in pulses], (-1, 1)) / np.maximum(strength, 1.0)

    # Row n + 1 is the state after pulse n: the moment at which k is 0 and the spins' phase, which a
    # refocusing pulse mirrors alike; and the last excitation and inversion.
    at_center = np.column_stack([at_center, [pulse.phase for pulse in pulses]])
    origin, latest = np.zeros((len(pulses) + 1, 4)), np.full((len(pulses) + 1, 2), -1)
    for n, pulse in enumerate(pulses):
        origin[n + 1], latest[n + 1] = origin[n], latest[n]
        if pulse.use == "e" or (pulse.use == "u" and pulse.flip_deg < LARGEST_EXCITATION_DEG):
            origin[n + 1], latest[n + 1, 0] = at_center[n], n
            origin[n + 1, 3] += np.pi / 2  # the spins tip at right angles to the pulse
        elif pulse.use in ("r", "u"):
            origin[n + 1] = 2 * at_center[n] - origin[n]
        elif pulse.use == "i":
            latest[n + 1, 1] = n

    adcs = [seq.adcs[key] for key in seq.blocks[at, 4].tolist()]
    counts, dwell = np.array([adc.n_samples for adc in adcs]), np.array([adc.dwell for adc in adcs])
    first = np.array([adc.delay for adc in adcs]) + dwell / 2
    state = np.searchsorted(pulsed, at, "right")
    start, time = moment(at, first) - origin[state, :3], began[at] + first
    follows_on = (np.abs(np.diff(time) - (counts * dwell)[:-1]) < 1e-8) & (np.diff(dwell) == 0)
    heads = np.flatnonzero(np.concatenate([[True], ~follows_on]))
    n_samples = np.add.reduceat(counts, heads)
    if counts.min() < 1 or max(counts.max(), n_samples.max()) > _MOST_SAMPLES or not dwell.min() > 0:
        raise GpjcError(f"its readouts need a dwell time and from 1 to {_MOST_SAMPLES} samples")

    shot, inversion = latest[state[heads]].T
    pulse_times = np.append(began[pulsed] + centers, -1.0)
    excitations = np.append(pulsed, 0)[shot]
    tuned = np.append([pulse.offset_hz for pulse in pulses] * (strength[:, 0] < 1), 0)  # where none selects
    n_soft = np.cumsum(np.isin(seq.blocks[:, 5], list(seq.soft)))
    return Trajectory(
        n_samples,
        dwell[heads],
        start[heads],
        *_paths(seq, seq.blocks[at, 1:4], adcs, start, heads),
        shot,
        pulse_times[shot],
        time[heads] - pulse_times[shot],
        pulse_times[inversion],
        np.array([*(pulse.flip_deg for pulse in pulses), 0.0])[shot],
        np.vstack([offsets, np.zeros(3)])[shot],
        np.array([adc.offset_hz for adc in adcs])[heads] - tuned[shot],
        np.array([adc.phase for adc in adcs])[heads] - origin[state[heads], 3],
        [adcs[head:end] for head, end in itertools.pairwise([*heads.tolist(), len(adcs)])],
        n_soft[at[heads]] > n_soft[excitations],
        _labels(seq, at[heads]),
        _labels(seq, excitations),
    )


def _paths(seq: SeqFile, ids: Ints, adcs: list[Adc], start: Floats, heads: Ints) -> tuple[list[Floats], Ints]:
    """ids, adcs, start: of each ADC event. heads: the events that begin a readout."""
    paths: list[Floats] = []
    known: dict[tuple[tuple[int, Adc, float], ...], int] = {}

    def index_of(pieces: tuple[tuple[int, Adc, float], ...]) -> int:
        parts = []
        for key, adc, offset in pieces:
            times = adc.delay + (np.arange(adc.n_samples) + 0.5) * adc.dwell
            k = seq.gradients[key].moment(times) if key else np.zeros(len(times))
            parts.append(k - k[0] + offset)
        path = np.concatenate(parts)
        for index, other in enumerate(paths):
            if len(other) == len(path) and np.abs(other - path).max() < SAME_K:
                return index
        if len(paths) == _MOST_PATHS:
            raise GpjcError(f"it is not Cartesian, for its readouts take over {_MOST_PATHS} different paths")
        paths.append(path)
        return len(paths) - 1

    indices, keys, k = [], ids.tolist(), start.tolist()
    for first, end in itertools.pairwise([*heads.tolist(), len(adcs)]):
        for axis in range(3):
            pieces = tuple(
                (keys[n][axis], adcs[n], round(k[n][axis] - k[first][axis], 2)) for n in range(first, end)
            )
            if pieces not in known:
                known[pieces] = index_of(pieces)
            indices.append(known[pieces])
    return paths, np.reshape(indices, (-1, 3))


def _labels(seq: SeqFile, blocks: Ints) -> dict[str, Ints]:
    changing = np.flatnonzero(seq.blocks[:, 5])
    values = dict.fromkeys(LABELS, 0)
    history = [list(values.values())]
    for key in seq.blocks[changing, 5].tolist():
        for label, adds, value in seq.labels[key]:
            if label in values:
                values[label] = value + adds * values[label]
        history.append(list(values.values()))
    table = np.array(history, np.int64)[np.searchsorted(changing, blocks, "right")]
    return dict(zip(LABELS, table.T, strict=True))
