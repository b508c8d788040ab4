"""From readouts as sequences and converters deliver them to lines that mean what they say."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from gpjc_stream._mrd.flags import NOISE, SERVICE
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.lines.centre import CentreCheck, EchoCheck
from gpjc_stream._scan.lines.header import ScanHeader
from gpjc_stream._scan.lines.holding import SignalCheck
from gpjc_stream._scan.lines.marked import MarkedLines
from gpjc_stream._scan.lines.pieces import Pieces
from gpjc_stream._scan.lines.polarity import PolarityCheck
from gpjc_stream._scan.lines.readouts import Acquired, NoiseReadout, ReadoutSorter, Role
from gpjc_stream._scan.settings import ScanSettings


class ReadoutFilter:
    """Holds a readout only while its header is in doubt and the data have not yet settled that.

    n_readouts: how many have come, of any kind.
    """

    def __init__(self, header: ScanHeader, settings: ScanSettings, warn: Callable[[str], None]) -> None:
        self.sorter, self.n_readouts = ReadoutSorter(header, settings, warn), 0
        self._checks: list[SignalCheck] = [PolarityCheck(header.spaces, warn)]
        if header.spaces and not settings.matrix:
            self._checks += CentreCheck(header.spaces, warn), EchoCheck(header.spaces, warn)
        self._stages: list[Pieces | MarkedLines | SignalCheck] = [Pieces(header, settings)]
        self._stages += MarkedLines(header, settings.acs_counter), *self._checks
        self._short_acs: list[Acquired] = []
        self._reference: Acquired | None = None

    @property
    def n_bytes(self) -> int:
        """Of the readouts that are held."""
        return sum(stage.n_bytes for stage in self._stages) + sum(e.data.nbytes for e in self._short_acs)

    def take(self, readout: Readout) -> Iterator[Acquired | NoiseReadout]:
        """Take in any readout, and yield the lines that can go on."""
        self.n_readouts += 1
        self.sorter.number = self.n_readouts
        if readout.head.flags & NOISE:
            yield self.sorter.noise(readout)
        elif not readout.head.flags & SERVICE:
            yield from self._pass([readout], 0)

    def finish(self) -> Iterator[Acquired]:
        """At the end of the scan, yield what is still held."""
        for index, stage in enumerate(self._stages):
            yield from self._pass(stage.flush(), index + 1)
        held, self._short_acs = self._short_acs, []
        yield from held

    def _pass(self, readouts: Iterable[Readout], index: int) -> Iterator[Acquired]:
        for stage in self._stages[index:]:
            readouts = chain.from_iterable(map(stage.feed, readouts))
        for readout in readouts:
            self.sorter.number = self.n_readouts - sum([len(check.held) for check in self._checks])
            if line := self.sorter.sort(readout):
                yield from self._place(line)

    def _place(self, line: Acquired) -> Iterator[Acquired]:
        """Only a readout of another kind shows why an ACS has fewer samples than its header."""
        if short := line.role is Role.ACS and line.layout.is_short:
            self._short_acs.append(line)
        elif self._reference is None:
            self._reference = line
        if self._reference and self._short_acs:
            held, self._short_acs = self._short_acs, []
            for each in held:
                each.layout = self.sorter.layout_beside(each, self._reference)
                yield each
        if not short:
            yield line
