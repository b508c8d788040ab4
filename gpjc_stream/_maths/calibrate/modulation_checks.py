"""Signs that lines are modulated, which need no fit.

A fit cannot tell the two blocks apart: minus the field turns the modulated one into the standard one.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.blocks import central_lines, check_lines, power, principal_coils
from gpjc_stream._maths.calibrate.field.prediction import Blocks
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real

_WIDEST = 3.0
_NEGLIGIBLE = 2e-4
"""The share of the signal's energy that may lie outside the model."""
_STRONG = 20
"""Samples with this many times the noise's energy are compared. Noise alone then differs by a tenth."""


def lines_agree(standard: Lines, imaging: Lines, whitener: Complex) -> bool:
    """Whether imaging lines repeat the standard ACS where both have signal, so that neither is modulated.

    Each sample counts alike, because a modulation may pass through zero at the top of the echo.
    """
    rows = {(z, y): row for row, (z, y) in enumerate(standard.k.tolist())}
    pairs = [(rows[z, y], row) for row, (z, y) in enumerate(imaging.k.tolist()) if (z, y) in rows]
    if not pairs:
        return False
    ours, theirs = (
        np.moveaxis(whitener.astype(complex) @ lines.data[list(chosen)], 1, -1)
        for lines, chosen in zip((standard, imaging), zip(*pairs, strict=True), strict=True)
    )
    energy = np.square(np.abs(ours)).sum(axis=-1)
    strong = energy > max(_STRONG * len(whitener), 1e-4 * energy.max())
    ours, theirs = ours[strong], theirs[strong]
    if len(ours) < 16 or not theirs.any():
        return False
    scale = np.vdot(theirs, ours) / np.vdot(theirs, theirs)
    return bool(
        np.mean(np.square(np.abs(scale * theirs - ours)).sum(axis=-1) / energy[strong])
        < thresholds.LINES_AGREE
    )


def readout_extent(standard: Lines, whitener: Complex, encoding: Encoding) -> float:
    """How many fields of view along x hold the object: 1, unless it reaches into the oversampled margin."""
    central = whitener.astype(complex) @ central_lines(standard, 9)
    profile = power(fft.fft(central * np.hanning(encoding.n_samples + 2)[1:-1])).sum((0, 1))
    widths = 2 * np.abs(fft.fftfreq(encoding.n_samples)) * encoding.oversampling
    noise_peaks = 1.3 + 8 / np.sqrt(len(central) * len(whitener))
    signal = np.maximum(profile - noise_peaks * np.quantile(profile, 0.2), 0)
    edge = 4 / encoding.matrix[2]  # an object that fills the field of view rings a little beyond it
    widest = min(_WIDEST, encoding.oversampling)
    for width in np.arange(1, widest, 0.125).tolist():
        if signal[widths > width + edge].sum() <= _NEGLIGIBLE * signal.sum():
            return float(width)
    return float(widest)


def widen(encoding: Encoding, width: float) -> Encoding:
    """The same readout, seen as covering ``width`` times the field of view along x."""
    n_z, n_y, n_x = encoding.matrix
    n_wide = min(round(n_x * width), int(n_x * encoding.oversampling))
    oversampling = max(1, encoding.oversampling * (n_x / n_wide))
    return replace(encoding, matrix=(n_z, n_y, n_wide), oversampling=oversampling)


def is_sampled_for_modulation(encoding: Encoding) -> bool:
    """Whether the readout is oversampled beyond the factor of 2 that any plain scan has."""
    return encoding.oversampling > thresholds.PLAIN_OVERSAMPLING


def may_be_modulated(lines: Lines, whitener: Complex, encoding: Encoding, plain: Lines | None = None) -> bool:
    """Whether lines that would otherwise pass for unmodulated are in doubt. plain: a standard ACS.

    A wave of few cycles puts only a trace beyond the field of view. That is enough on a readout that
    was oversampled to catch it.
    """
    if looks_modulated(lines, whitener, encoding, plain):
        return True
    return is_sampled_for_modulation(encoding) and readout_extent(lines, whitener, encoding) > 1


