"""A measurement in a file that can be read in any order, and the order that suits the chain."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._mrd.flags import ACS, BOTH, NOISE, SERVICE
from gpjc_stream._mrd.header import coil_labels
from gpjc_stream._mrd.messages import Readout, Waveform, ismrmrd
from gpjc_stream._mrd.xml import parse_xml


class Measurement:
    """An MRD header and a table of readouts, of which only the heads are kept in memory.

    name: what ``--group`` chooses it by.
    in_time_order: whether its file lists measurements in the order in which they were made.
    """

    in_time_order = False

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name

    @cached_property
    def header_xml(self) -> str:
        """The MRD header."""
        raise NotImplementedError

    @cached_property
    def heads(self) -> NDArray[Any]:
        """Of all readouts in time order, laid out as ``ismrmrd.AcquisitionHeader``."""
        raise NotImplementedError

    @cached_property
    def signature(self) -> str:
        """The hash of its Pulseq sequence, if that is known."""
        return ""

    @cached_property
    def header(self) -> Element:
        """The MRD header's root."""
        return parse_xml(self.header_xml, "the header")

    def doubts(self, sequenced: bool) -> list[str]:
        """What to warn of, with or without a sequence that checks it and replaces its geometry."""
        return []

    def channels(self, row: int) -> list[object]:
        """What tells the channels of a readout apart."""
        labels, n_channels = coil_labels(self.header), int(self.heads["active_channels"][row])
        return list(labels) if len(labels) == n_channels else [(n, n_channels) for n in range(n_channels)]

    def head(self, row: int) -> Any:
        """One of the heads, as a copy."""
        return ismrmrd.AcquisitionHeader.from_buffer_copy(self.heads, row * self.heads.itemsize)

    def read(self, row: int) -> Readout:
        """One readout."""
        raise NotImplementedError

    def waveforms(self) -> Iterator[Waveform]:
        """In time order."""
        return iter(())

    def rows_with(self, flags: int) -> list[int]:
        """Those that have any of these flags."""
        return list(np.flatnonzero(self.heads["flags"] & np.uint64(flags)).tolist())


def calibration_first(heads: NDArray[Any]) -> list[int]:
    """An order in which no imaging line has to wait for its calibration.

    The noise leads, and the first ACS follows. A later repetition's own ACS goes ahead of that repetition.
    """
    flags, repetition = heads["flags"], heads["idx"]["repetition"]
    noise = flags & np.uint64(NOISE) != 0
    acs = flags & np.uint64(NOISE | SERVICE | ACS | BOTH) == ACS
    imaging = ~acs & (flags & np.uint64(NOISE | SERVICE) == 0)
    place = np.where(noise, -2.0, np.arange(len(heads)))
    for count, value in enumerate(np.unique(repetition[acs]).tolist()):
        own, lines = acs & (repetition == value), np.flatnonzero(imaging & (repetition == value))
        ahead = lines[0] - 0.5 if count and len(lines) else -1
        place[own] = np.minimum(place[own], ahead)
    return list(np.argsort(place, kind="stable").tolist())
