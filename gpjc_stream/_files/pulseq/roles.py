"""Tells from the gradients which readouts calibrate, and to which set of docs/input.md each belongs."""

from dataclasses import dataclass

import numpy as np

from gpjc_stream._files.pulseq.seq_file import Floats, Ints
from gpjc_stream._files.pulseq.trajectory import SAME_K
from gpjc_stream._maths.model.encoding import Mask

PROJECTED_STANDARD = 4
"""The set of the standard ACS, where sets 0 to 3 are projections."""
_FEWEST_LINES = 6


@dataclass(frozen=True, eq=False)
class Roles:
    """What each readout is for.

    acs: whether it only calibrates.
    sets: its set if so; None where the gradients do not tell, so that the sequence's labels hold.
    twin: for a modulated ACS line, the unmodulated readout of the same line; else -1.
    """

    acs: Mask
    sets: Ints | None
    twin: Ints


def find_roles(middle: Floats, waving: Mask, swing: float, acs: Mask | None) -> Roles:
    """middle: ``(readout, 2)``, mean k along lines and partitions. waving: ``(readout, 3)``, those and x.

    swing: the largest span of any wave.
    acs: the readouts that are known to calibrate; None if the sequence does not say.
    """
    plain, twin = np.asarray(~waving.any(axis=1)), np.full(len(middle), -1)
    sets, free = np.full(len(middle), PROJECTED_STANDARD), plain.copy()
    for axis in (0, 1):
        lines = np.flatnonzero(waving[:, axis] & ~waving[:, 1 - axis])
        if len(lines) < _FEWEST_LINES or np.ptp(middle[lines, 1 - axis]) > SAME_K:
            break
        partners = _same_lines(middle, lines, np.flatnonzero(free), swing)
        if partners is None:
            break
        sets[partners], sets[lines], twin[lines], free[partners] = 2 * axis, 2 * axis + 1, partners, False
    else:
        return Roles((plain if acs is None else acs) | (sets != PROJECTED_STANDARD), sets, twin)

    twin[:] = -1
    among = np.ones(len(middle), bool) if acs is None else acs
    if plain[among].all() or not plain[among].any():
        return Roles(np.zeros_like(plain) if acs is None else acs, None, twin)
    standard, modulated = np.flatnonzero(plain & among), np.flatnonzero(~plain & among)
    if acs is None and np.ptp(middle[standard], axis=0).sum() > np.ptp(middle[modulated], axis=0).sum():
        return Roles(~plain, np.ones_like(sets), twin)  # the imaging lines have the waves switched off
    blocks = np.zeros_like(plain)
    while (block := _same_lines(middle, standard, modulated, swing)) is not None:
        modulated = np.setdiff1d(modulated, block)
        if acs is None and not _comes_again(middle, block, modulated):
            break  # it is the fully sampled centre of the imaging lines
        twin[block], blocks[block] = standard, True
        if acs is None:
            break
    return Roles(plain | blocks if acs is None else acs, (~plain).astype(np.int64), twin)


def _same_lines(middle: Floats, lines: Ints, among: Ints, swing: float) -> Ints | None:
    """The run of readouts that visits the same lines in the same order, but for a wave's offset.

    Of several, the nearest in time.
    """
    n, pattern = len(lines), middle[lines] - middle[lines[0]]
    firsts = among[: max(0, len(among) - n + 1)]
    starts = np.flatnonzero(np.abs(middle[firsts] - middle[lines[0]]).max(axis=1) < swing + SAME_K)
    for start in sorted(starts.tolist(), key=lambda start: abs(int(among[start]) - int(lines[0]))):
        run = among[start : start + n]
        if np.abs(middle[run] - middle[run[0]] - pattern).max() < 2 * SAME_K:
            return run
    return None


def _comes_again(middle: Floats, block: Ints, others: Ints) -> bool:
    """Whether other readouts lie within a block's rectangle."""
    low, high = middle[block].min(axis=0) - SAME_K, middle[block].max(axis=0) + SAME_K
    return bool(((low < middle[others]) & (middle[others] < high)).all(axis=1).any())