def looks_modulated(lines: Lines, whitener: Complex, encoding: Encoding, plain: Lines | None = None) -> bool:
    """Whether part of the lines' signal lies in side bands beyond the readout's field of view.

    An object longer than the field of view also has signal there. It is told from side bands by
    ``plain``, lines of the same object without modulation, or else by not swinging periodically.
    """
    check_lines(lines, whitener.shape[1], encoding, "scan")
    mixing = principal_coils(lines, whitener, encoding)[0][:8] @ whitener
    data, noise = _levelled(lines, mixing, encoding)
    outside = _share_outside(data, noise, encoding)
    if outside < thresholds.SIDE_BANDS:
        return False
    if plain is not None:
        own = _share_outside(*_levelled(plain, mixing, encoding), encoding)
        return outside > 1.3 * own + thresholds.SIDE_BANDS
    n_samples = data.shape[-1]
    beats = _beats(data, noise)
    prominence = beats / (ndimage.median_filter(beats, 25, mode="mirror") + 1e-3 * beats.max() + 1e-20)
    # The object's two ends beat too, but faster than any usual modulation.
    plausible = slice(4, int(0.8 * n_samples / encoding.oversampling))
    return bool((prominence * (beats > 0.1 * beats.max()))[plausible].max(initial=0) > thresholds.BEAT)


def _levelled(lines: Lines, mixing: Complex, encoding: Encoding) -> tuple[Complex, Real]:
    """The central lines with equal power all along the readout, and their noise variance there."""
    data = mixing.astype(np.complex64) @ central_lines(lines, 48)
    scale = float(np.abs(data).max()) or 1.0
    data = (data / scale).astype(np.complex64)
    noise = noise_variance(lines, mixing) / scale**2
    level = ndimage.uniform_filter1d(power(data).mean((0, 1)), max(1, round(2 * encoding.oversampling)))
    level = level.clip(0) + 3 * noise + 1e-7
    return data / np.sqrt(level), noise / level


def _share_outside(data: Complex, noise: Real, encoding: Encoding) -> float:
    n_samples = data.shape[-1]
    window = np.hanning(n_samples + 2)[1:-1].astype(np.float32)
    floor = noise @ window**2
    spectrum = power(fft.fft(data * window)).mean((0, 1)) - floor
    outside = np.abs(np.fft.fftfreq(n_samples)) > 0.5 / encoding.oversampling + 4 / n_samples
    return float(
        (spectrum[outside].sum() - 0.05 * floor * outside.sum()) / max(spectrum.clip(0).sum(), 1e-20)
    )


def _beats(data: Complex, noise: Real) -> Real:
    """The spectrum, at twice the resolution, of how the coils' mean frequencies vary along the readout.

    Each coil sees one side of the object, whose frequency a field swings.
    """
    by_sample = np.ascontiguousarray(data.transpose(2, 1, 0))
    turning = by_sample[1:] @ by_sample[:-1].conj().swapaxes(1, 2)
    turning = (turning - turning.conj().swapaxes(1, 2)).reshape(len(turning), -1).T
    weight = (1 - 4 * noise[1:]).clip(0) * np.hanning(len(noise) - 1) ** 0.5
    turning -= (turning @ weight / max(weight.sum(), 1e-20))[:, None]
    return np.asarray(power(fft.fft(turning * weight, 2 * len(noise))).sum(0)[: len(noise)])


def ghosting(blocks: Blocks) -> float:
    """How much more the modulated block's image fills the empty background than the standard block's does.

    Any modulation makes ghosts along x, so a clearly negative value means that the blocks are swapped.
    """
    pair = (blocks.standard, blocks.modulated)
    kz, ky = np.intersect1d(pair[0].kz, pair[1].kz), np.intersect1d(pair[0].ky, pair[1].ky)
    kz, ky = (k[np.abs(k) <= (4 if blocks.is_volume else 16)] for k in (kz, ky))
    where = [np.ix_(kz - block.kz[0], ky - block.ky[0]) for block in pair]
    if not len(kz) * len(ky) or not blocks.modulated.acquired[where[1]].all():
        return 0.0
    z, y, x = np.ix_(
        *(np.hanning(n + 2)[1:-1].astype(np.float32) for n in (len(kz), len(ky), blocks.encoding.n_samples))
    )
    window = (z * y * x)[:, :, None] / np.linalg.norm(z * y * x)
    images = [
        power(fft.fftn(block.data[at] * window, axes=(0, 1, 3))).mean(2)
        for block, at in zip(pair, where, strict=True)
    ]
    standard, modulated = (
        image - noise for image, noise in zip(images, (1, blocks.modulated_noise), strict=True)
    )
    floor = 5 * max(1, blocks.modulated_noise) + 1e-4 * standard.mean() * blocks.encoding.oversampling
    # Ghosts move signal along x only, so each row is compared at equal energy.
    totals = [image.sum(-1, keepdims=True).clip(1e-9) for image in (standard, modulated)]
    common = np.minimum(*totals)
    areas = [
        np.log1p((image * common / total).clip(0) / floor).sum()
        for image, total in zip((standard, modulated), totals, strict=True)
    ]
    return float(np.log((areas[1] + 1e-9) / (areas[0] + 1e-9)))
