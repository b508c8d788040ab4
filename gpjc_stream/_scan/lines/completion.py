"""Decides when an image has all its lines.

Neither an end flag nor a count is proof alone: flags come early or never, and the first pass of an
interleaved scan is itself a full lattice. So two signs must agree, and the stream must then stay away from
the image for a moment, in case it goes on to an average that the header does not announce.
"""

from __future__ import annotations

import math
from collections import Counter

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.messages import TICK_S
from gpjc_stream._scan.items import ImageKey
from gpjc_stream._scan.lines.coverage import Coverage, measure_coverage, sizes_of
from gpjc_stream._scan.lines.header import Space
from gpjc_stream._scan.lines.readouts import Acquired, placement_of

SETTLE_S = 0.2
"""How long the stream must have been waited for since an image's last line."""
_LONGEST_SETTLE_S = 10.0
SETTLE_LINES = 4096
"""The same in lines, for a stream that comes too fast to be waited for."""
MAX_OPEN_IMAGES = 65536
_FULL_REACH = 0.85
_SAME_SLICE_MM = 2.0


class StreamCut:
    """The last item of a stream that broke off. Only the images that seem to lack no line are wanted."""


class OpenImage:
    """An image that is still being acquired.

    counts: how often each line has come.
    begun, last: the numbers of its first and its latest line among the scan's imaging lines.
    due_s: the scan's total time of waiting at which the image may be judged.
    number: its place among the scan's images, once it is closed.
    """

    def __init__(self, first: Acquired, begun: int) -> None:
        self.key, self.layout, self.placement = first.key, first.layout, placement_of(first.head)
        self.counts: Counter[tuple[int, int]] = Counter()
        self.begun = self.last = begun
        self.due_s, self.number = 0.0, 0
        self.flagged = False
        self.averages: set[tuple[int, int]] = set()
        self._stamp, self._longest_gap = first.head.acquisition_time_stamp, 0

    def add(self, line: Acquired, waited_s: float) -> None:
        """Count a line. Without an end flag, a pause must outlast the image's own gaps, such as a long TR."""
        head = line.head
        if not line.is_blank:
            self.counts[line.k] += 1
        if self.counts[line.k] > 1 and math.dist(head.position, self.placement.position) > _SAME_SLICE_MM:
            raise GpjcError(f"lines of {self.key} repeat at another position: the slice counter is not set")
        self.averages.add((head.idx.average, line.state.value))
        self.flagged = line.ends
        self._longest_gap = max(self._longest_gap, head.acquisition_time_stamp - self._stamp)
        self._stamp = head.acquisition_time_stamp
        pause_s = 0 if line.ends else min(1.5 * TICK_S * self._longest_gap, _LONGEST_SETTLE_S)
        self.due_s = waited_s + max(SETTLE_S, pause_s)

    @property
    def is_interleaved(self) -> bool:
        """Whether its averages take different lines, so that no repeats can show them to disagree."""
        return len({average for average, _ in self.averages}) > max(self.counts.values())

    def coverage(self) -> Coverage:
        """Of the lines so far. Raises if all were blank."""
        if not self.counts:
            raise GpjcError(f"the imaging lines of {self.key} are all zero")
        return measure_coverage(self.counts, self.layout.k_range)


