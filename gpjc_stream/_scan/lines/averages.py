"""An image's lines by their group, with the repeats of each averaged."""

from collections import Counter, defaultdict

import numpy as np

from gpjc_stream._maths.model.encoding import Complex, Integers
from gpjc_stream._scan.items import CompressedLine, Line

_NOISE_MARGIN = 1.5


class AveragedLines:
    """Holds one sum for each calibration and position in k-space, and the scatter of its repeats."""

    def __init__(self) -> None:
        self._sums: defaultdict[int, dict[tuple[int, int], Complex]] = defaultdict(dict)
        self._counts: defaultdict[int, Counter[tuple[int, int]]] = defaultdict(Counter)
        self._scatter: defaultdict[int, dict[tuple[int, int], float]] = defaultdict(dict)

    def add(self, line: Line | CompressedLine) -> None:
        """Take in a line, which is not written to."""
        sums = self._sums[line.calibration_id]
        earlier = sums.get(line.k)
        sums[line.k] = line.data if earlier is None else earlier + line.data
        self._counts[line.calibration_id][line.k] += 1
        if earlier is not None:
            n, scatter = self._counts[line.calibration_id][line.k], self._scatter[line.calibration_id]
            step = line.data - earlier / np.float32(n - 1)
            scatter[line.k] = scatter.get(line.k, 0) + _power(step) * (n - 1) / n

    @property
    def calibration_ids(self) -> list[int]:
        return sorted(self._sums)

    def take(self) -> dict[int, tuple[Integers, Complex, float, float]]:
        """`means`, with each line let go as it is copied."""
        return self.means(keep=False)

    def means(self, keep: bool = True) -> dict[int, tuple[Integers, Complex, float, float]]:
        """By calibration, the fields of `GroupLines` that follow its group."""
        taken = {}
        for calibration_id, sums in sorted(self._sums.items()):
            k, counts = sorted(sums), self._counts[calibration_id]
            means = np.empty((len(k), *sums[k[0]].shape), np.complex64)
            for row, each in enumerate(k):
                means[row] = sums[each] if keep else sums.pop(each)
                if counts[each] > 1:
                    means[row] /= counts[each]
            n_averages = len(k) / sum(1 / count for count in counts.values())
            taken[calibration_id] = np.array(k), means, n_averages, self._disagreement(calibration_id, means)
        return taken

    def _disagreement(self, calibration_id: int, means: Complex) -> float:
        """The lines that scatter least show the noise, if it is stronger than the whitener's."""
        if not (scatter := self._scatter[calibration_id]):
            return 0.0
        n, power = np.array([(n, scatter.get(k, 0)) for k, n in self._counts[calibration_id].items()]).T
        noise = _NOISE_MARGIN * max(1, np.quantile(power / (n - 1).clip(1), 0.1))
        beyond = np.mean((power - noise * (n - 1)).clip(0) / n)
        return float(np.sqrt(beyond / max(_power(means), 1e-30)))


def _power(values: Complex) -> float:
    return float(np.vdot(values, values).real) / values.size
