"""A Pulseq sequence played on the simulated head, which fills its field of view."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpjc_stream._files.pulseq.applying import AppliedSequence, Labeller
from gpjc_stream._files.pulseq.library import SequenceFile
from gpjc_stream._host.progress import show_progress
from gpjc_stream._maths.model.encoding import Complex, Integers, Real
from gpjc_stream._mrd.flags import ACS, NOISE, SERVICE
from gpjc_stream._mrd.messages import TICK_S, Readout, ismrmrd
from gpjc_stream._simulation import mrd
from gpjc_stream._simulation.phantom import head
from gpjc_stream._simulation.protocol import Protocol
from gpjc_stream._simulation.scan import SimulatedScan, check_memory
from gpjc_stream._simulation.signal import sum_signal
from gpjc_stream._simulation.subject import View

_CENTRE, _STAND_IN = 24, 10
"""How far out calibration looks at a volume's imaging lines, and where the others' stand-in lies."""
_BRIEF_X = 64


class PlayedScan(SimulatedScan):
    """Its readouts are those that a scanner would record, with the sequence already applied.

    protocol: gives the coils, the noise and the head's size. The truth of slices is stacked along z.
    brief: only what calibration needs: the middle slice's first repetition, and of a volume only the
        centre of k-space. The outer lines are copies of one.
    is_cut: whether the ends of the readouts are only noise, for the file tells a simple wave well enough.
    """

    def __init__(
        self, path: Path, protocol: Protocol, warn: Callable[[str], None], brief: bool = False
    ) -> None:
        protocol = replace(protocol, field="none")
        self.applied = AppliedSequence(SequenceFile.at(path), mrd.header_xml(protocol, {}), warn)
        self.plan = plan = self.applied.plan
        space, slices, whole = plan.spaces[0], plan.counters["slice"], plan.trajectory
        self.fov_m = np.array(space.recon_fov_mm) / 1e3
        self._k = whole.start[:, plan.axes[:0:-1]] * self.fov_m[:0:-1]
        self._is_line = plan.flags & (NOISE | SERVICE) == 0
        self.rows, numbers = np.arange(len(slices)), np.unique(slices[self._is_line]).tolist()
        self.dwell_s, self._source = float(whole.dwell_s[self._is_line][-1]), np.arange(len(slices))
        (n_x, n_y, n_z), self._brief = space.recon, brief
        self._across_m = whole.offset_m[:, plan.axes[2]]
        heights = {n: float(self._across_m[self._is_line & (slices == n)][0]) * (n_z == 1) for n in numbers}
        low, high = min(heights.values()), max(heights.values())
        if brief:
            numbers = [numbers[len(numbers) // 2]]
            first = plan.counters["repetition"] == plan.counters["repetition"][self._is_line].min()
            self.rows = np.flatnonzero(~self._is_line | ((slices == numbers[0]) & first))
        protocol = replace(protocol, oversampling=round(space.encoded[0] / n_x), refinement=1)
        self.is_cut = brief and n_z > 1 and n_x > _BRIEF_X and bool(plan.nominal or not plan.waves)
        n_x, self._reach_x = (_BRIEF_X, _BRIEF_X / 2) if self.is_cut else (n_x, np.inf)
        if brief and n_z > 1:
            middle = whole.middle()[:, plan.axes[:0:-1]] * self.fov_m[:0:-1] * self._is_line[:, None]
            outer = (plan.flags & ACS == 0) & ((reach := np.abs(middle).max(axis=1)) > _CENTRE + 1)
            self._k[outer] -= middle[outer] * (1 - _STAND_IN / reach[outer, None])
            self._source[outer], needed = -1, 2.2 * np.abs(middle[~outer]).max(axis=0) + 4
            n_z, n_y = np.minimum(needed, (n_z, n_y)).astype(int).tolist()
        protocol = replace(protocol, matrix=(n_z, n_y, n_x))
        check_memory(protocol, 0 if brief else int(2 * whole.n_samples.sum()))

        def subject(number: int, z: Real, y: Real, x: Real) -> Complex:
            """A stack of slices is squeezed until it lies within the head."""
            height = (heights[number] - (low + high) / 2) / max(self.fov_m[1], (high - low) / 0.6)
            return head(z + float(height), y, x, 0.4 / max(protocol.matrix))

        super().__init__(protocol, [None], partial(subject, numbers[0]))
        others = {n: SimulatedScan(protocol, [None], partial(subject, n)) for n in numbers[1:]}
        self._slices = {numbers[0]: self, **others}
        self._stack_truths(list(self._slices.values()))

    def header_xml(self, **counts: int) -> str:
        return self.applied.header_xml

    def readouts(self, **fields: Any) -> list[Readout]:
        """In the sequence's order, after the noise scan that a scanner adds if there is none."""
        plan, whole, labeller = self.plan, self.plan.trajectory, Labeller(self.applied)
        echo, start = plan.counters["contrast"] * (not self._brief), whole.start[:, plan.axes[0]]
        alike = np.c_[whole.path, np.rint(100 * start * self.fov_m[0]), plan.counters["slice"], echo]
        alike = np.c_[alike * self._is_line[:, None], whole.n_samples, np.rint(1e9 * whole.dwell_s)]
        kinds = np.unique(alike[self.rows], axis=0, return_inverse=True)[1].reshape(-1)
        data: dict[int, Complex] = {}
        for kind in range(kinds.max() + 1):
            rows = self.rows[kinds == kind]
            data.update(zip(rows.tolist(), self._lines(rows, int(echo[rows[0]])), strict=True))
            show_progress("simulating", kind + 1, kinds.max() + 1)

        blank = partial(mrd.blank_head, self.protocol.n_coils, sample_time_us=1e6 * self.dwell_s)
        noise = () if (plan.flags & NOISE).any() else self.noise
        readouts = [Readout(blank(line.shape[1], flags=NOISE), line) for line in noise]
        templates = {n: blank(n) for n in set(whole.n_samples.tolist())}
        positions = np.outer(1e3 * self._across_m - self.applied.shift_mm[:, 2], plan.directions[2]).tolist()
        for row, seconds in enumerate((whole.excited_s + whole.since_s).tolist()):
            raw = ismrmrd.AcquisitionHeader.from_buffer_copy(templates[whole.n_samples[row]])
            raw.scan_counter, raw.acquisition_time_stamp = row, round(seconds / TICK_S)
            raw.position[:] = positions[row]
            labelled = labeller.take(raw)
            readouts += [Readout(labelled, data[row])] if row in data else []
        return readouts

    def _lines(self, rows: Integers, echo: int) -> list[Complex]:
        """``(coil, sample)`` for readouts of one slice and echo that take one path through k-space."""
        plan, whole, row = self.plan, self.plan.trajectory, int(rows[0])
        _, played, which = np.unique(self._source[rows], return_index=True, return_inverse=True)
        data = np.zeros((len(played), self.protocol.n_coils, whole.n_samples[row]), np.complex64)
        np.multiply(self._add_noise(data, row), float(self.dwell_s / whole.dwell_s[row]) ** 0.5, out=data)
        if self._is_line[row]:
            k = np.array([whole.paths[n] for n in whole.path[row, plan.axes]]) * self.fov_m[:, None]
            k[0] += whole.start[row, plan.axes[0]] * self.fov_m[0]
            kx, ky, kz = k[:, (seen := np.abs(k[0]) < self._reach_x)]

            def phase(t: Real, z: Real, y: Real, x: Real) -> Real:
                return np.asarray(2 * np.pi * (kz[t.astype(int)] * z + ky[t.astype(int)] * y))

            images = self._slices[int(plan.counters["slice"][row])]._coil_images(View(echo=echo))
            signal = sum_signal(images, self._axes, kx, self._k[rows[played]].round(4), phase)
            signal *= np.cos(np.pi / 2 * kx / self._reach_x)  # or the cut would ring
            data[..., seen] += signal
        return [data[n] for n in which]
