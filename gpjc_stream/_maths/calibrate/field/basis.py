"""The terms of equation 3: harmonics in time, and products of Legendre polynomials in z, y and x."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpjc_stream._maths.model.calibration import Field, polynomial
from gpjc_stream._maths.model.encoding import Axes, Integers, Real


def harmonic_waveforms(count: int, angles: Real) -> Real:
    """``(waveform, instant)``, in the order of `Field`."""
    return Field(2 * np.pi, np.empty(count)).waveforms(angles)


class Basis:
    """Every product up to a total degree. A lower degree's are the first `count` of them.

    orders: ``(polynomial, 3)``, the degree along z, y and x.
    """

    def __init__(self, degree: int, limits: tuple[int, int]) -> None:
        """``limits`` are the highest degrees along z and y."""
        self.degree = degree
        orders = np.argwhere(np.ones((min(degree, limits[0]) + 1, min(degree, limits[1]) + 1, degree + 1)))
        orders = orders[orders.sum(1) <= degree]
        self.orders = orders[np.argsort(orders.sum(1), kind="stable")]
        self.degrees = self.orders.sum(1)

    def count(self, degree: int) -> int:
        """How many polynomials there are up to ``degree``."""
        return int(np.searchsorted(self.degrees, degree, "right"))

    def tensor(self, weights: Real) -> Real:
        """``(..., z, y, x)`` Legendre coefficients from ``(..., polynomial)`` weights, as small as can be."""
        used = np.flatnonzero(weights.reshape(-1, weights.shape[-1]).any(0))
        orders = self.orders[used]
        out = np.zeros((*weights.shape[:-1], *(orders.max(0, initial=0) + 1)))
        out[..., orders[:, 0], orders[:, 1], orders[:, 2]] = weights[..., used]
        return out

    def weights(self, tensor: Real) -> Real:
        """The inverse of `tensor`."""
        room = [(0, 0)] * (tensor.ndim - 3) + [(0, self.degree + 1)] * 3
        return np.asarray(np.pad(tensor, room)[(..., *self.orders.T)])

    def evaluate(self, weights: Real, axes: Axes) -> Real:
        """``(..., z, y, x)`` values of ``(..., polynomial)`` weights."""
        return polynomial(self.tensor(weights), axes)

    def prior_precision(self) -> Real:
        """One over the variance expected of each weight, in radians.

        Smooth fields have rapidly falling weights. Saying so tames the fit where the object is dim.
        """
        return np.where(self.degrees < 2, 1e-6, (30 * 0.55**self.degrees) ** -2.0)


@dataclass(frozen=True, eq=False)
class PeriodicModel:
    """The modulation, with time counted from the centre of k-space.

    harmonics: ``(waveform, polynomial)`` in radians. drift: ``(polynomial,)`` in fields of view.
    counts: how many polynomials each waveform, and then the drift, uses.
    detuning, detuning_error: the relative change of frequency that the data still ask for; its deviation.
    """

    basis: Basis
    period: float
    harmonics: Real
    drift: Real
    counts: Integers
    detuning: float = 0.0
    detuning_error: float = np.inf

    @classmethod
    def of(cls, field: Field, centre: float, basis: Basis, n_waveforms: int, drift: Real) -> PeriodicModel:
        """A field with room for more waveforms. centre: the sample at the centre of k-space."""
        weights = basis.weights(field.from_sample(centre).coefficients)
        used = basis.count(basis.degrees[np.flatnonzero(weights.any(0)).max(initial=0)])
        harmonics = np.pad(weights[:n_waveforms, :used], [(0, max(n_waveforms - len(weights), 0)), (0, 0)])
        return cls(basis, field.period, harmonics, drift, np.append(harmonics.any(1) * used, 0))

    def field(self, centre: float) -> Field:
        """The inverse of `of`, without the harmonics that the data did not ask for."""
        n_harmonics = max(1, (int(np.flatnonzero(self.harmonics.any(1)).max(initial=0)) + 1) // 2)
        coefficients = self.basis.tensor(self.harmonics[: 2 * n_harmonics + 1])
        return Field(float(self.period), coefficients).from_sample(-centre)

    def weights(self, angles: Real) -> Real:
        """``(instant, polynomial)`` at ``angles``."""
        return harmonic_waveforms(len(self.harmonics), angles).T @ self.harmonics

    def rates(self, angles: Real) -> Real:
        """The weights' slopes per radian."""
        return (self.weights(angles + 1e-4) - self.weights(angles - 1e-4)) / 2e-4
