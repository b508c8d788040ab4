"""The Cartesian grid on which a sequence's lines lie, along one axis at a time. k is in cycles per metre."""

from collections.abc import Iterable

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.pulseq.seq_file import Floats, Ints
from gpjc_stream._files.pulseq.trajectory import SAME_K

_OFF_GRID = 0.06
"""How far a line may lie from its place, in steps."""
_MOST_LINES = 4096


def label_slope(k: Floats, labels: Ints) -> float | None:
    """The k for each step of a label, if the label varies and alone determines k."""
    if np.ptp(labels) == 0 or np.ptp(k) < 2 * SAME_K:
        return None
    counts, k = labels - labels.mean(), k - k.mean()
    slope = float(counts @ k / (counts @ counts))
    return slope if np.abs(k - slope * counts).max() < _OFF_GRID * abs(slope) else None


def find_step(groups: list[Floats], proposed: Iterable[float | None], axis: str) -> float:
    """The first of the proposed steps that fits the lines of every group, or else their own spacing."""
    for step in (*proposed, _spacing(groups)):
        if step and all(_is_whole((k - k[0]) / step) and np.ptp(k) < _MOST_LINES * abs(step) for k in groups):
            return abs(step)
    raise GpjcError(f"it is not Cartesian, for its lines are unevenly spaced along {axis}")


def _spacing(groups: list[Floats]) -> float | None:
    """The smallest step between lines, made precise over their whole span."""
    gaps = np.concatenate([np.diff(np.sort(k)) for k in groups])
    gaps = gaps[gaps > 2 * SAME_K]
    return float(gaps.sum() / np.rint(gaps / gaps.min()).sum()) if len(gaps) else None


def _is_whole(values: Floats) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < _OFF_GRID)


def line_numbers(k: Floats, offsets: Iterable[float]) -> Ints:
    """The lines, counted from the centre, of readouts with one wave and the mean ``k``, in steps.

    A wave may swing about its line or to one side of it, and the calibration measures that with the rest of
    it. So the first of the ``offsets`` that leaves whole numbers is taken off, or else the one that leaves
    the lines most central.
    """
    options = [
        (k - offset, np.rint(k - k[0]) + np.floor(k[0] - offset + 0.5 - _OFF_GRID)) for offset in offsets
    ]
    whole = [lines for exact, lines in options if _is_whole(exact)]
    return np.asarray(
        whole[0] if whole else min((lines for _, lines in options), key=smallest_size), np.int64
    )


def centre_of(k_steps: Floats, phase_steps: Floats, fov: float, near: float) -> float | None:
    """Where the receiver's phase centres the field of view, in metres; None if it is no such phase.

    The steps are from each line to its neighbour. Of the places that fit alike, the nearest to ``near``.
    """
    if np.cos(phase_steps).min(initial=1) > 1 - 1e-6:
        return fov * round(near / fov)
    steps = np.round([k_steps, phase_steps % (2 * np.pi)], 3)
    steps, counts = np.unique(steps, axis=1, return_counts=True)
    usual = np.argsort(-counts, kind="stable")[:256]
    places = near + fov * np.linspace(-0.5, 0.5, 4801)
    fits = np.average(
        np.cos(2 * np.pi * np.outer(places, steps[0, usual]) - steps[1, usual]), 1, counts[usual]
    )
    best = np.argmax(fits - 1e-4 * np.abs(places - near) / fov)
    return float(places[best]) if fits[best] > 0.9 else None


def smallest_size(lines: Ints) -> int:
    """The smallest matrix that holds these lines about its index ``n // 2``."""
    return max(-2 * int(lines.min()), 2 * int(lines.max()) + 1)


def matrix_size(lines: Ints, stated: Iterable[int], square: float) -> int:
    """The size of the matrix, whose outermost lines an undersampled scan may skip.

    stated: sizes that the sequence seems to state, the most trusted first.
    square: the size at which voxels are as long as along the readout.
    """
    least, gap = smallest_size(lines), int(np.diff(np.unique(lines)).max(initial=1))
    for size in stated:
        if least <= size <= max(least + 2 * gap, 1.25 * least):
            return size
    if gap == 1 and lines.min() == -lines.max():
        return least
    even = 2 * round(square / 2)
    return even if least <= even < least + 2 * gap else least + least % 2
