"""The one whitener of a scan, which also fixes its intensity scale."""

import math
from collections import Counter, defaultdict

from gpjc_stream._chain.context import Context
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log
from gpjc_stream._maths.calibrate.noise import noise_covariance, whitener_for, whitener_from_acs
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines
from gpjc_stream._scan.lines.readouts import NoiseReadout, is_blank
from gpjc_stream._scan.stores.noise_store import find_noise, store_noise

_MIN_SAMPLES_PER_COIL = 2
_AMPLE_SAMPLES = 200_000
_LATE = (
    "the noise readouts came after the calibration and are not used, which changes the image's shading and "
    "scale; send them first, or give the saved scan to gpjc recon"
)


class Whitening:
    """Gathers noise readouts until the whitener is first needed. n_readouts: how many came."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._readouts: defaultdict[int, list[Complex]] = defaultdict(list)  # by their number of channels
        self._n_samples: Counter[int] = Counter()
        self.n_readouts, self._dwell_us = 0, 0.0
        self._whitener: Complex | None = None

    def add(self, noise: NoiseReadout) -> None:
        """Take in a noise readout, of any length, dwell time and channels."""
        self.n_readouts += 1
        n_coils, n_samples = noise.data.shape
        if self._n_samples[n_coils] >= _AMPLE_SAMPLES or is_blank(noise.data):
            return
        if self._whitener is not None:
            if n_coils == self._whitener.shape[1] and not self._has_enough(n_coils):
                self._context._doubt(Doubt(Code.NOISE, _LATE))
            return
        if not self._readouts:
            self._dwell_us = noise.dwell_us
        self._readouts[n_coils].append(noise.data * math.sqrt(_ratio(noise.dwell_us, self._dwell_us)))
        self._n_samples[n_coils] += n_samples

    def whitener(self, standard: Lines, encoding: Encoding, dwell_us: float) -> Complex:
        """From the scan's noise readouts, else a stored noise scan, else the first standard ACS."""
        if self._whitener is None:
            with self._context.stage("noise"):
                self._whitener = self._estimate(standard, encoding, dwell_us)
            self._readouts.clear()
        return self._whitener

    def store(self) -> None:
        """Keep the noise of a scan that has nothing else, of the coil with the most channels."""
        if self._context.noise_folder() is None:
            raise GpjcError("the scan has only noise readouts, and only a server keeps those for later scans")
        if (covariance := self._covariance(max(self._n_samples, default=1))) is None:
            raise GpjcError("the scan has only noise readouts, and they are all zero or too short")
        store_noise(self._context, covariance, self._dwell_us)

    def _has_enough(self, n_coils: int) -> bool:
        return self._n_samples[n_coils] >= _MIN_SAMPLES_PER_COIL * n_coils

    def _covariance(self, n_coils: int) -> Complex | None:
        return noise_covariance(self._readouts[n_coils]) if self._has_enough(n_coils) else None

    def _estimate(self, standard: Lines, encoding: Encoding, dwell_us: float) -> Complex:
        n_coils = standard.data.shape[1]
        covariance, measured_us = self._covariance(n_coils), self._dwell_us
        if others := " or ".join(str(n) for n in self._n_samples if n != n_coils):
            log.info("noise readouts of %s channels are left out, as the scan has %d", others, n_coils)
        if covariance is None:
            if self.n_readouts:
                fault = f"have {others} channels, not {n_coils}" if others else "are all zero or too short"
                self._context._doubt(Doubt(Code.NOISE, f"the noise readouts {fault}, and are not used"))
            if not (stored := find_noise(self._context, n_coils)):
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