class Completion:
    """Follows a scan's imaging lines.

    open: the images not yet closed.
    waited_s: the total time spent waiting for the stream, which the caller keeps up.
    """

    def __init__(self) -> None:
        self.open: dict[ImageKey, OpenImage] = {}
        self.closed: set[ImageKey] = set()
        self.waited_s = 0.0
        self._candidates: dict[ImageKey, OpenImage] = {}  # in the order of their latest lines
        self._n_lines = self._most_lines = self._repetition = self._moved_on = 0
        self._latest_flagged, self._n_unannounced = False, 0
        self._last_pattern: set[tuple[int, int]] = set()

    def add(self, line: Acquired) -> OpenImage:
        """Count a line of an image that is not closed."""
        self._n_lines += 1
        image = self.open.get(line.key)
        if image is None:
            if len(self.open) >= MAX_OPEN_IMAGES:
                raise GpjcError(f"more than {MAX_OPEN_IMAGES} images are being acquired at once")
            image = self.open[line.key] = OpenImage(line, self._n_lines)
        image.add(line, self.waited_s)
        image.last, self._latest_flagged = self._n_lines, line.ends
        n_lines = len(image.counts)
        self._most_lines = max(self._most_lines, n_lines)

        self._candidates.pop(line.key, None)
        if n_lines == 2 and image.counts[line.k] == 1:  # a second line shows that images do not alternate
            self._moved_on = max(self._moved_on, image.begun)
            later = line.key.repetition > self._repetition
            self._repetition = max(self._repetition, line.key.repetition)
            for other in self.open.values():
                if other.last < image.begun and (other.flagged or later):
                    self._candidates.setdefault(other.key, other)
        if line.ends or n_lines == len(self._last_pattern) or n_lines >= 0.8 * _announced_lines(image):
            self._candidates[line.key] = image
        return image

    def patience(self) -> float | None:
        """How long to wait for the stream before ``settled`` may have news; None if there is no reason to."""
        for image in self._candidates.values():
            return max(0.0, image.due_s - self.waited_s)
        return None

    def settled(self) -> list[OpenImage]:
        """The images that have newly proved to be whole, in order."""
        whole = []
        while self._candidates:
            image = next(iter(self._candidates.values()))
            if self.waited_s < image.due_s and self._n_lines < image.last + SETTLE_LINES:
                break
            del self._candidates[image.key]
            if self.is_whole(image):
                whole.append(image)
        return sorted(whole, key=lambda image: image.key)

    def is_whole(self, image: OpenImage) -> bool:
        """Whether two independent signs say that no line is to come."""
        repeats, space = set(image.counts.values()), image.layout.space
        if len(repeats) != 1 or min(repeats) < space.count("average"):
            return False
        if image.counts.keys() == self._last_pattern:
            return True
        coverage = image.coverage()
        moved_on = image.last < self._moved_on
        if not coverage.regular:
            return image.flagged and moved_on and coverage.reach >= _FULL_REACH and coverage.has_center
        if coverage.spacing in (1, space.acceleration):
            return True
        return (image.flagged and not space.acceleration) or image.key.repetition < self._repetition

    def close(self, image: OpenImage) -> list[str]:
        """End an image. Returns the doubts about its coverage, or raises if it is beyond use."""
        del self.open[image.key]
        self._candidates.pop(image.key, None)
        self.closed.add(image.key)
        image.number = self._number(image)
        coverage, n_lines = image.coverage(), len(image.counts)
        if not coverage.has_center or coverage.reach < 0.25 or n_lines < 3:
            side = "" if coverage.has_center else " and do not cross its centre"
            raise GpjcError(
                f"the scan is incomplete: the {n_lines} imaging lines of {image.key} span "
                f"{coverage.reach:.0%} of k-space{side}{_unannounced(image)}"
            )
        lack = self._lack(image, coverage)
        if not lack and (coverage.regular or image.flagged):
            self._last_pattern = set(image.counts)
        doubts: list[str] = (
            [Doubt(Code.INCOMPLETE, f"the image of {image.key} may be incomplete: {lack}")] if lack else []
        )
        if len(image.averages) == 1 and image.counts.total() > 1.5 * n_lines:
            doubts.append(
                Doubt(
                    Code.REPEATS,
                    f"the lines of {image.key} repeat with the same counters and are averaged; "
                    "echoes, slices and repetitions each need their counter",
                )
            )
        return doubts

    def _number(self, image: OpenImage) -> int:
        """By its counters, so that workers which share a scan agree. Unannounced images follow the rest."""
        space, place, total, announced = image.layout.space, 0, 1, True
        for name, value in vars(image.key).items():
            limit, count = space.limits.get(name), space.count(name)
            offset = value - (limit.minimum if limit else 0)
            announced &= 0 <= offset < count
            place, total = place * count + offset, total * count
        self._n_unannounced += not announced
        return place + 1 if announced else total + self._n_unannounced

    def absent(self, space: Space, n_bands: int) -> str:
        """A warning if whole images that the header announces never came."""
        for name in ("repetition", "phase", "contrast", "slice"):
            seen = {getattr(key, name) for key in self.closed}
            alone = name == "slice" and len(seen) == 1  # as for a worker that is given one slice
            count = len(seen) * (n_bands if name == "slice" else 1)
            if count < space.count(name) and not (alone and self._latest_flagged):
                return f"the scan has {count} of the {space.count(name)} {name}s that its header announces"
        return ""

    def drop_partial(self) -> list[GpjcError]:
        """After a cut, forget each image that does not look whole, and say why. Raises if none is left.

        A missing end flag is no sign against an image.
        """
        errors = []
        for image in list(self.open.values()):
            if lack := self._lack_after_cut(image) if image.counts else "its lines are all zero":
                errors.append(GpjcError(f"the image of {image.key} is incomplete: {lack}"))
                del self.open[image.key]
                self._candidates.pop(image.key, None)
        if not (self.open or self.closed):
            raise errors[0] if errors else GpjcError("the scan has no imaging lines")
        return errors

    def _lack_after_cut(self, image: OpenImage) -> str:
        if lack := self._lack(image, coverage := image.coverage(), False):
            return lack
        if not coverage.regular and not coverage.gaps and coverage.reach < 1:
            return "its regular pattern stops short of the edge of k-space"
        return "it lacks averages" * (min(image.counts.values()) < image.layout.space.count("average"))

    def _lack(self, image: OpenImage, coverage: Coverage, needs_flag: bool = True) -> str:
        n_lines = len(image.counts)
        if coverage.regular and coverage.spacing <= (image.layout.space.acceleration or coverage.spacing):
            return ""
        if coverage.reach < _FULL_REACH:
            return f"its lines span only {coverage.reach:.0%} of the k-space that the header announces"
        if coverage.spacing > 1 and coverage.gaps > 0.02:
            return f"{coverage.gaps:.0%} of the lines of its regular pattern are missing"
        if n_lines < 0.8 * self._most_lines:
            return f"it has {n_lines} lines where another image has {self._most_lines}"
        if image.layout.space.acceleration and n_lines < 0.7 * _announced_lines(image) and not image.flagged:
            return f"it has {n_lines} lines where the header announces about {_announced_lines(image):.0f}"
        if needs_flag and coverage.gaps > 0.02 and not self._latest_flagged and not image.flagged:
            return f"its {n_lines} lines follow no pattern and the scan has no end flag"
        return ""


def _announced_lines(image: OpenImage) -> float:
    return math.prod(sizes_of(image.layout.k_range)) / (image.layout.space.acceleration or 1)


def _unannounced(image: OpenImage) -> str:
    for name, value in vars(image.key).items():
        limit = image.layout.space.limits.get(name)
        if value > (limit.maximum if limit else 0):
            return f"; its {name} counter is out of the header's range"
    return ""
