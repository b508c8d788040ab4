"""A scan as the chain takes it: a table of readouts from one measurement or several, in a chosen order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.encoding_xml import AXIS_SIGNS, header_text, parameter
from gpjc_stream._files.measurement import Measurement
from gpjc_stream._files.pulseq.applying import joined
from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._mrd.flags import ACS, BOTH, NOISE, SERVICE, SURFACE_COIL
from gpjc_stream._mrd.header import coil_labels
from gpjc_stream._mrd.messages import Readout, Waveform
from gpjc_stream._mrd.xml import parse_xml


@dataclass(slots=True)
class Entry:
    """A readout that is yet to be read: its head as it will be, and the rows that hold its samples.

    channels: those to take, if not all in their order.
    modulation: ``(sample,)``, a phase to take out.
    """

    head: Any
    source: Measurement
    rows: range
    channels: list[int] | None = None
    modulation: Real | None = None

    def read(self) -> Readout:
        """With a head of its own."""
        pieces = list(map(self.source.read, self.rows))
        head = type(self.head).from_buffer_copy(self.head)
        data = joined([each.data for each in pieces], self.modulation)
        data = data if self.channels is None else data[self.channels]
        return Readout(head, data, pieces[0].trajectory if head.trajectory_dimensions else None)


@dataclass
class Scan:
    """An open scan. Each iteration starts anew, and holds only a few readouts at a time.

    Waveforms are merged in by their time stamps, as Gadgetron's client does.
    doubts: those about the file, so far.
    """

    header_xml: str
    entries: list[Entry]
    waveforms: Callable[[], Iterator[Waveform]]
    doubts: Sequence[str] = ()
    _n_read: int = 0

    def __iter__(self) -> Iterator[Readout | Waveform]:
        waveforms = self.waveforms()
        waveform = next(waveforms, None)
        for n_read, entry in enumerate(self.entries, 1):
            self._n_read = n_read
            while waveform and waveform.head.time_stamp < entry.head.acquisition_time_stamp:
                yield waveform
                waveform = next(waveforms, None)
            yield entry.read()
        yield from [waveform] if waveform else []
        yield from waveforms

    def fraction_read(self) -> float:
        """How far the latest iteration has come, from 0 to 1."""
        return self._n_read / max(1, len(self.entries))


def calibrated(scan: Scan, calibration: Scan) -> Scan:
    """A scan behind the ACS of another, which takes the place of any of its own in the same sets.

    If the other has no line that is flagged as ACS, all its lines are. Its noise serves if the scan has none.
    The scan's header gains those of the other's encoding spaces that it lacks.
    """
    root, other = (parse_xml(each.header_xml, "the header") for each in (scan, calibration))
    if len({coil_labels(root), coil_labels(other)} - {()}) > 1:
        raise GpjcError("the calibration scan was measured with other coil elements than the scan")
    lines = [each for each in calibration.entries if not each.head.flags & (NOISE | SERVICE)]
    lines = [each for each in lines if each.head.flags & (ACS | BOTH)] or lines
    if not (sets := {each.head.idx.set for each in lines if not each.head.flags & SURFACE_COIL}):
        raise GpjcError("the calibration scan has no lines of k-space")
    if len({parameter(each, AXIS_SIGNS) for each in (root, other)} - {""}) > 1:
        raise GpjcError("the calibration scan's lines or samples run in other directions than the scan's")
    spaces, space_of = [list(each.itertext()) for each in root.iterfind("encoding")], {}
    for index, element in enumerate(other.iterfind("encoding")):
        if (text := list(element.itertext())) not in spaces:
            spaces.append(text)
            root.append(element)
        space_of[index] = spaces.index(text)
    for head in (each.head for each in lines):
        head.flags = head.flags & ~BOTH | ACS
        head.encoding_space_ref = space_of.get(head.encoding_space_ref, len(spaces))
        head.idx.repetition = head.trajectory_dimensions = 0

    ours, theirs = ([e for e in each.entries if e.head.flags & NOISE] for each in (scan, calibration))
    entries = [*(ours or theirs), *lines]
    for entry in scan.entries:
        head, is_replaced = entry.head, entry.head.idx.set in sets
        if not (head.flags & NOISE or (is_replaced and head.flags & (ACS | BOTH) == ACS)):
            head.flags &= ~(ACS | BOTH) if is_replaced else -1
            entries.append(entry)
    return replace(scan, header_xml=header_text(root), entries=entries)
