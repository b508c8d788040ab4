"""Notices states of the modulation that nobody announced."""

import numpy as np

from gpjc_stream._maths.calibrate.modulation_checks import lines_agree
from gpjc_stream._maths.model.encoding import Complex, Lines
from gpjc_stream._scan.acs.blocks import LineBlock
from gpjc_stream._scan.lines.readouts import counter_of
from gpjc_stream._scan.settings import COUNTERS

_N_LINES = 16


def untold_states(block: LineBlock | None, name: str, whitener: Complex) -> str:
    """A warning if the modulated ACS repeats its lines with another modulation, else nothing."""
    pairs = block.repeats()[:_N_LINES] if block else []
    if not pairs:
        return ""
    one, other = (
        Lines(np.array([line.k for line in lines]), np.stack([line.data for line in lines]))
        for lines in zip(*pairs, strict=True)
    )
    has_signal = lines_agree(one, one, whitener)
    if not has_signal or lines_agree(one, other, whitener):
        return ""
    names = [
        each
        for each in COUNTERS
        if any(counter_of(a.head, each) != counter_of(b.head, each) for a, b in pairs)
    ]
    remedy = (
        f"set state_counter={' or '.join(names)}" if names else "give each a counter, and set state_counter"
    )
    return (
        f"the modulated ACS of {name} repeats its lines with other signals, so the modulation seems "
        f"to have several states: {remedy}"
    )
