"""Joins the acquisitions into which a sequence has split one long readout."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import Readout, ismrmrd
from gpjc_stream._scan.lines.header import ScanHeader
from gpjc_stream._scan.lines.readouts import counter_of
from gpjc_stream._scan.settings import COUNTERS, ScanSettings

_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "slice", *COUNTERS)


class Pieces:
    """Pieces follow each other and differ in nothing but a ``segment`` or ``set`` that counts up.

    The first line of each length shows how many make a readout, so that no later one has to wait.
    """

    def __init__(self, header: ScanHeader, settings: ScanSettings) -> None:
        self._spaces = header.spaces
        self._counters = {"segment", "set"} - {settings.acs_counter, settings.state_counter}
        self._counts: dict[tuple[int, int], int] = {}
        self._held: list[Readout] = []

    @property
    def n_bytes(self) -> int:
        """Of the pieces that it holds."""
        return sum(each.data.nbytes for each in self._held)

    def feed(self, readout: Readout) -> Iterator[Readout]:
        """Take in an ACS or imaging acquisition, and yield the readouts that are whole."""
        if self._held and not self._continues(readout):
            yield from self.flush()
        self._held.append(readout)
        kind = _kind(readout)
        if kind not in self._counts and (kind[0] >= len(self._spaces) or 0.55 < self._share(readout) <= 1.2):
            self._counts[kind] = 1
        if len(self._held) == self._counts.get(kind):
            yield from self.flush()

    def flush(self) -> Iterator[Readout]:
        """Yield what is held."""
        held, self._held = self._held, []
        if held and (count := self._counts.setdefault(_kind(held[0]), len(held))) != len(held):
            raise GpjcError(
                f"the readouts come in {count} pieces, but line {held[0].head.idx.kspace_encode_step_1} has "
                f"only {len(held)}"
            )
        yield from held if len(held) < 2 else [_joined(held)]

    def _share(self, readout: Readout) -> float:
        """Its samples over those that the header announces."""
        written = self._spaces[readout.head.encoding_space_ref].encoded.matrix[2]
        return float(readout.data.shape[1] / max(1, written))

    def _continues(self, readout: Readout) -> bool:
        first, last = self._held[0], self._held[-1]
        steps = {name: counter_of(readout.head, name) - counter_of(last.head, name) for name in _COUNTERS}
        changed = {name: step for name, step in steps.items() if step}
        name = next((name for name in self._counters if changed == {name: 1}), None)
        if name is None or readout.data.shape != first.data.shape or _kind(readout) != _kind(first):
            return False
        if len(self._held) > 1 or _kind(first) in self._counts:
            return True
        # Whole readouts repeat a line too, as the sets of a flow scan do, but each then has an echo.
        thirds = np.array_split(np.square(np.abs(first.data), dtype=float).sum(0), 3)
        early, middle, late = (third.sum() / max(1, len(third)) for third in thirds)
        fills = abs(self._share(first) * self._spaces[_kind(first)[0]].count(name) - 1) < 0.01
        if middle > 1.5 * max(early, late):
            return fills and not first.head.center_sample
        return bool(name == "segment" or fills or late > max(middle, 2 * early))


def _kind(readout: Readout) -> tuple[int, int]:
    return readout.head.encoding_space_ref, readout.data.shape[1]


def _joined(pieces: list[Readout]) -> Readout:
    head: Any = ismrmrd.AcquisitionHeader.from_buffer_copy(pieces[0].head)
    head.flags, head.discard_post = head.flags | pieces[-1].head.flags, pieces[-1].head.discard_post
    if head.center_sample < pieces[0].data.shape[1]:  # the middle of a piece says nothing of the echo
        head.center_sample = 0
    paths = [piece.trajectory for piece in pieces if piece.trajectory is not None]
    alike = len(paths) == len(pieces) and len({path.shape for path in paths}) == 1
    data = np.concatenate([piece.data for piece in pieces], axis=1)
    return Readout(head, data, np.concatenate(paths) if alike else None)
