"""Checks each later echo's ACQ_IS_REVERSE against the signal of the first."""

from collections.abc import Callable

import numpy as np

from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._mrd.flags import REVERSE
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.lines.header import Space
from gpjc_stream._scan.lines.holding import SignalCheck, with_head

_MOST_COILS, _FIRST_LINES = 8, 32
_SURE = 4.0
"""Standard deviations by which an echo's lines must lean to one side."""


class PolarityCheck(SignalCheck):
    """A readout in the wrong order is mirrored along x, so each coil seems to lie on the other side.

    An echo is its contrast and its flag. Its evidence: the sum of its lines' votes, and of their squares.
    """

    def __init__(self, spaces: tuple[Space, ...], warn: Callable[[str], None]) -> None:
        super().__init__(spaces, warn)
        self._is_wrong: dict[tuple[int, int], bool] = {}
        self._sides, self._n_first = np.zeros((_MOST_COILS, _MOST_COILS), complex), 0

    def _measure(self, readout: Readout) -> None:
        if (echo := _echo(readout)) not in self._is_wrong:
            if self._is_wrong:
                self._open[echo] = np.zeros(2)
            self._is_wrong[echo] = False
        if (sums := self._open.get(echo)) is not None:
            vote = np.vdot(self._sides, self._sides_of(readout)).real / (np.linalg.norm(self._sides) or 1)
            sums += vote, vote**2
            if sums[0] ** 2 > _SURE**2 * sums[1]:
                self._decide(echo)
        elif (self._open or self._n_first < _FIRST_LINES) and echo == next(iter(self._is_wrong)):
            self._sides += self._sides_of(readout)
            self._n_first += 1

    def _sides_of(self, readout: Readout) -> Complex:
        """``(coil, coil)``, of norm 1: the part of the coils' correlation that is odd in x.

        All samples count alike, so that a modulation averages out.
        """
        space, sides = self._spaces[readout.head.encoding_space_ref], np.zeros_like(self._sides)
        lag = max(1, round(readout.data.shape[1] / max(2 * space.recon.matrix[2], 32)))
        data = readout.data[:: -(-len(readout.data) // _MOST_COILS), :: -1 if _echo(readout)[1] else 1]
        with np.errstate(all="ignore"):  # bad samples are refused further on
            data = data / (np.linalg.norm(data, axis=0) + 1e-30)
            sides[: len(data), : len(data)] = data[:, lag:] @ data[:, :-lag].conj().T
            sides -= sides.conj().T
            return np.asarray(sides / (np.linalg.norm(sides) or 1))

    def _decide(self, echo: tuple[int, int]) -> None:
        total, squares = self._open.pop(echo)
        if total < 0 and total**2 > (_SURE - 1) ** 2 * squares:
            flag = "has" if echo[1] else "lacks"
            finding = f"contrast {echo[0]} {flag} ACQ_IS_REVERSE, which leaves it mirrored against the first"
            self._is_wrong[echo] = self._overrule(finding, "its readouts are reversed to match")

    def _mended(self, readout: Readout) -> Readout:
        if len(self._is_wrong) > 1 and self._is_wrong.get(_echo(readout)):
            return with_head(readout, "flags", readout.head.flags ^ REVERSE)
        return readout


def _echo(readout: Readout) -> tuple[int, int]:
    return readout.head.idx.contrast, readout.head.flags & REVERSE
