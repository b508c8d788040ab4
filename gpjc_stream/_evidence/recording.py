"""Runs a chain on a scan file and keeps what its gadgets observe."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from gpjc_stream._chain.chain import Chain
from gpjc_stream._chain.context import Stage, TerminalContext
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.scans import Scan
from gpjc_stream._maths.calibrate.field.fit import FieldFit
from gpjc_stream._mrd.messages import Image, Pace, Readout, ismrmrd
from gpjc_stream._scan.events import Fitted, Solved


@dataclass(frozen=True)
class Stretch:
    """Consecutive readouts of one kind, in seconds from the first readout.

    stamped: when the scanner took them. read: when they entered the chain.
    """

    kind: str
    stamped: tuple[float, float]
    read: tuple[float, float]


class Recording(TerminalContext):
    """All that one run of a chain shows of itself.

    origin: the ``time.monotonic()`` of the first readout.
    refusal: why the run stopped, or None.
    """

    def __init__(self, header_xml: str) -> None:
        super().__init__(header_xml)
        self.origin = time.monotonic()
        self.blocks: list[Stretch] = []
        self.stages: list[Stage] = []
        self.fits: dict[int, FieldFit] = {}
        self.solved: list[Solved] = []
        self.images: list[Image] = []
        self.warnings: list[str] = []
        self.refusal: GpjcError | None = None

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def observe(self, event: object) -> None:
        super().observe(event)
        if isinstance(event, Stage):
            self.stages.append(event)
        elif isinstance(event, Fitted):
            self.fits[event.calibration_id] = event.fit
        elif isinstance(event, Solved):
            self.solved.append(event)

    def run(self, chain: Chain, scan: Scan, realtime: bool) -> None:
        """Reconstruct the scan, as fast as it can be read or at the pace of its time stamps."""
        try:
            with closing(run_chain(chain, self, self._timed(scan, realtime), doubts=scan.doubts)) as results:
                self.images.extend(result for result in results if isinstance(result, Image))
            if not self.solved:
                raise GpjcError("the scan gave no image: it has no imaging readouts, or the chain makes none")
        except GpjcError as error:
            self.refusal = error
        self.sum_up()

    def _timed(self, scan: Scan, realtime: bool) -> Iterator[object]:
        pace = Pace()
        for item in scan:
            self.progress("reading", scan.fraction_read(), 1)
            if isinstance(item, Readout):
                if not self.blocks:
                    self.origin = time.monotonic()
                elapsed = pace.due_s(item)
                if realtime:
                    time.sleep(max(0.0, self.origin + elapsed - time.monotonic()))
                self._extend(_kind(item), elapsed, time.monotonic() - self.origin)
            yield item
        self.progress("reading", 1, 1)

    def _extend(self, kind: str, stamped: float, read: float) -> None:
        last = self.blocks[-1] if self.blocks else Stretch("", (stamped, stamped), (read, read))
        if last.kind == kind:
            self.blocks[-1] = Stretch(kind, (last.stamped[0], stamped), (last.read[0], read))
        else:
            self.blocks.append(Stretch(kind, (last.stamped[1], stamped), (last.read[1], read)))


def _kind(readout: Readout) -> str:
    if readout.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
        return "noise"
    return "ACS" if readout.has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) else "imaging"
