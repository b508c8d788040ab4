"""Chooses the wave, the ADC and the ACS. Gradients are in Hz/m, and swings in lines from peak to peak."""

import math
from dataclasses import dataclass

from gpjc_stream._planning.gradient_file import Bands, band_with
from gpjc_stream._planning.request import ACS_PER_SWING, FLAT_BAND, HZ_PER_MT, RASTER_S, Request, UnmetError

_SWING, _SPREAD = 10, 2.5
"""The default wave's swing, and the fields of view along x that it spreads over. More hardly lowers g."""
_FEWEST_CYCLES = 4
_ADC_RASTER_S, _SHORTEST_DWELL_S, _SAMPLES_DIVISOR, _MOST_SAMPLES = 1e-7, 1e-6, 4, 8192
"""Siemens' rules."""


@dataclass(frozen=True)
class Readout:
    """Whole cycles of whole samples. gradient: along x. amplitudes, swings, acs: along y and z."""

    n_cycles: int
    n_samples: int
    dwell_s: float
    gradient: float
    amplitudes: list[float]
    swings: list[float]
    acs: tuple[int, ...]

    @property
    def duration_s(self) -> float:
        return self.n_samples * self.dwell_s


def design_readout(request: Request, forbidden: Bands) -> Readout:
    """With the cycles that are asked for, or else the nearest to the best that avoid the forbidden bands."""
    wanted = request.cycles or _best_cycles(request)
    first = _with_cycles(request, wanted)
    if not any(first.amplitudes) or not (band := band_with(forbidden, wanted / first.duration_s)):
        return first
    for n_cycles in sorted(range(2, 2 * wanted + 8), key=lambda n: abs(n - wanted)):
        other = _with_cycles(request, n_cycles, is_trial=True)
        if not band_with(forbidden, n_cycles / other.duration_s):
            if request.cycles:
                raise UnmetError(f"the wave's {wanted / first.duration_s:.0f} Hz {band}", cycles=n_cycles)
            return _with_cycles(request, n_cycles)
    raise UnmetError(f"the wave {band}", bandwidth_hz_px=request.bandwidth_hz_px // 2)


def _usual_swings(request: Request) -> list[float]:
    """A wave leaves gaps of half its swing at the rim of k-space, which a small matrix would feel."""
    return [min(_SWING, n / 12) * (n > 1) for n in request.matrix[1:]]


def _best_cycles(request: Request) -> int:
    """As many as the slew rate allows, for short cycles make the reconstruction quick."""
    swings = _usual_swings(request)
    if request.amplitude_mt_m:
        period = 2 * math.pi * HZ_PER_MT * max(request.amplitude_mt_m) / request.max_slew
    else:
        reach = max(swing / fov for swing, fov in zip(swings, request.fov_m[1:], strict=True))
        period = math.pi * math.sqrt(2 * reach / request.max_slew)
    spreading = _SPREAD * request.matrix[0] / (math.pi * max(swings))
    return max(_FEWEST_CYCLES, int(1 / max(1.03 * period * request.bandwidth_hz_px, 1 / spreading)))


def _with_cycles(request: Request, n_cycles: int, is_trial: bool = False) -> Readout:
    (n_x, *sizes), (fov_x, *fovs), bandwidth = request.matrix, request.fov_m, request.bandwidth_hz_px
    period = 1 / (bandwidth * n_cycles)

    def wave(period: float) -> tuple[list[float], list[float], dict[str, float]]:
        """The amplitudes and swings, and the largest amplitude under each limit."""
        left = max(0, request.max_grad**2 - (n_x / (fov_x * n_cycles * period)) ** 2)
        limits = {
            f"the slew rate of {request.max_slew_t_m_s:g} T/m/s": request.max_slew * period / (2 * math.pi),
            f"the gradient of {request.max_grad_mt_m:g} mT/m": math.sqrt(left),
        }
        lines = [period * fov / math.pi for fov in fovs]
        usual = [
            min(s / each, *limits.values()) for s, each in zip(_usual_swings(request), lines, strict=True)
        ]
        amplitudes = [HZ_PER_MT * each for each in request.amplitude_mt_m or ()] or usual
        return amplitudes, [a * each for a, each in zip(amplitudes, lines, strict=True)], limits

    # The band that the corner of the field of view fills, in multiples of the wave's frequency.
    band = n_x / n_cycles + math.pi * math.hypot(*wave(1.02 * period)[1]) + 2
    per_cycle, dwell = _on_rasters(period, math.ceil(max(band / FLAT_BAND, 2 * n_x / n_cycles)), n_cycles)
    period, n_samples = per_cycle * dwell, per_cycle * n_cycles
    amplitudes, swings, limits = wave(period)
    gradient = n_x / (fov_x * n_samples * dwell)
    least = [min(n, max(12, math.ceil(ACS_PER_SWING * s))) for s, n in zip(swings, sizes, strict=True)]
    usual = [max(each + each % 2, 24 if sizes[1] > 1 else 32) for each in least]
    acs = tuple(map(min, request.acs or usual, sizes))
    readout = Readout(n_cycles, n_samples, dwell, gradient, amplitudes, swings, acs)
    if is_trial:
        return readout

    if gradient > request.max_grad:
        raise UnmetError(
            f"the readout needs {gradient / HZ_PER_MT:.1f} mT/m of the {request.max_grad_mt_m:g} allowed",
            bandwidth_hz_px=int(bandwidth * min(0.99, request.max_grad / gradient)),
        )
    if request.amplitude_mt_m:
        _check_amplitudes(request, readout, limits)
    if n_samples > _MOST_SAMPLES:
        raise UnmetError(
            f"the wave needs {n_samples} samples, and an ADC has at most {_MOST_SAMPLES}",
            amplitude_mt_m=tuple(math.floor(9.5 * each / HZ_PER_MT) / 10 for each in amplitudes),
        )
    if dwell < _SHORTEST_DWELL_S - 1e-12:
        raise UnmetError(
            f"the receiver's band needs a dwell time of {1e6 * dwell:.1f} us, and the shortest is 1 us",
            bandwidth_hz_px=int(bandwidth * 0.97),
        )
    if any(have < need for have, need in zip(acs, least, strict=True)):
        reason = f"a swing of {max(swings):.1f} lines needs a wider ACS"
        raise UnmetError(reason, acs=tuple(map(max, acs, least)))
    return readout


def _check_amplitudes(request: Request, readout: Readout, limits: dict[str, float]) -> None:
    allowed, reason = list(readout.amplitudes), ""
    for axis, (amplitude, swing) in enumerate(zip(readout.amplitudes, readout.swings, strict=True)):
        n = request.matrix[axis + 1]
        own = limits | {f"an ACS of all {n} lines": amplitude * n / ACS_PER_SWING / (swing or 1)}
        if amplitude > own[binding := min(own, key=own.__getitem__)]:
            allowed[axis], wave = own[binding], f"{amplitude / HZ_PER_MT:g} mT/m along {'yz'[axis]}"
            reason = reason or f"{readout.n_cycles} cycles of {wave} are too much for {binding}"
    if reason:
        tenths = [math.floor(10 * each / HZ_PER_MT + 1e-6) for each in allowed]
        raise UnmetError(reason, cycles=readout.n_cycles, amplitude_mt_m=tuple(n / 10 for n in tenths))


def _on_rasters(period: float, fewest: int, n_cycles: int) -> tuple[int, float]:
    """The samples in a cycle and their dwell time, for about this period and not many more samples."""
    ticks, options = round(RASTER_S / _ADC_RASTER_S), []
    for n in range(fewest, fewest + ticks):
        if n * n_cycles % _SAMPLES_DIVISOR == 0:
            step = _ADC_RASTER_S * ticks / math.gcd(n, ticks)
            dwell = step * max(1, round(period / n / step))
            options.append((10 * abs(n * dwell / period - 1) + n / fewest, n, dwell))
    return min(options)[1:]
