"""Finds spikes in a raw readout, and replaces their samples by what the neighbouring samples predict.

An oversampled signal leaves a band of frequencies empty, and a spike does not. That needs no calibration, so
noise, ACS and imaging lines are treated alike. Every line gets a screen of some microseconds: has its highest
band a peak? The samples around a peak are then explained as white noise plus a signal of limited band, with
and without a burst of a few arbitrary samples, and the most frugal explanation wins.
"""

from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._maths.model.encoding import Complex, Encoding, Integers, Lines, Real

_MIN_OVERSAMPLING = 1.5
"""Below this the signal fills the band, and an echo's top looks like a spike."""
_PEAK = 4.5
"""Times the median magnitude around it. Noise passes it once in a million samples."""
_EVIDENCE = 15
"""The least energy that a burst must explain, in units of the noise of one sample."""
_BURST_COST, _BAND_COST = 6, 1.5
"""What each free value of an explanation costs, in the same units."""
_HEIGHT, _ECHO_HEIGHT, _FLANKS = 100, 2e4, 10
"""Powers over that of the empty band: of a spike, of one at an echo without flanks, and of such flanks."""
_SHORT = 3
_LENGTHS = (1, 2, 3, 4, 5, 6, 8, 11, 15)
_WINDOW, _CORE = 80, 19
_MOST_IN_A_LINE = 8
_USUAL_EDGE = 0.3
_EDGES = (0.0, 0.1, 0.17, 0.24, _USUAL_EDGE, 0.35, 0.4)
"""The bands that the signal may have, in cycles a sample."""
_POWERS = tuple(10.0**exponent for exponent in range(11))
"""The powers that it may have, over that of the noise."""
_STRETCH = 16
_HIGH_PASS = (np.sinc(0.3 * np.arange(-8, 9)) * np.kaiser(17, 6) * (-1.0) ** np.arange(17)).astype(
    np.complex64
)
_FILTERING = linalg.convolution_matrix(_HIGH_PASS, _STRETCH).reshape(2, _STRETCH, _STRETCH)
"""The filter as two matrices, for a stretch of samples and the next. That is four times as fast."""


class SpikeCount:
    """Removes the spikes of some readouts, and keeps count. where: words for these readouts."""

    def __init__(self, where: str = "imaging lines") -> None:
        self._where, self._count = where, 0

    def clean(self, data: Complex, encoding: Encoding | None) -> Complex:
        """A ``(coil, sample)`` readout without its spikes. encoding: None for noise."""
        data, count = remove_spikes(data, encoding)
        self._count += count
        return data

    def clean_lines(self, lines: Lines, encoding: Encoding) -> Lines:
        """The lines without their spikes. They are copied only if they have any."""
        data = lines.data
        for index, line in enumerate(lines.data):
            if (cleaned := self.clean(line, encoding)) is not line:
                data = data.copy() if data is lines.data else data
                data[index] = cleaned
        return Lines(lines.k, data)

    @property
    def warnings(self) -> tuple[Doubt, ...]:
        """One line, or none."""
        return (spike_warning(self._count, self._where),) if self._count else ()


def spike_warning(count: int, where: str) -> Doubt:
    """The words for spikes that were found in ``where``."""
    some = "1 spike was" if count == 1 else f"{count} spikes were"
    return Doubt(Code.SPIKES, f"{some} found in the {where} and left out")


