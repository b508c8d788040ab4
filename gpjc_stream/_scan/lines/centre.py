"""Checks the stated centre of k-space against the place of the signal, along each axis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._mrd.flags import ACS, REVERSE
from gpjc_stream._mrd.messages import Readout
from gpjc_stream._scan.lines.header import STEPS, Space
from gpjc_stream._scan.lines.holding import SignalCheck, with_head
from gpjc_stream._scan.lines.marked import steps_of

_LEAST_SHIFT, _NEAR, _PASSED = 4, 2, 8
"""In steps of k-space."""
_CLEAR, _LIKELY = 4.0, 1.5
"""How many times stronger another place must be to overrule the header; less for converters' usual fault."""


def _candidates(stated: int, n_taken: int, n: int, step: float = 1) -> list[int]:
    """Where the centre may be, counted from the first that is taken of ``n``. The stated place leads.

    The first ones may be missing, or the last, or as many of both.
    """
    found = [stated]
    for each in (n_taken - (n + 1) // 2, n // 2, n_taken // 2) if n_taken < n else (n_taken // 2,):
        if 0 < each < n_taken - 1 and all(abs(each - other) >= _LEAST_SHIFT * step for other in found):
            found.append(each)
    return found


class CentreCheck(SignalCheck):
    """Along z and y, if the counters stop short of the matrix. The first space is mended in place.

    An axis's evidence is the energy of the strongest imaging line near each candidate.
    """

    _open: dict[int, dict[int, float]]

    def __init__(self, spaces: tuple[Space, ...], warn: Callable[[str], None]) -> None:
        super().__init__(spaces, warn)
        self._limits, self._matrix, self._n_since_acs = spaces[0].limits, spaces[0].encoded.matrix, 0
        self._acs_energies: tuple[dict[int, float], dict[int, float]] = {}, {}
        for axis, (step, n) in enumerate(zip(STEPS, self._matrix, strict=False)):
            if (limit := self._limits.get(step)) and limit.maximum - limit.minimum < n - _LEAST_SHIFT:
                stated = limit.center if limit.center and limit.center != (n + 1) // 2 else n // 2
                places = _candidates(stated, *((n, n) if limit.minimum else (limit.maximum + 1, n)))
                if len(places) > 1:
                    self._open[axis] = dict.fromkeys(places, 0.0)
                    if stated == n // 2:  # converters write that whatever was taken, so it is worth waiting
                        self.most_bytes = 2 << 30

    def _measure(self, readout: Readout) -> None:
        if not self._open or readout.head.encoding_space_ref:
            return
        steps, is_acs = steps_of(readout), readout.head.flags & ACS
        self._n_since_acs = 0 if is_acs else self._n_since_acs + 1
        for axis, peaks in list(self._open.items()):
            near = [each for each in peaks if abs(steps[axis] - each) <= _NEAR]
            if is_acs or near:
                energies, at = (self._acs_energies[axis], steps[axis]) if is_acs else (peaks, near[0])
                energies[at] = max(energies.get(at, 0), float(_power(readout).sum()))
            elif self._n_since_acs > _PASSED:
                (stated, *_), (least, *_, best) = peaks.values(), sorted(peaks.values())
                # In a volume, lines far out along the other axis can peak anywhere.
                is_clear = best > _CLEAR * least > 0 and (best == stated or self._matrix[0] <= 2)
                if is_clear or self._by_the_acs(axis):
                    self._decide(axis)

    def _by_the_acs(self, axis: int) -> int | None:
        energies, (stated, *others) = self._acs_energies[axis], self._open[axis]
        if len(energies) <= _PASSED or min(energies) == 0:  # it may count its lines by itself
            return None
        middle, peak = (min(energies) + max(energies) + 1) // 2, max(energies, key=energies.__getitem__)
        nearest = min(stated, *others, key=lambda each: abs(each - peak))
        if abs(middle - stated) <= 1 or nearest == stated:
            return stated
        # The limits may end a few lines early, for the last ones can be skipped.
        is_exact = nearest == self._matrix[axis] // 2
        return middle if 0 < middle - nearest <= _LEAST_SHIFT and not is_exact else nearest

    def _decide(self, axis: int) -> None:
        found, peaks = self._by_the_acs(axis), self._open.pop(axis)
        stated, usual, *_ = peaks
        odds = {stated: 1, usual: _LIKELY if stated == self._matrix[axis] // 2 else _CLEAR}
        if not found and peaks[stated]:
            found = max(peaks, key=lambda each: peaks[each] / odds.get(each, _CLEAR))
        text = f"the limits put the centre of k-space at {STEPS[axis]} = {stated}, but the data have it at"
        if found and found != stated and self._overrule(f"{text} {found}", f"{found} is used"):
            self._limits[STEPS[axis]] = replace(self._limits[STEPS[axis]], center=found)


_Kind = tuple[int, int, int]
"""Of a readout: its encoding space, its length and its center_sample."""


@dataclass
class _Echo:
    """places: the candidates. step: the samples to a step of k-space.

    total, most: ``(sample,)``, the sum and the maximum of the lines' power.
    n_lines, n_left: those so far, and those still to wait for after a central one.
    """

    places: list[int]
    step: float
    total: Real
    most: Real
    n_lines: int = 0
    n_left: int = _PASSED

    def clearly_at(self) -> int | None:
        """A candidate near the peak, or else the peak. No spike leads, for a sample needs two lines."""
        peak = int(np.minimum(self.total, _PASSED * (self.total - self.most)).argmax())
        nearest, *others = sorted(self.places, key=lambda each: abs(each - peak))
        if abs(nearest - peak) > max(1.5 * _LEAST_SHIFT * self.step, len(self.total) / 10):
            nearest, others = peak, self.places[:1]
        rivals = max([np.median(self.total), *self.total[others]])
        return nearest if self.total[peak] > _CLEAR * rivals else None


class EchoCheck(SignalCheck):
    """Along x, for each kind of readout. Whole and symmetric ones are only watched, and do not wait."""

    def __init__(self, spaces: tuple[Space, ...], warn: Callable[[str], None]) -> None:
        super().__init__(spaces, warn)
        self._found: dict[_Kind, int] = {}

    def _measure(self, readout: Readout) -> None:
        if (kind := _kind(readout)) in self._found and kind not in self._open:
            return
        head, space, backwards = readout.head, self._spaces[kind[0]], readout.head.flags & REVERSE
        first, after = (head.discard_pre, head.discard_post)[:: -1 if backwards else 1]
        if kind not in self._found:
            n_taken, n_x, fov_x = kind[1] - first - after, space.recon.matrix[2], space.recon.fov_mm[2]
            n = max(space.encoded.matrix[2], round(n_x * space.encoded.fov_mm[2] / (fov_x or np.inf)))
            stated, step = kind[2] - first if kind[2] else n_taken // 2, n / (n_x or n or 1)
            places = [first + each for each in _candidates(stated, n_taken, n, step)]
            is_quick = head.flags & ACS or space.encoded.matrix[0] <= 2
            # Beside forward readouts, backward ones may count their echo in either order.
            if 0 < stated < n_taken and (len(places) > 1 or is_quick) and not (backwards and self._found):
                self._open[kind] = _Echo(places, step, *np.zeros((2, kind[1])))
                self.most_bytes = SignalCheck.most_bytes if places[1:] or self.held else 0
            self._found[kind] = 0
        if echo := self._open.get(kind):
            power, kept = _power(readout)[:: -1 if backwards else 1], slice(first, max(0, kind[1] - after))
            echo.total[kept] += power[kept]
            np.maximum(echo.most[kept], power[kept], out=echo.most[kept])
            echo.n_lines += 1
            echo.n_left -= echo.n_left < _PASSED or _is_central(readout, space)
            # Outer lines can peak anywhere, so they may only bear the header out, and only together.
            if not echo.n_left or (echo.n_lines % _PASSED == 0 and echo.clearly_at() == echo.places[0]):
                self._decide(kind)

    def _decide(self, kind: _Kind) -> None:
        echo = self._open.pop(kind)
        found, stated = echo.clearly_at(), echo.places[0]
        text = f"center_sample puts the echo at {stated} of {kind[1]} samples, but the data have it at"
        if found and found != stated and self._overrule(f"{text} {found}", f"{found} is used"):
            self._found[kind] = found

    def _mended(self, readout: Readout) -> Readout:
        found = any(self._found.values()) and self._found.get(_kind(readout))
        return with_head(readout, "center_sample", found) if found else readout


def _kind(readout: Readout) -> _Kind:
    return readout.head.encoding_space_ref, readout.data.shape[1], readout.head.center_sample


def _is_central(readout: Readout, space: Space) -> bool:
    axes = zip(
        steps_of(readout), map(space.limits.get, STEPS), space.encoded.matrix, (1, _NEAR), strict=False
    )
    return all(abs(step - ((limit and limit.center) or n // 2)) <= most for step, limit, n, most in axes)


def _power(readout: Readout) -> Real:
    """``(sample,)``, summed over the coils. Bad samples, which are refused further on, count as zero."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.square(np.abs(readout.data), dtype=float).sum(0), posinf=0))
