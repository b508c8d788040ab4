"""How well a field explains some alias sets, whatever the image: the cost, its slope and its curvature.

The image is projected out (Golub and Pereyra's variable projection, 1973, with Kaufman's curvature).
A voxel's column is the outer product of its coils and its wave, so no system is ever written out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpjc_stream._maths.calibrate.blocks import power
from gpjc_stream._maths.model.encoding import Complex, Real, phasor

_DAMPING = 1e-5


@dataclass(frozen=True, eq=False)
class Systems:
    """Alias sets of one fold each, in random order, so that the first few are a fair sample.

    data: ``(set, coil, instant)``, with noise of unit variance.
    coils: ``(set, coil, member)``, of unit norm, or zero where a set has fewer members.
    readout: ``(set, member)``, the radians that the readout gradient adds in one cycle.
    polynomials: ``(set, member, polynomial)``.
    angles: ``(instant,)``, radians of the cycle from the echo.
    waveforms: ``(harmonic, 2, instant)``, as `CentralLattice.waveforms` gives them.
    """

    data: Complex
    coils: Complex
    readout: Real
    polynomials: Real
    angles: Real
    waveforms: Real

    @cached_property
    def overlaps(self) -> Complex:
        """``(set, member, member)`` inner products of the coils."""
        return self.coils.conj().swapaxes(1, 2) @ self.coils

    @cached_property
    def n_spare(self) -> int:
        """How many more values there are than unknown voxels."""
        return max(1, self.data.size - int(self.coils.any(1).sum()))

    @cached_property
    def energy(self) -> float:
        return float(power(self.data).sum(dtype=float))


class Projected:
    """The best image for the field of ``(harmonic, 2, polynomial)`` weights, and what it leaves."""

    def __init__(self, systems: Systems, weights: Real) -> None:
        self.systems, self.weights = systems, weights
        n_sets, n_members, n_polynomials = systems.polynomials.shape
        used = np.flatnonzero(weights.any((1, 2)))
        flat = weights[used].reshape(-1, n_polynomials).astype(np.float32)
        maps = (systems.polynomials.reshape(-1, n_polynomials) @ flat.T).reshape(n_sets, n_members, -1)
        maps = np.concatenate([maps, systems.readout[..., None]], 2)
        waveforms = systems.waveforms[used].reshape(-1, len(systems.angles))
        waveforms = np.vstack([waveforms, systems.angles / (2 * np.pi)]).astype(np.float32)
        self._waves = phasor(maps.reshape(n_sets * n_members, -1) @ -waveforms).reshape(n_sets, n_members, -1)
        self._waves *= np.float32(len(systems.angles) ** -0.5)
        self._conjugate = self._waves.conj()
        self._gram = systems.overlaps * (self._conjugate @ self._waves.swapaxes(1, 2))
        np.einsum("sii->si", self._gram)[...] += _DAMPING
        self.image = np.linalg.solve(self._gram, self._back(systems.data).sum(2)[..., None])[..., 0]
        self.residual = systems.data - (systems.coils * self.image[:, None]) @ self._waves
        self.left = float(power(self.residual).sum(dtype=float))
        self.cost = self.left + _DAMPING * float(power(self.image).sum(dtype=float))

    def _back(self, data: Complex) -> Complex:
        """``(set, member, instant)``: the adjoint, before its sum over instants."""
        return np.asarray((self.systems.coils.conj().swapaxes(1, 2) @ data) * self._conjugate)

    @property
    def variance(self) -> float:
        """Of what is left, which is one if that is only noise."""
        return self.left / self.systems.n_spare

    @property
    def beyond_noise(self) -> float:
        return max(self.left - self.systems.n_spare, 0)

    @property
    def misfit(self) -> float:
        """What is left beyond the noise, as a fraction of the signal."""
        return float(self._fraction(self.left, self.systems.energy, 1))

    @property
    def misfit_by_instant(self) -> Real:
        left, energy = (power(each).sum((0, 1), dtype=float) for each in (self.residual, self.systems.data))
        return self._fraction(left, energy, 1 / len(left))

    def _fraction(self, left: Real | float, energy: Real | float, share: float) -> Real:
        signal = np.maximum(energy - share * self.systems.data.size, 1e-20)
        # The noise level is itself uncertain by a few percent, which must not count against a dim scan.
        return np.asarray(np.clip((left - 1.03 * share * self.systems.n_spare) / signal, 0, 1) ** 0.5)

    @cached_property
    def slope(self) -> Real:
        """Half the cost's derivatives by the weights."""
        by_instant = (self._back(self.residual) * self.image.conj()[..., None]).imag
        waveforms = self.systems.waveforms.reshape(-1, by_instant.shape[2])
        by_voxel = waveforms @ by_instant.reshape(-1, by_instant.shape[2]).T
        slope = by_voxel @ self.systems.polynomials.reshape(by_voxel.shape[1], -1)
        return np.asarray(slope.reshape(self.weights.shape), float)

    def curvatures(self, counts: dict[int, int], n_sets: int) -> dict[int, Real]:
        """Half the second derivatives within each harmonic, for its first polynomials, judged on ``n_sets``.

        Rows run over ``(polynomial, 2)``, so that the lower degrees are a leading block.
        """
        waves, conjugate, image = self._waves[:n_sets], self._conjugate[:n_sets], self.image[:n_sets]
        overlaps, inverse = self.systems.overlaps[:n_sets], np.linalg.inv(self._gram[:n_sets])
        pairs = image.conj()[:, :, None] * image[:, None]
        scale = power(self.image).sum() / max(power(image).sum(), 1e-20)
        waveforms, blocks = self.systems.waveforms, {}

        def gram(waveform: Real) -> Complex:
            return np.asarray(overlaps * ((conjugate * waveform) @ waves.swapaxes(1, 2)))

        for harmonic, count in counts.items():
            polynomials = np.ascontiguousarray(self.systems.polynomials[:n_sets, :, :count])
            waveform = waveforms[harmonic]
            mixed = [gram(each) for each in waveform]
            absorbed = [inverse @ each for each in mixed]
            block = np.empty((count, 2, count, 2))
            for i, j in ((0, 0), (0, 1), (1, 1)):
                kept = (pairs * (gram(waveform[i] * waveform[j]) - mixed[i] @ absorbed[j])).real
                right = np.ascontiguousarray(kept) @ polynomials
                block[:, i, :, j] = polynomials.reshape(-1, count).T @ right.reshape(-1, count)
                block[:, j, :, i] = block[:, i, :, j].T
            blocks[harmonic] = scale * block.reshape(2 * count, -1)
        return blocks
