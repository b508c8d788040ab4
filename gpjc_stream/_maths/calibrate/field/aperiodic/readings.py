"""What single samples of the modulated block say about the strength of each map, anywhere in the readout."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.calibrate.blocks import along_lines
from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.field.misfit import energies, fraction
from gpjc_stream._maths.calibrate.field.normal_equations import predictable, weigh
from gpjc_stream._maths.calibrate.field.prediction import Template, make_template, single_samples
from gpjc_stream._maths.model.encoding import Complex, Integers, Real, phasor

_BAND = 20  # kx that one template serves
_KEPT_BANDS = 6


@dataclass(frozen=True, eq=False)
class Readings:
    """For each sample, ``hessian @ step = gradient`` for a step in the waveforms.

    energy, overlap: of the prediction with itself and with the data, in units of the noise variance.
    n_lines: how many lines count. excess, signal, of_noise: as `energies` gives them.
    """

    hessian: Real
    gradient: Real
    energy: Real
    overlap: Real
    n_lines: Real
    excess: Real
    signal: Real
    of_noise: Real

    @property
    def residual(self) -> float:
        """What is left beyond the noise, as a fraction of the signal."""
        return float(fraction(self.excess.sum(), self.signal.sum()))

    def steps(self, per: int = 1) -> tuple[Real, Real]:
        """The ``(waveform, run)`` steps and their variances, for runs of ``per`` samples that share one."""
        starts = np.arange(0, len(self.hessian), per)
        hessian, gradient = (np.add.reduceat(part, starts) for part in (self.hessian, self.gradient))
        inverse = np.linalg.inv(hessian + 0.1 * np.eye(hessian.shape[1]))
        return (inverse @ gradient[..., None])[..., 0].T, inverse.diagonal(0, 1, 2).T


class Reader:
    """Compares the blocks under a phase that is a mixture of ``(map, polynomial)`` maps.

    centre: a template for the centre of k-space. drift: as in `PeriodicModel`.
    """

    def __init__(self, centre: Template, basis: Basis, maps: Real, drift: Real | None = None) -> None:
        self._centre, self._basis, self._maps, self._drift = centre, basis, maps, drift
        self.blocks = centre.blocks
        self._bands: dict[int, tuple[Template, Real, Complex]] = {}

    def read(self, times: Integers, waveforms: Real) -> Readings:
        """The readings at rising ``times``, around the ``(map, time)`` waveforms."""
        bands = np.round(self.blocks.encoding.kx(times.astype(float)) / _BAND).astype(int)
        parts = [self._read(at, times[bands == at], waveforms[:, bands == at]) for at in np.unique(bands)]
        return Readings(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def _band(self, index: int) -> tuple[Template, Real, Complex]:
        """A template, the ``(z, y, x, map)`` maps with x as the last, and its images times 1 and each map."""
        if index not in self._bands:
            template = make_template(self.blocks, _BAND / 2, index * _BAND, self._centre.extent)
            if self._drift is not None:
                template = template.displaced(self._basis, self._drift)
            maps = self._basis.evaluate(self._maps, template.axes)
            moments = np.concatenate([template.images, *(template.images * maps[:, :, :, None])], axis=2)
            x = np.broadcast_to(np.float32(2 * np.pi) * template.axes[2].astype(np.float32), maps.shape[1:])
            self._bands = dict(list(self._bands.items())[-_KEPT_BANDS:])
            self._bands[index] = template, np.stack([*maps, x], -1), moments
        return self._bands[index]

    def _read(self, band: int, times: Integers, waveforms: Real) -> tuple[Real, ...]:
        template, maps, moments = self._band(band)
        samples, n_coils = single_samples(template, times), template.images.shape[2]
        rows = np.vstack([waveforms, samples.kx.T - template.middle]).astype(np.float32)
        modulation = phasor(maps.reshape(-1, len(rows)) @ -rows).reshape(*maps.shape[:3], -1)
        lines = along_lines(moments @ modulation, template.along_z, template.along_y)
        columns = lines.reshape(*lines.shape[:2], -1, n_coils, len(times)).transpose(4, 2, 0, 1, 3)[..., None]
        prediction = columns[:, 0] * samples.valid
        trusted = samples.valid & predictable(self._centre, self._basis, waveforms.T @ self._maps, 1.5, 2)
        comparison = weigh(template, samples, prediction, trusted)
        root = np.sqrt(2 * comparison.weights).astype(np.float32)
        # The derivatives all carry a factor of -i, which the residual takes instead.
        flat = np.empty(columns.shape, np.complex64)
        flat[:, 0] = 1j * root * comparison.residual
        flat[:, 1:] = columns[:, 1:] * (root * np.float32(comparison.gain))[:, None]
        real = flat.reshape(*flat.shape[:2], -1).view(np.float32)
        products = (real @ real.swapaxes(1, 2)).astype(float)
        excess, signal, of_noise = energies(template, samples, prediction, trusted)
        weighted = comparison.weights * prediction.conj()
        sums = (weighted * prediction, weighted * samples.data, trusted)
        energy, overlap, n_lines = (part.real.reshape(len(times), -1).sum(1) for part in sums)
        misfit = excess, signal, np.full(len(times), of_noise)
        return products[:, 1:, 1:], products[:, 1:, 0], energy, overlap, n_lines, *misfit
