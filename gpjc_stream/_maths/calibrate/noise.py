"""Noise statistics, from a noise scan or from the empty part of a readout's spectrum."""

import math
from collections.abc import Iterable

import numpy as np
import scipy.fft

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.blocks import check_lines, power
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines
from gpjc_stream._maths.thresholds import NOISE_OFF_SCALE

_PASSBAND = 0.38  # cycles per sample; receivers roll off beyond it
_SEEN = 1e-3  # of the outer lines' power: below it, what looks like noise may be their leakage
_DEAD = 1e-8  # a channel with this fraction of the typical variance is disconnected
_DUPLICATE = 1e-5  # a mixture of channels with this fraction of their variance is only rounding


def noise_covariance(readouts: Iterable[Complex]) -> Complex:
    """The ``(coil, coil)`` covariance per sample of ``(coil, sample)`` noise readouts."""
    total: Complex | None = None
    count = 0
    for readout in readouts:
        if total is not None and len(readout) != len(total):
            raise GpjcError(f"the noise scan changes from {len(total)} to {len(readout)} channels")
        if not np.isfinite(readout).all():
            raise GpjcError("the noise scan holds samples that are NaN or infinite")
        wide = readout.astype(complex)
        total = wide @ wide.conj().T + (0 if total is None else total)
        count += readout.shape[1]
    if total is None or not count:
        raise GpjcError("the noise scan has no samples")
    return _shrunk(total / count, count)


def _shrunk(covariance: Complex, count: int) -> Complex:
    """Damp correlations that ``count`` samples cannot establish: inverting them would amplify noise."""
    if count >= 20 * len(covariance):
        return covariance
    variances = covariance.diagonal().real
    diagonal = np.diag(variances)
    scale = np.sqrt(np.outer(variances, variances))
    observed = power((covariance - diagonal)[scale > 0] / scale[scale > 0]).sum()
    by_chance = len(covariance) * (len(covariance) - 1) / count
    share = by_chance / observed if observed > by_chance else 1.0
    return np.asarray((1 - share) * covariance + share * diagonal)


def whitener_from_covariance(covariance: Complex) -> Complex:
    """The ``(coil, coil)`` matrix that gives noise of this covariance unit variance and no correlation.

    Dead and duplicated channels get no weight. A covariance of zeros gives the identity.
    """
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1] or not covariance.size:
        raise GpjcError(f"the noise covariance must be square, not of shape {covariance.shape}")
    if not np.isfinite(covariance).all():
        raise GpjcError("the noise covariance holds values that are NaN or infinite")
    variances = covariance.diagonal().real.astype(float)
    if variances.max() <= 0:
        return np.eye(len(covariance), dtype=np.complex64)
    alive = variances > _DEAD * np.median(variances[variances > 0])
    gains = alive / np.sqrt(np.where(alive, variances, 1))
    values, vectors = np.linalg.eigh(covariance.astype(complex) * np.outer(gains, gains))
    vectors, values = vectors[:, values > _DUPLICATE], values[values > _DUPLICATE]
    return np.asarray((vectors / np.sqrt(values)) @ vectors.conj().T * gains, np.complex64)


def whitener_for(
    covariance: Complex, standard: Lines, encoding: Encoding
) -> tuple[Complex, tuple[Doubt, ...]]:
    """The whitener of a noise scan, and a warning if it had to be brought to the ACS's noise level."""
    check_lines(standard, len(covariance), encoding, "standard ACS")
    whitener = whitener_from_covariance(covariance)
    variance = noise_variance(standard, whitener)
    outermost = standard.data[np.argsort(np.hypot(*standard.k.T))[-8:]]
    signal = power(whitener.astype(complex) @ outermost).mean()
    has_room = encoding.oversampling > 1.5 or len(whitener) >= 4
    if not (has_room and variance > _SEEN * signal) or 1 / NOISE_OFF_SCALE < variance < NOISE_OFF_SCALE:
        return whitener, ()
    factor = math.sqrt(variance)
    how = f"{factor:.3g} times weaker" if factor > 1 else f"{1 / factor:.3g} times stronger"
    doubt = Doubt(Code.NOISE, f"the noise scan is {how} than the noise in the ACS, whose level is used")
    return whitener / np.float32(factor), (doubt,)


def whitener_from_acs(standard: Lines, encoding: Encoding) -> Complex:
    """A ``(coil, coil)`` whitener for a scan that has no noise readouts."""
    check_lines(standard, standard.data.shape[1], encoding, "standard ACS")
    return whitener_from_covariance(covariance_from_lines(standard))


def noise_variance(lines: Lines, mixing: Complex) -> float:
    """The noise variance per sample and channel that the lines show after ``(new, coil)`` mixing.

    Measuring it keeps calibration right when the noise scan has another scale, or is all zeros.
    """
    wide = mixing.astype(complex)
    covariance = covariance_from_lines(lines, n_samples=4000)
    return float(np.median(((wide @ covariance) * wide.conj()).real.sum(1)))


def covariance_from_lines(lines: Lines, n_samples: int = 100_000) -> Complex:
    """The ``(coil, coil)`` noise covariance, from about ``n_samples`` samples of the outermost lines.

    Noise is what has the same power early, midway and late in the readout, at frequencies beyond the
    object. Where there are no such frequencies, only a level common to all channels is estimated.
    """
    _, n_coils, length = lines.data.shape
    outermost = np.argsort(-np.hypot(*lines.k.T), kind="stable")
    data = lines.data[outermost[: max(8, n_samples // length)]]
    scale = float(np.abs(data).max())
    if scale == 0:
        return np.zeros((n_coils, n_coils), complex)
    data = data / np.float32(scale)
    width = max(1, length // 2)
    window = np.blackman(width + 2)[1:-1].astype(np.float32)
    window /= np.linalg.norm(window)
    starts = (0, (length - width) // 2, length - width)
    spectra = scipy.fft.fft(np.stack([data[..., at : at + width] * window for at in starts]))
    spectra = spectra[..., np.abs(np.fft.fftfreq(width)) <= _PASSBAND]
    levels = power(spectra).mean((1, 2))
    chance = 1.25 + 4 / np.sqrt(len(data) * min(n_coils, 4))
    quiet = levels.max(0) <= chance * np.quantile(levels.mean(0), 0.05)
    quiet &= levels.max(0) <= chance * levels.min(0)
    if quiet.sum() >= max(2, width // 40):
        samples = np.moveaxis(spectra[..., quiet], 2, 0).reshape(n_coils, -1)
        count = samples.shape[1]
        return _shrunk((samples @ samples.conj().T).astype(complex) * scale**2 / count, count // 3)
    # At one place in the object the signal fills few mixtures of the coils, and noise fills them all.
    cells = np.moveaxis(spectra[[0, 2]], 3, 1)
    values = np.linalg.svd(cells, compute_uv=False) ** 2 / max(cells.shape[2:])
    level = float(np.quantile(np.median(values, axis=-1), 0.25))
    return np.asarray(np.eye(n_coils) * max(level, 1e-8 * float(power(data).mean())) * scale**2, complex)
