"""The one whitener of a scan, which also fixes its intensity scale."""

from __future__ import annotations

import math

from gpjc_stream._chain.context import Context
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.noise import noise_covariance, whitener_for, whitener_from_acs
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines
from gpjc_stream._scan.lines.readouts import NoiseReadout, is_blank
from gpjc_stream._scan.stores.noise_store import find_noise, store_noise

_MIN_SAMPLES_PER_COIL = 2
_AMPLE_SAMPLES = 200_000


class Whitening:
    """Gathers noise readouts until the whitener is first needed. n_readouts: how many came."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._readouts: list[Complex] = []
        self._n_samples = self.n_readouts = 0
        self._dwell_us = 0.0
        self._whitener: Complex | None = None

    def add(self, noise: NoiseReadout) -> None:
        """Take in a noise readout, of any length and dwell time."""
        self.n_readouts += 1
        if self._whitener is not None or self._n_samples >= _AMPLE_SAMPLES or is_blank(noise.data):
            return
        if not self._readouts:
            self._dwell_us = noise.dwell_us
        self._readouts.append(noise.data * math.sqrt(_ratio(noise.dwell_us, self._dwell_us)))
        self._n_samples += noise.data.shape[1]

    def whitener(self, standard: Lines, encoding: Encoding, dwell_us: float) -> Complex:
        """From the scan's noise readouts, else a stored noise scan, else the first standard ACS."""
        if self._whitener is None:
            with self._context.stage("noise"):
                self._whitener = self._estimate(standard, encoding, dwell_us)
            self._readouts.clear()
        return self._whitener

    def store(self) -> None:
        """Keep the noise of a scan that has nothing else."""
        if self._context.noise_folder() is None:
            raise GpjcError("the scan has only noise readouts, and only a server keeps those for later scans")
        if (covariance := self._covariance()) is None:
            raise GpjcError("the scan has only noise readouts, and they are all zero or too short")
        store_noise(self._context, covariance, self._dwell_us)

    def _covariance(self) -> Complex | None:
        if not self._readouts or self._n_samples < _MIN_SAMPLES_PER_COIL * len(self._readouts[0]):
            return None
        return noise_covariance(self._readouts)

    def _estimate(self, standard: Lines, encoding: Encoding, dwell_us: float) -> Complex:
        covariance, measured_us = self._covariance(), self._dwell_us
        if covariance is None:
            if self.n_readouts:
                self._context._doubt(
                    Doubt(Code.NOISE, "the noise readouts are all zero or too short, and are not used")
                )
            if not (stored := find_noise(self._context, standard.data.shape[1])):
                return whitener_from_acs(standard, encoding)
            covariance, measured_us = stored.covariance, stored.dwell_us
        whitener, warnings = whitener_for(covariance * _ratio(measured_us, dwell_us), standard, encoding)
        for warning in warnings:
            self._context._doubt(warning)
        return whitener


def _ratio(measured_us: float, wanted_us: float) -> float:
    """Noise variance is inverse to the dwell time. A time that was never filled in says nothing."""
    known = 0 < measured_us < math.inf and 0 < wanted_us < math.inf
    return measured_us / wanted_us if known else 1.0
