"""The blocks of a spoiled wave gradient echo, in PyPulseq's units: seconds, Hz/m, and cycles per metre.

The limits hold for the length of the gradient's vector, so the console may turn the field of view any way.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from typing import Any

import numpy as np
import pypulseq as pp

from gpjc_stream._planning.gradient_file import Bands, band_with
from gpjc_stream._planning.readout import Readout
from gpjc_stream._planning.request import RASTER_S, Request, UnmetError

_DEAD_TIMES = {"rf_dead_time": 100e-6, "rf_ringdown_time": 60e-6, "adc_dead_time": 20e-6}
_LEAD = 2
"""Raster steps for which the readout and the wave run on beyond the ADC, for a scanner plays them late."""
_MOST_RF_HZ = 600
"""14 microtesla."""
_SLAB = 0.9
"""The share of the field of view that is excited, so that the profile's flanks hardly wrap."""
_SPOILER_CYCLES, _SPOILING_DEG = 2, 117


def _on_raster(seconds: float) -> float:
    return math.ceil(seconds / RASTER_S - 1e-6) * RASTER_S


class GradientEcho:
    """Adds shots to ``sequence``.

    te_s: of each echo. tr_s: for all slices. positions_m: of each slice. thickness_m: what is excited.
    """

    def __init__(self, request: Request, readout: Readout, forbidden: Bands) -> None:
        self.request, self.readout = request, readout
        self._system = pp.Opts(max_grad=request.max_grad, max_slew=request.max_slew, **_DEAD_TIMES)
        self.sequence, self._n_shots = pp.Sequence(self._system), 0
        self._label = cache(self._make_label)
        self._design_pulse()
        self._design_readout()

        (n_x, *sizes), (fov_x, *fovs) = request.matrix, request.fov_m
        outer = [n // 2 / fov + abs(c) for n, fov, c in zip(sizes, fovs, self._centres[1:], strict=True)]
        self._spoiler = _SPOILER_CYCLES * n_x / fov_x - self._areas[0] + self._centres[0]
        prephase_s, self._prephase = self._lobes(self._centres[0], outer[0], outer[1] + self._rephase)
        flyback_s, self._flyback = self._lobes(*self._areas)
        spoil_s, self._spoil = self._lobes(self._spoiler, *np.add(outer, np.abs(self._areas[1:])))

        def wait(name: str, words: str, least: float) -> float:
            """What is asked for beyond the shortest time."""
            if (asked := getattr(request, name)) and asked < (
                least_ms := math.ceil(1e5 * least - 1e-6) / 100
            ):
                raise UnmetError(
                    f"the gradients and the ADC need {words} of {least_ms:g} ms", **{name: least_ms}
                )
            return float(asked / 1e3 - least if asked else 0)

        excite_s, read_s = pp.calc_duration(self._pulse, self._select), pp.calc_duration(self._read)
        te = excite_s - self._pulse.delay - self._pulse.center + prephase_s + (read_s + readout.dwell_s) / 2
        self._te_wait = round(wait("te_ms", "a TE", te) / RASTER_S) * RASTER_S
        spacing = read_s + flyback_s
        if request.echoes > 1:
            spacing = _on_raster(spacing + wait("echo_spacing_ms", "an echo spacing", spacing))
            band = band_with(forbidden, 1 / spacing)
            while band_with(forbidden, 1 / spacing):
                spacing += RASTER_S
            if band and request.echo_spacing_ms:
                raise UnmetError(f"the echo train {band}", echo_spacing_ms=round(1e3 * spacing, 2))
        self._between_s = spacing - read_s
        self.te_s = [te + self._te_wait + echo * spacing for echo in range(request.echoes)]
        shot = excite_s + self._te_wait + prephase_s + (request.echoes - 1) * spacing + read_s + spoil_s
        self._rest_s = (
            round(wait("tr_ms", "a TR", shot * request.slices) / request.slices / RASTER_S) * RASTER_S
        )
        self.tr_s = (shot + self._rest_s) * request.slices

    def _design_pulse(self) -> None:
        request, is_slab = self.request, self.request.matrix[2] > 1
        self.thickness_m, product = request.fov_m[2] * (_SLAB if is_slab else 1), 8 if is_slab else 4
        pitch = request.fov_m[2] + request.slice_gap_mm / 1e3
        self.positions_m = [(n - (request.slices - 1) / 2) * pitch for n in range(request.slices)]
        by_rf, by_gradient = request.flip_deg / 360 / _MOST_RF_HZ, 1 / (self.thickness_m * request.max_grad)
        self._pulse, self._select, rephase = pp.make_sinc_pulse(
            math.radians(request.flip_deg),
            apodization=0.5,
            delay=self._system.rf_dead_time,
            duration=2 * _on_raster(max(1e-3, 1.01 * product * max(by_rf, by_gradient)) / 2),
            time_bw_product=product,
            slice_thickness=self.thickness_m,
            return_gz=True,
            use="excitation",
            system=self._system,
        )
        self._rephase = -rephase.area
        self._pulse.shape_IDs = self.sequence.register_rf_event(self._pulse)[1]

    def _design_readout(self) -> None:
        """A sine along y and a cosine along z.

        _areas, _centres: for x, y and z, the whole moment, and that at the echo or about which it swings.
        """
        readout, system = self.readout, self._system
        n_flat = round(readout.duration_s / RASTER_S)
        n_ramp = math.ceil(math.hypot(readout.gradient, max(readout.amplitudes)) / system.max_slew / RASTER_S)
        lead, flat = (n_ramp + 1 + _LEAD) * RASTER_S, (n_flat + 2 * _LEAD) * RASTER_S
        rise = (n_ramp + 1) * RASTER_S
        self._read = pp.make_trapezoid("x", readout.gradient, rise_time=rise, flat_time=flat, system=system)
        self.adc = pp.make_adc(readout.n_samples, delay=lead, dwell=readout.dwell_s, system=system)
        to_echo = lead - rise / 2 + (readout.duration_s + readout.dwell_s) / 2
        self._waves, self._areas, self._centres = [], [self._read.area], [readout.gradient * to_echo]
        angles = 2 * np.pi * readout.n_cycles * (np.arange(-_LEAD, n_flat + _LEAD) + 0.5) / n_flat
        for axis, amplitude, shape in zip("yz", readout.amplitudes, (np.sin, np.cos), strict=True):
            values = np.pad(amplitude * shape(angles), n_ramp + 1, "linear_ramp")
            moments = np.cumsum(values) * RASTER_S
            self._areas.append(moments[-1])
            self._centres.append(moments[n_ramp + 1 + _LEAD :][:n_flat].mean())
            if amplitude:
                self._waves.append(pp.make_arbitrary_grad(axis, values, first=0, last=0, system=system))
                self._waves[-1].id = self.sequence.register_grad_event(self._waves[-1])[0]

    def _lobes(self, *largest: float) -> tuple[float, Callable[..., list[Any]]]:
        """The time that these x, y and z areas take together, and a maker of lobes for smaller ones."""
        whole = pp.make_trapezoid("x", area=math.hypot(*largest), system=self._system)
        timing = {"rise_time": whole.rise_time, "flat_time": whole.flat_time, "system": self._system}

        @cache
        def lobe(axis: str, area: float) -> Any:
            made = pp.make_trapezoid(axis, area / (whole.rise_time + whole.flat_time), **timing)
            made.id = self.sequence.register_grad_event(made)
            return made

        return pp.calc_duration(whole), lambda *areas: [
            lobe(*e) for e in zip("xyz", areas, strict=True) if e[1]
        ]

    def _make_label(self, name: str, value: int) -> Any:
        label = pp.make_label(name, "SET", value)
        label.id = self.sequence.register_label_event(label)
        return label

    def labels(self, **values: int) -> list[Any]:
        """The events that set these labels."""
        return [self._label(*each) for each in values.items()]

    def add_noise(self) -> None:
        """One line of the noise scan."""
        pause = pp.make_delay(round(self.readout.duration_s + 0.005, 3))
        self.sequence.add_block(self.adc, *self.labels(NOISE=1), pause)

    def add_line(
        self, k: Sequence[int], waved: bool, n_recorded: int, labels: Sequence[Any] = (), brief: bool = False
    ) -> None:
        """The line ``(kz, ky)`` of every slice, with an ADC for its first ``n_recorded`` echoes.

        brief: only one slice, and no longer a rest than a nerve remembers.
        """
        request, add = self.request, self.sequence.add_block
        (_, n_y, n_z), (_, fov_y, fov_z) = request.matrix, request.fov_m
        areas, centres = ([x, y * waved, z * waved] for x, y, z in (self._areas, self._centres))
        y, z = k[1] / fov_y - centres[1], k[0] / fov_z - centres[2]
        self._n_shots += 1
        pulse, adc = copy(self._pulse), copy(self.adc)
        adc.phase_offset = math.radians(_SPOILING_DEG * math.comb(self._n_shots, 2) % 360)
        slices = [*range(0, request.slices, 2), *range(1, request.slices, 2)]
        for index in slices[:1] if brief else slices:
            pulse.freq_offset = self._select.amplitude * self.positions_m[index]
            pulse.phase_offset = (adc.phase_offset - math.tau * pulse.freq_offset * pulse.center) % math.tau
            add(pulse, self._select, *labels)
            if self._te_wait:
                add(pp.make_delay(self._te_wait))
            counters = self.labels(LIN=k[1] + n_y // 2, PAR=k[0] + n_z // 2, SLC=index)
            add(*self._prephase(-centres[0], y, z - self._rephase), *counters)
            for echo in range(request.echoes):
                if echo:
                    add(*self._flyback(*(-area for area in areas)), pp.make_delay(self._between_s))
                add(self._read, *self._waves * waved, *[adc, *self.labels(ECO=echo)] * (echo < n_recorded))
            add(*self._spoil(self._spoiler, -y - areas[1], -z - areas[2]))
            if self._rest_s:
                add(pp.make_delay(min(self._rest_s, 0.01) if brief else self._rest_s))
