"""A first guess of the field and its period, from the frequency that each part of the object sends.

Summed over many lines, the signals of different voxels do not interfere. The coils' covariance is then
``sum of w(r) s(r) s(r)^H``, for some brightness ``w``, and their covariance with their own derivative in time
is the same sum weighted by each voxel's frequency. That is linear in the field, however strong it is, and
holds for any sampling and contrast.
"""

import numpy as np
from scipy import fft, ndimage

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.calibrate.imaging.central_lattice import CentralLattice
from gpjc_stream._maths.model.encoding import Complex, Real

_MOST_LINES = 96
_DEGREE = 5
_FINER = 32  # points of the spectrum for each cycle in the readout
_FEWEST_CYCLES = 2.7
_STANDS_OUT = 2  # times the spectrum around it


class Frequencies:
    """The moments of a central lattice at each sample, reduced to what low polynomials can explain."""

    def __init__(self, central: CentralLattice) -> None:
        self._encoding, self._basis = central.encoding, central.basis
        data = central.data[np.argsort(np.hypot(*central.k.T), kind="stable")[:_MOST_LINES]]
        _, n_coils, n_samples = data.shape
        rate = fft.ifft(fft.fft(data) * (-2 * np.pi * fft.fftfreq(n_samples)).astype(np.float32))
        # Every sample that stands above the noise counts alike.
        level = ndimage.uniform_filter1d(power(data).sum(1), max(1, round(central.encoding.oversampling)))
        taper = np.minimum(np.hanning(n_samples + 2)[1:-1] * 20, 1)
        weights = (taper / (level.clip(0) + 4 * n_coils)).astype(np.float32)
        weighted = np.ascontiguousarray((data.conj() * weights[:, None]).transpose(2, 0, 1))
        still, turning = (np.ascontiguousarray(each.transpose(2, 1, 0)) @ weighted for each in (data, rate))
        covariance = still.sum(0, dtype=complex)
        # One mixing of the coils stands for the readout gradient, whichever part of the object is bright.
        steady = turning.sum(0) @ np.linalg.pinv(covariance, 1e-6, hermitian=True)
        turning -= steady.astype(np.complex64) @ still

        values, vectors = np.linalg.eigh(covariance)
        white = (vectors / np.sqrt(values + 1e-3 * values[-1])).conj().T
        design = _design(central, white, white @ covariance @ white.conj().T, float(weights.sum()))
        directions, self._design = np.linalg.qr(design.reshape(len(design), -1).view(float).T)
        # The whitening moves from the many moments to the few directions.
        directions = np.ascontiguousarray(directions.T).view(complex).reshape(-1, n_coils, n_coils)
        directions = (white.conj().T @ directions @ white).reshape(len(directions), -1)
        directions = directions[: n_coils**2].conj().astype(np.complex64)
        self._moments = (directions @ turning.reshape(n_samples, -1).T).real
        self._design = self._design[: n_coils**2]
        self._spectrum = power(fft.rfft(self._moments[:10], _FINER * n_samples)).sum(0)
        coarse = ndimage.median_filter(self._spectrum[::_FINER], 15, mode="mirror")
        self._floor = np.repeat(coarse, _FINER)[: len(self._spectrum)] + 1e-4 * self._spectrum.max() + 1e-30

    def periods(self, shortest: float) -> list[float]:
        """Periods at which the frequencies swing, likeliest first."""
        n = _FINER * self._encoding.n_samples
        excess = self._spectrum - _STANDS_OUT * self._floor
        peaks = np.flatnonzero(
            (excess > 0) & (self._spectrum == ndimage.maximum_filter1d(self._spectrum, 4 * _FINER))
        )
        peaks = peaks[(peaks >= _FEWEST_CYCLES * _FINER) & (peaks <= n / shortest)]
        if not len(peaks):
            return []
        # The object's own structure makes slow swings.
        cycles = peaks / _FINER
        heights = excess[peaks] * np.minimum(cycles, 10) ** 3
        highest, *others = cycles[np.argsort(-heights)[:2]].tolist()
        # The strongest swing may be a harmonic of the period.
        counts = [highest / h for h in range(1, 7) if highest / h >= _FEWEST_CYCLES]
        held = [heights[np.abs(cycles - count * np.round(cycles / count)) < 0.4].sum() for count in counts]
        first = next(count for count, share in zip(counts, held, strict=True) if share >= 0.95 * max(held))
        return [self._encoding.n_samples / count for count in dict.fromkeys([first, highest, *others])]

    def weights(self, period: float, n_harmonics: int, degree: int) -> Real:
        """``(harmonic, 2, polynomial)`` of the phase, with time counted from the echo."""
        encoding, count = self._encoding, self._basis.count(min(degree, _DEGREE))
        speeds = 2 * np.pi / period * np.arange(1, n_harmonics + 1)
        turns = np.exp(1j * np.outer(np.arange(encoding.n_samples) - encoding.center_sample, speeds))
        swings = 2 * self._moments @ turns
        at = np.round(speeds / (2 * np.pi) * _FINER * encoding.n_samples).astype(int)
        clear = self._spectrum[at] / self._floor[at]
        out = np.zeros((n_harmonics, 2, len(self._basis.orders)))
        design = self._design[:, :count]
        for h in np.flatnonzero((clear > 2 * _STANDS_OUT) | (clear == clear.max())):
            noise = 2 * self._floor[at[h]] / min(10, len(swings))
            size = np.linalg.norm(swings[:, h]) / np.linalg.norm(design[:, 0])
            prior = (size * 0.5 ** (self._basis.degrees[:count] - 2.0)) ** -2
            frequency = np.linalg.solve(design.T @ design + np.diag(noise * prior), design.T @ swings[:, h])
            out[h, :, :count] = np.array([-frequency.imag, frequency.real]) / speeds[h]
        return out


def _design(central: CentralLattice, white: Complex, covariance: Complex, noise: float) -> Complex:
    """``(polynomial, coil, coil)``: what a frequency of each shape adds to the whitened moments."""
    axes, where = central.probe
    coils = white @ central.coils.at(axes)[:, where[0], where[1], where[2]]
    floor = noise * white @ white.conj().T
    brightness = np.full(coils.shape[1], covariance.trace().real / power(coils).sum())
    for _ in range(20):  # multiplicative steps towards the likeliest brightness
        seen = np.linalg.inv((coils * brightness) @ coils.conj().T + floor) @ coils
        found, expected = ((seen.conj() * each).sum(0).real for each in (covariance @ seen, coils))
        brightness *= (found / expected.clip(1e-30)).clip(0) ** 0.7
    polynomials = central.polynomials(axes, where, central.basis.count(_DEGREE))
    return np.stack([(coils * (brightness * each)) @ coils.conj().T for each in polynomials.T])
