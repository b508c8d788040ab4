"""Scans as the chain takes them: a measurement in some order, and one that borrows noise or an ACS."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.encoding_xml import AXIS_SIGNS, header_text, parameter
from gpjc_stream._files.measurement import (
    ACS,
    BOTH,
    NOISE,
    SERVICE,
    Measurement,
    calibration_first,
    coil_labels,
)
from gpjc_stream._mrd.messages import Readout, Waveform
from gpjc_stream._mrd.xml import parse_xml

if TYPE_CHECKING:
    from gpjc_stream._files.pulseq.applying import AppliedSequence


class Scan(Protocol):
    """An open scan file. Each iteration starts anew, and holds only a few readouts at a time."""

    header_xml: str

    def __iter__(self) -> Iterator[Readout | Waveform]: ...

    def fraction_read(self) -> float:
        """How far the latest iteration has come, from 0 to 1."""


class MeasuredScan:
    """A measurement's readouts, with its waveforms merged in by time stamp as Gadgetron's client does.

    A sequence is applied to the heads at once, so a mismatch shows before any work is done.

    noise: gives the readouts of another measurement, which go first.
    """

    def __init__(
        self,
        measurement: Measurement,
        sequence: AppliedSequence | None,
        noise: Callable[[], Iterator[Readout]],
        as_acquired: bool,
    ) -> None:
        self._measurement, self._noise, self._n_read = measurement, noise, 0
        self.header_xml = (sequence or measurement).header_xml
        self._heads, self._ends = [], [0]
        heads = measurement.heads
        if sequence is not None:
            labeller = sequence.labeller()
            for row in range(len(heads)):
                if (head := labeller.take(measurement.head(row))) is not None:
                    self._heads.append(head)
                    self._ends.append(row + 1)
            labeller.finish()
            heads = np.frombuffer(b"".join(self._heads), heads.dtype)
        self._order = list(range(len(heads))) if as_acquired else calibration_first(heads)

    def __iter__(self) -> Iterator[Readout | Waveform]:
        self._n_read = 0
        yield from self._noise()
        waveforms = self._measurement.waveforms()
        waveform = next(waveforms, None)
        for readout in map(self._read, self._order):
            while waveform and waveform.head.time_stamp < readout.head.acquisition_time_stamp:
                yield waveform
                waveform = next(waveforms, None)
            self._n_read += 1
            yield readout
        yield from [waveform] if waveform else []
        yield from waveforms

    def _read(self, n: int) -> Readout:
        if not self._heads:
            return self._measurement.read(n)
        pieces = [self._measurement.read(row).data for row in range(self._ends[n], self._ends[n + 1])]
        head = type(self._heads[n]).from_buffer_copy(self._heads[n])
        return Readout(head, pieces[0] if len(pieces) == 1 else np.hstack(pieces))

    def fraction_read(self) -> float:
        """How far the latest iteration has come, from 0 to 1."""
        return self._n_read / max(1, len(self._order))


class SequencedScan:
    """A scan that can only be read in order, with a sequence applied as it is read."""

    def __init__(self, scan: Scan, sequence: AppliedSequence) -> None:
        self._scan, self._sequence, self.header_xml = scan, sequence, sequence.header_xml

    def __iter__(self) -> Iterator[Readout | Waveform]:
        return self._sequence.relabelled(self._scan)

    def fraction_read(self) -> float:
        """How far the latest iteration has come, from 0 to 1."""
        return self._scan.fraction_read()


class CalibratedScan:
    """A scan behind the ACS of another, which takes the place of any of its own in the same sets.

    If the other has no line that is flagged as ACS, all its lines are. Its noise serves if the scan has none.
    The scan's header gains those of the other's encoding spaces that it lacks.
    """

    def __init__(self, scan: Scan, calibration: Scan) -> None:
        self._scan, self._calibration = scan, calibration
        ours, theirs = (coil_labels(each.header_xml) for each in (scan, calibration))
        if ours and theirs and ours != theirs:
            raise GpjcError("the calibration scan was measured with other coil elements than the scan")
        flagged: set[int] = set()
        others: set[int] = set()
        for item in calibration:
            if isinstance(item, Readout) and not item.head.flags & (NOISE | SERVICE):
                (flagged if item.head.flags & (ACS | BOTH) else others).add(item.head.idx.set)
        if not (flagged or others):
            raise GpjcError("the calibration scan has no lines of k-space")
        self._sets, self._all_lines = flagged or others, not flagged

        root, other = (parse_xml(each.header_xml, "the header") for each in (scan, calibration))
        if len({parameter(each, AXIS_SIGNS) for each in (root, other)} - {""}) > 1:
            raise GpjcError("the calibration scan's lines or samples run in other directions than the scan's")
        spaces = [list(each.itertext()) for each in root.iterfind("encoding")]
        self._space_of = {}
        for index, element in enumerate(other.iterfind("encoding")):
            if (text := list(element.itertext())) not in spaces:
                spaces.append(text)
                root.append(element)
            self._space_of[index] = spaces.index(text)
        self._n_spaces, self.header_xml = len(spaces), header_text(root)

    def __iter__(self) -> Iterator[Readout | Waveform]:
        items, n_noise = iter(self._scan), 0
        for first in items:
            if isinstance(first, Readout) and not first.head.flags & NOISE:
                break
            n_noise += isinstance(first, Readout)
            yield first
        else:
            return
        for item in self._calibration:
            if not isinstance(item, Readout):
                continue
            if item.head.flags & NOISE:
                yield from [] if n_noise else [item]
            elif not item.head.flags & SERVICE and (self._all_lines or item.head.flags & (ACS | BOTH)):
                item.head.flags = item.head.flags & ~BOTH | ACS
                item.head.encoding_space_ref = self._space_of.get(
                    item.head.encoding_space_ref, self._n_spaces
                )
                item.head.idx.repetition = 0
                yield replace(item, trajectory=None)
        for item in itertools.chain([first], items):
            if isinstance(item, Readout) and item.head.idx.set in self._sets:
                if item.head.flags & (ACS | BOTH) == ACS:
                    continue
                item.head.flags &= ~(ACS | BOTH)
            yield item

    def fraction_read(self) -> float:
        """How far the latest iteration has come, from 0 to 1."""
        return self._scan.fraction_read()
