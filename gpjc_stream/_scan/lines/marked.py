"""Tells the central lines that carry the surface-coil flag from a real surface-coil scan.

The Siemens converter gives that flag to the lines that are marked for raw data correction.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gpjc_stream._mrd.flags import ACS, BOTH, SURFACE_COIL
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.lines.header import STEPS, ScanHeader
from gpjc_stream._scan.lines.readouts import counter_of

_IMAGE_COUNTERS = slice(4, 16)
"""The bytes of ``idx`` from ``average`` to ``set``."""


class MarkedLines:
    """Holds flagged lines, and lets them go on only if they fill a gap among their like."""

    def __init__(self, header: ScanHeader, acs_counter: str) -> None:
        self._spaces, self._acs_counter = header.spaces, acs_counter
        self._ordinary: defaultdict[object, array[int]] = defaultdict(lambda: array("H"))
        self._held: dict[object, list[Readout]] = {}

    @property
    def n_bytes(self) -> int:
        """Of the readouts that it holds."""
        return sum(each.data.nbytes for held in self._held.values() for each in held)

    def feed(self, readout: Readout) -> Iterator[Readout]:
        """Take in an ACS or imaging readout, flagged or not."""
        head = readout.head
        label = counter_of(head, self._acs_counter) if head.flags & (ACS | BOTH) == ACS else None
        kind = label, bytes(head.idx)[_IMAGE_COUNTERS], head.encoding_space_ref, readout.data.shape
        if head.flags & SURFACE_COIL:
            self._held.setdefault(kind, []).append(readout)
            return
        steps = self._ordinary[kind]
        steps.extend(steps_of(readout))
        held = self._held.get(kind)
        if held and len(steps) > 2 and steps[-3] < steps_of(held[0])[1] < steps[-1]:  # just stepped over them
            yield from self._release(kind)
        yield readout

    def flush(self) -> Iterator[Readout]:
        """At the end of the scan. What is not yielded is a service line."""
        for kind in list(self._held):
            yield from self._release(kind)

    def _release(self, kind: object) -> list[Readout]:
        held, others = self._held[kind], np.array(self._ordinary[kind], int).reshape(-1, 2)
        ours, head = np.array([steps_of(each) for each in held]), held[0].head
        low, high = ours.min(0), ours.max(0)
        if len(others) < 2 or ((others >= low) & (others <= high)).all(1).any():
            return []
        spacing = max(1, np.gcd.reduce(others[:, 1] - others[0, 1]))
        if ((ours[:, 1] - others[0, 1]) % spacing).any() or head.encoding_space_ref >= len(self._spaces):
            return []
        space = self._spaces[head.encoding_space_ref]
        limit = space.limits.get(STEPS[1])
        centre = (limit.center if limit else 0) or space.encoded.matrix[1] // 2
        is_central = head.flags & ACS or low[1] - spacing < centre < high[1] + spacing
        is_enclosed = others[:, 1].min() < low[1] and high[1] < others[:, 1].max()
        return self._held.pop(kind) if is_central and is_enclosed else []


def steps_of(readout: Readout) -> tuple[int, int]:
    idx = readout.head.idx
    return idx.kspace_encode_step_2, idx.kspace_encode_step_1