def remove_spikes(data: Complex, encoding: Encoding | None) -> tuple[Complex, int]:
    """A ``(coil, sample)`` readout without its spikes, and their number. The input is never changed.

    encoding: None for noise.
    """
    if data.shape[1] < 3 * _CORE or (encoding and encoding.oversampling < _MIN_OVERSAMPLING):
        return data, 0
    level, places = _high_band(data), []
    for _ in range(_MOST_IN_A_LINE):
        at = int(level.argmax())
        around = level[max(0, at - _WINDOW // 2) : at + _WINDOW // 2]
        if not np.inf > level[at] > _PEAK * np.sort(around)[len(around) // 2] > 0:
            break
        if (mended := _mend(data, at, encoding)) is None:
            break
        data, level = mended, _high_band(mended)
        places.append(at)
    return data, sum(later - at > _CORE // 2 for at, later in pairwise([-_CORE, *sorted(places)]))


def _high_band(data: Complex) -> Real:
    """``(sample,)`` magnitudes above about 0.3 cycles a sample, in one fixed mixture of the coils."""
    n_samples = data.shape[1]
    stretches = np.zeros((n_samples // _STRETCH + 2, _STRETCH), np.complex64)
    stretches.ravel()[_STRETCH // 2 :][:n_samples] = _mixture(len(data)) @ data
    filtered = stretches[:-1] @ _FILTERING[0] + stretches[1:] @ _FILTERING[1]
    return np.asarray(np.abs(filtered.ravel()[:n_samples]))


@cache
def _mixture(n_coils: int) -> Complex:
    return np.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random(n_coils)), np.complex64)


@lru_cache(maxsize=256)
def _precision(n_samples: int, edge: float, power: float) -> Real:
    """``(sample, sample)``, the inverse covariance of unit noise plus a signal within ``edge``."""
    lags = np.subtract.outer(np.arange(n_samples), np.arange(n_samples))
    shares, vectors = np.linalg.eigh(2 * edge * np.sinc(2 * edge * lags))
    return np.asarray(vectors / (1 + power * shares.clip(0)) @ vectors.T)


def _mend(data: Complex, at: int, encoding: Encoding | None) -> Complex | None:
    """The readout without the spike near sample ``at``, or None if there is none."""
    n_samples = min(_WINDOW, data.shape[1])
    first = min(max(at - n_samples // 2, 0), data.shape[1] - n_samples)
    if not data[:, first : first + n_samples].any(axis=0).all():  # the step to zero padding is no spike
        return None
    core = min(max(at - first - _CORE // 2, 0), n_samples - _CORE)
    starts = (first, 0, data.shape[1] - n_samples)
    near, *ends = (_products(data[:, start : start + n_samples]) for start in starts)
    widest = _precision(n_samples, _EDGES[-1], _POWERS[-1])
    noise = min(np.vdot(widest, end) for end in ends) / widest.trace()
    at_echo, flanks = _near_echo(at, encoding), np.delete(near.diagonal(), slice(core, core + _CORE))
    strongest = min(near.diagonal().max(), flanks.max() * (1e3 if at_echo else 3))
    power = next((each for each in _POWERS if each * noise > strongest), _POWERS[-1])
    usual = _precision(n_samples, _USUAL_EDGE, power)
    if (
        np.vdot(usual, near) < 1.5 * noise * usual.trace()
    ):  # a quick way out for most of what the screen lets by
        return None
    burst, edge, variance = _explain(near, core, power, noise)
    has_flanks = flanks.mean() > _FLANKS * variance
    # A strong modulation can fill the band, and its echo then passes for a burst. So at the echo the band
    # must be seen to be empty, or the burst very short. `diagnosis` finds what is left in by this.
    is_clear = edge < _EDGES[-1] and (len(burst) <= _SHORT or (has_flanks and edge <= _USUAL_EDGE))
    if not len(burst) or (at_echo and not (is_clear and variance < (2 + 2 / len(data)) * noise)):
        return None

    def surprise(precision: Real) -> float:
        """The negative log likelihood of the samples that are kept."""
        rows, block = precision[burst], precision[np.ix_(burst, burst)]
        left = np.vdot(precision, near) - np.trace(np.linalg.solve(block, rows @ near @ rows.T))
        return float(left / variance + np.linalg.slogdet(block)[1] - np.linalg.slogdet(precision)[1])

    precision = min((_precision(n_samples, edge, power) for power in _POWERS), key=surprise)
    mended = data.copy()
    window = mended[:, first : first + n_samples]
    spike = window @ np.linalg.solve(precision[np.ix_(burst, burst)], precision[burst]).T
    window[:, burst] -= spike
    if (
        np.linalg.norm(window[:, burst]) ** 2 > 2 * near.diagonal()[burst].sum()
    ):  # no repair, but a wild guess
        return None
    height = min(np.linalg.norm(spike, axis=0).max() ** 2, near.diagonal().max()) / variance
    is_lone_echo = not has_flanks and _near_echo(
        at, encoding, 0.5
    )  # a smooth object's is narrow along kx too
    return mended if height > (_ECHO_HEIGHT if is_lone_echo else _HEIGHT) else None


def _near_echo(at: int, encoding: Encoding | None, share: float = 1) -> bool:
    if encoding is None:
        return False
    return abs(at - encoding.center_sample) < share * max(encoding.n_samples / 8, 12 * encoding.oversampling)


def _products(data: Complex) -> Real:
    """``(sample, sample)``, summed over the coils."""
    parts = np.concatenate([data.real, data.imag], dtype=float)
    return np.asarray(parts.T @ parts)


@lru_cache(maxsize=16)
def _hypotheses(n_samples: int, core: int, power: float) -> tuple[Real, list[Integers], Real]:
    """Each band's precision, every burst, and ``(band, burst, core, core)`` inverses of their blocks."""
    precisions = np.array([_precision(n_samples, edge, power) for edge in _EDGES])
    runs = [sliding_window_view(np.arange(_CORE), length) for length in _LENGTHS]
    bursts = [np.zeros(0, int), *(core + each for some in runs for each in some)]
    weights, first = np.zeros((len(_EDGES), len(bursts), _CORE, _CORE)), 1
    for some in runs:
        rows, columns, which = some[:, :, None], some[:, None, :], np.arange(len(some))[:, None, None]
        weights[:, first + which, rows, columns] = np.linalg.inv(precisions[:, core + rows, core + columns])
        first += len(some)
    return precisions, bursts, weights


def _explain(products: Real, core: int, power: float, least: float) -> tuple[Integers, float, float]:
    """The burst's samples, if any, the band's edge, and the noise that is left, ``least`` or more."""
    precisions, bursts, weights = _hypotheses(len(products), core, power)
    rows = precisions[:, core : core + _CORE]
    explained = np.einsum("ebij,eij->eb", weights, rows @ products @ rows.swapaxes(1, 2))
    total = np.tensordot(precisions, products, 2)[:, None]
    left = np.maximum(total - explained, 1e-14 * total)
    n_empty, lengths = precisions.trace(axis1=1, axis2=2)[:, None], np.array([len(each) for each in bursts])
    variance = max(least, float(np.where(n_empty - lengths > 7, left / (n_empty - lengths), np.inf).min()))
    costs = left / variance - _BAND_COST * n_empty + _BURST_COST * lengths + _EVIDENCE * (lengths > 0)
    band, burst = np.unravel_index(costs.argmin(), costs.shape)
    return bursts[burst], _EDGES[band], variance
