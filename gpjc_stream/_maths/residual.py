"""What an image leaves unexplained of its data: how much, and where in k-space and in the image."""

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.model.encoding import Axes, Complex, Integers, Mask, Real, phasor

_MODEL_ERROR = 0.015
"""The share of the signal that good coil maps and a good field may leave."""
_RIM = 0.15
"""The share of k-space at each end that is not judged. The modulation reaches beyond the matrix there, and
the mask cuts off the ringing of edges, which leaves a residual and does no harm."""
_SPREAD = 5
_MOST_COILS = 8


class Residual:
    """One group's data less the model's. A cell is one cycle of one line.

    values: ``(line, map, cycle)``.
    freedom: the share of the data's noise that the image cannot absorb.
    power, signal: ``(line, cycle)`` of the residual and the data, where the whitener's noise gives 1.
    lines, cycles: which are judged.
    """

    def __init__(self, part: GroupLines, values: Complex, freedom: float) -> None:
        self.part, self.values, self.freedom = part, values, freedom
        self.power = _cell_power(values) * (part.n_averages / freedom)
        self.signal = _cell_power(part.data) * part.n_averages
        cycles, n_samples = part.group.compression.cycles, part.group.calibration.encoding.n_samples
        self.times: Real = (np.arange(cycles.n_cycles) - cycles.n_leading + 0.5) * cycles.period
        inside = np.minimum(self.times, n_samples - self.times)
        self._sampled = inside >= min(cycles.period / 2, inside.max())
        self.cycles: Mask = inside >= min(max(_RIM * n_samples, cycles.period), inside.max())
        offset = (np.abs(part.k - (part.k.min(0) + part.k.max(0)) / 2) / np.ptp(part.k, axis=0).clip(1)).max(
            1
        )
        self.lines: Mask = offset <= max(0.5 - _RIM / 1.5, offset.min())

    @cached_property
    def noise(self) -> float:
        """The power in the quiet parts of k-space. Real noise can be stronger than the noise scan's."""
        by_line = self.power[self.lines][:, self.cycles].mean(1)
        by_cycle = np.median(self.power[:, self._sampled], axis=0)
        return max(1.0, float(min(np.quantile(by_line, 0.25), 1.3 * np.quantile(by_cycle, 0.2))))

    @cached_property
    def allowed(self) -> Real:
        """``(line, cycle)``: the most that a healthy scan leaves, on average."""
        # An error in the coil maps also spreads a bright line's signal to the lines around it.
        k = self.part.k - self.part.k.min(0)
        signal, taken = np.zeros((*k.max(0) + 1, self.signal.shape[1])), np.zeros(k.max(0) + 1)
        signal[k[:, 0], k[:, 1]], taken[k[:, 0], k[:, 1]] = self.signal, 1
        signal = ndimage.gaussian_filter(signal, (_SPREAD, _SPREAD, 0), mode="constant")[k[:, 0], k[:, 1]]
        taken = ndimage.gaussian_filter(taken, _SPREAD, mode="constant")[k[:, 0], k[:, 1]]
        return np.asarray(
            self.noise + _MODEL_ERROR**2 * np.maximum(self.signal, 0.6 * signal / taken[:, None])
        )

    @cached_property
    def unexplained(self) -> float:
        """What the judged cells hold beyond the noise, as a share of their signal."""
        judged = np.ix_(self.lines, self.cycles)
        beyond = max(0.0, self.power[judged].mean() - self.noise) * self.freedom
        return math.sqrt(beyond / max(self.signal[judged].mean(), 1e-30))

    def by_ky(self, cells: Real) -> tuple[Integers, Real]:
        """The judged values of ky, and the sum of the judged ``(line, cycle)`` cells at each."""
        ky, which = np.unique(self.part.k[self.lines, 1], return_inverse=True)
        return ky, np.bincount(which, cells[self.lines][:, self.cycles].sum(1)).astype(float)

    def image(self, axes: Axes) -> Real:
        """``(z, y, x)`` power of the judged cells' coil images, where the noise gives about 1.

        It is the adjoint without coil maps or mask, so it shows a fault's source together with its aliases.
        """
        values = self.values[self.lines] * self.cycles
        power = _coil_power(self.part.group, self.part.k[self.lines], values, axes)
        return np.asarray(power * self.part.n_averages / (self.freedom * self.noise * self.cycles.mean()))


def _cell_power(values: Complex) -> Real:
    """``(line, map, cycle)`` to the ``(line, cycle)`` mean power."""
    pairs = np.ascontiguousarray(values, np.complex64).view(np.float32)
    power = np.einsum("lmc,lmc->lc", pairs, pairs)
    return np.asarray((power[:, ::2] + power[:, 1::2]) / values.shape[1], float)


def _coil_power(group: GroupModel, k: Integers, values: Complex, axes: Axes) -> Real:
    calibration, compression = group.calibration, group.compression
    cycles, encoding, field = compression.cycles, calibration.encoding, calibration.field
    coil, time = np.nonzero(np.arange(compression.time_basis.shape[1]) < compression.depths[:, None])
    n_coils = min(_MOST_COILS, len(compression.depths))
    # (group, map, coil component, instant), the rows of A_g.
    rows = (coil[:, None] == np.arange(n_coils))[:, :, None] * compression.time_basis[:, time, None]
    rows = rows.reshape(*rows.shape[:2], -1)
    rows = rows if compression.joint is None else compression.joint @ rows
    times = cycles.times()
    first = 2 * np.pi * encoding.kx(times.ravel())
    per_cycle = 2 * np.pi * cycles.period / encoding.oversampling
    steps = per_cycle * (np.arange(cycles.n_folds) - cycles.centre * cycles.repeats)
    out = np.empty([len(axis) for axis in axes])
    for index, z in enumerate(axes[0]):
        turns = phasor(2 * np.pi * (k[:, 0] * z + axes[1][:, None] * k[:, 1]))
        along_y = (turns @ values.reshape(len(values), -1)).reshape(
            len(turns), -1, cycles.n_groups, cycles.n_folds
        )
        # Back to samples, as (y, cycle of the group, coil, time).
        samples = (along_y.transpose(2, 0, 3, 1) @ rows.conj()[:, None]).reshape(
            cycles.n_groups, len(turns), cycles.n_folds, n_coils, -1
        )
        samples = samples.transpose(1, 2, 3, 0, 4).reshape(len(turns), -1, times.size)
        angle = first[:, None, None] * axes[2]
        if field is not None:
            angle = angle + field.phase(times.ravel(), (np.array([z]), axes[1], axes[2]))[:, 0]
        images = (samples @ phasor(angle).swapaxes(0, 1)).reshape(len(turns), cycles.n_folds, n_coils, -1)
        images = np.einsum("yfcx,fx->ycx", images, phasor(steps[:, None] * axes[2]))
        out[index] = (images.real**2 + images.imag**2).sum(1)
    return out / (len(values) * cycles.n_folds * times.size * n_coils)
