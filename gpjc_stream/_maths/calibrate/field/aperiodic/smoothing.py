"""Smooth and continue a noisy waveform: a Gaussian process whose carriers are learned from the waveform."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from gpjc_stream._maths.model.encoding import Integers, Real

_COHERENCE = 12  # cycles over which a carrier keeps its amplitude and frequency
_CARRIERS_PER_CYCLE = 12
_FLOOR = 1e-7  # of the strongest carrier's power, from which any other can grow again


class Smoother:
    """Models each waveform as a sum of carriers whose amplitudes and frequencies vary slowly.

    powers: ``(waveform, carrier)``. Each call raises their likelihood, so they follow a chirp.
    """

    def __init__(self, n_waveforms: int, period: float, spacing: int, longest: int) -> None:
        """Times will be about ``spacing`` samples apart, and at most ``longest``."""
        lags = np.arange(longest + 1)
        frequencies = np.arange(0, 0.4 / spacing, 1 / (_CARRIERS_PER_CYCLE * period))
        decay = np.sqrt(3) * lags / (_COHERENCE * period)
        self._covariances = np.cos(2 * np.pi * frequencies[:, None] * lags) * (1 + decay) * np.exp(-decay)
        self.powers = np.tile(1 / (1 + (frequencies * period) ** 6), (n_waveforms, 1))

    def __call__(self, times: Integers, values: Real, variances: Real, wanted: Integers, steps: int) -> Real:
        """``(waveform, wanted)`` from ``(waveform, time)`` values, after ``steps`` of learning."""
        lags, n_lags = np.abs(times[:, None] - times), self._covariances.shape[1]
        out = np.empty((len(values), len(wanted)))
        for index, powers in enumerate(self.powers):
            for remaining in range(steps, -1, -1):
                covariance = powers @ self._covariances
                matrix = covariance[lags] + np.diag(variances[index] + 1e-9 * covariance[0])
                root = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
                inverse = root.T @ root
                dual = inverse @ values[index]
                if remaining:
                    seen, expected = (
                        self._covariances @ np.bincount(lags.ravel(), part.ravel(), n_lags)
                        for part in (np.outer(dual, dual), inverse)
                    )
                    powers *= np.clip(seen / expected, 0.05, 20)
                    powers += _FLOOR * powers.max() + 1e-10
            out[index] = covariance[np.abs(wanted[:, None] - times)] @ dual
        return out
