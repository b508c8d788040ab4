"""The central lines of a lattice, seen as a scan of low resolution with the same aliasing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from gpjc_stream._maths.calibrate.blocks import fourier_matrix, principal_coils
from gpjc_stream._maths.calibrate.field.basis import Basis
from gpjc_stream._maths.calibrate.imaging.systems import Systems
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel, legendre
from gpjc_stream._maths.model.cycles import fourier_series
from gpjc_stream._maths.model.encoding import (
    Axes,
    Complex,
    Encoding,
    Integers,
    Lines,
    Mask,
    Real,
    grid_axes,
    positions,
    some_lines,
)
from gpjc_stream._maths.model.sampling import Lattice, find_lattice

_MOST_COILS = 16
_UNFOLDED_KX = 32  # the part of the readout that is used if it cannot be folded
_FADE = 0.25  # of the central lattice's width, on each side
_MARGIN = 0.03  # of the field of view around the mask, for ringing and for a subject who has moved


def reach(encoding: Encoding) -> Integers:
    """How far from the centre of k-space the central lattice goes along z and y, in lines."""
    return np.full(2, 24 if min(encoding.matrix[:2]) > 1 else 64)


def is_central(k: Integers, encoding: Encoding) -> Mask:
    """Which of the ``(line, 2)`` are near enough to the centre to be of use."""
    return np.asarray((np.abs(k + 0.5) < reach(encoding)).all(-1))


def central_lattice(k: Integers, encoding: Encoding) -> Lattice | None:
    """The lattice that a central lattice's ``(line, 2)`` fill, if they surround the centre of k-space."""
    n_z, n_y = np.minimum(2 * reach(encoding), encoding.matrix[:2]).tolist()
    around = len(k) >= 4 and ((k.min(0) < 0) & (k.max(0) > 0) | (np.array([n_z, n_y]) < 3)).all()
    return find_lattice(k, (n_z, n_y, 1)) if around else None


@dataclass(frozen=True, eq=False)
class CentralLattice:
    """Central lines in their principal coils.

    k: ``(line, 2)``, on the lattice. data: ``(line, coil, sample)``, with noise of unit variance.
    mixtures: ``(coil, channel)``, of the whitened channels. maps: of those channels.
    sampled: the ``(waveform, sample)`` waveforms of a field that does not repeat.
    """

    k: Integers
    data: Complex
    lattice: Lattice
    mixtures: Complex
    maps: tuple[MapSet, ...]
    encoding: Encoding
    basis: Basis
    sampled: Real | None

    @classmethod
    def of(cls, lines: Lines, calibration: SignalModel) -> CentralLattice | None:
        """The central lattice among some distinct lines, or None if they have no lattice at the centre."""
        whitener, encoding = calibration.whitener, calibration.encoding
        near = np.flatnonzero(is_central(lines.k, encoding))
        if (lattice := central_lattice(lines.k[near], encoding)) is None:
            return None
        near = near[lattice.contains(lines.k[near])]
        near = near[np.lexsort(lines.k[near].T)]
        lines = some_lines(lines, near)
        mixtures, powers = principal_coils(lines, whitener, encoding)
        mixtures = mixtures[: min(_MOST_COILS, int((powers > 1e-7 * powers[0]).sum()))].astype(np.complex64)
        # Strong side bands leave no part of the spectrum to the noise, but do leave most mixtures of coils.
        outer = mixtures @ whitener @ lines.data[np.argsort(-np.hypot(*lines.k.T), kind="stable")[:4]]
        levels = np.linalg.svd(np.concatenate(list(outer), 1), compute_uv=False) ** 2 / outer[:, 0].size
        noise = min(noise_variance(lines, mixtures @ whitener), 1.1 * float(np.quantile(levels, 0.3)))
        noise = max(noise, 1e-7 * powers[0])
        mixing = (mixtures @ whitener / np.sqrt(noise)).astype(np.complex64)
        data, (n_z, n_y, _) = np.asarray(mixing @ lines.data, np.complex64), encoding.matrix
        degree = 8 if min(n_z, n_y) > 1 else 14
        if calibration.field is not None:
            used = np.argwhere(calibration.field.coefficients.any(0))
            degree = max(degree, int(used.sum(1).max(initial=0)))
        basis, sampled = (
            Basis(degree, (n_z - 1, n_y - 1)),
            calibration.field.sampled if calibration.field else None,
        )
        return cls(lines.k, data, lattice, mixtures, calibration.map_sets, encoding, basis, sampled)

    def waveforms(self, period: float, count: int, times: Real) -> Real:
        """``(count, 2, time)``: each harmonic's cosine and sine, at times since the echo.

        If the field does not repeat, they are each waveform and its slope, of a like size.
        """
        if self.sampled is None:
            table = Field(period, np.empty(2 * count + 1)).waveforms(times)[1:]
        else:
            pairs = np.stack([self.sampled, np.gradient(self.sampled, axis=1) * period / (2 * np.pi)], 1)
            pairs = pairs.reshape(2 * count, -1) / self.sizes.repeat(2)[:, None]
            table = Field(period, pairs, pairs).waveforms(times + self.encoding.center_sample)
        return table.reshape(count, 2, -1).astype(np.float32)

    @property
    def sizes(self) -> Real:
        """The amplitude of each of the ``sampled`` waveforms."""
        assert self.sampled is not None
        return np.asarray(np.sqrt(2 * np.mean(self.sampled**2, 1)) + 1e-9)

    @cached_property
    def map_sets(self) -> list[MapSet]:
        """The maps of the principal coils."""
        return [
            MapSet(
                CoilMaps(np.tensordot(self.mixtures, each.coils.values, 1), each.coils.soft_mask), each.beyond
            )
            for each in self.maps
        ]

    @property
    def coils(self) -> CoilMaps:
        return self.map_sets[0].coils

    def columns(self, axes: Axes, where: list[Integers]) -> tuple[Complex, Real]:
        """Coils and polynomials, as `Systems` has them, at ``(set, member)`` indices of maps, z, y and x."""
        m, z, y, x = where
        coils = np.stack([each.coils.at(axes) for each in self.map_sets])[m, :, z, y, x].swapaxes(1, 2)
        far_z, far_y, _ = map(np.concatenate, zip(*(each.places(axes) for each in self.maps), strict=True))
        return coils, self.polynomials(
            (far_z, far_y, axes[2]), (z + m * len(axes[0]), y + m * len(axes[1]), x)
        )

    @property
    def is_volume(self) -> bool:
        return min(self.encoding.matrix[:2]) > 1

    def polynomials(self, axes: Axes, where: tuple[Integers, ...], count: int | None = None) -> Real:
        """``(..., polynomial)`` at the z, y and x indices ``where``."""
        z, y, x = (
            legendre(axis, self.basis.degree + 1)[:, orders][at]
            for axis, at, orders in zip(axes, where, self.basis.orders[:count].T, strict=True)
        )
        return np.asarray(z * y * x)

    @cached_property
    def probe(self) -> tuple[Axes, tuple[Integers, ...]]:
        """A coarse grid, and the indices of its voxels in the object."""
        axes = grid_axes(tuple(min(n, 14 if self.is_volume else 40) for n in self.encoding.matrix))
        inside = self.coils.support(axes)
        return axes, np.nonzero(inside | ~inside.any())

    def swing(self, period: float, weights: Real) -> Real:
        """``(3, sample)``: how far a field moves the object's kz, ky and kx on average."""
        axes, where = self.probe
        places = np.stack([axis[at] for axis, at in zip(axes, where, strict=True)], 1)
        maps = self.polynomials(axes, where) @ weights.reshape(-1, weights.shape[2]).T
        slopes = np.linalg.lstsq(places - places.mean(0), maps, rcond=1e-6)[0] / (2 * np.pi)
        times = np.arange(self.encoding.n_samples) - self.encoding.center_sample
        swing = slopes @ self.waveforms(period, len(weights), times).reshape(maps.shape[1], -1)
        return np.asarray(swing - swing.mean(1, keepdims=True))


class Folding:
    """The central lattice, cut into cycles of about ``period`` and unfolded into alias sets.

    n_voxels: about how many voxels the chosen sets hold together.
    weights: a rough field, as in `Projected`, whose swing in k-space the window follows.
    tunable: whether to take all the folds of a column or none, so that `data` keeps the noise at any period.
    side: -1 or 1 keeps only what comes before or after the echo.
    """

    def __init__(
        self,
        central: CentralLattice,
        period: float,
        weights: Real,
        n_voxels: int,
        side: int = 0,
        tunable: bool = False,
    ) -> None:
        self._encoding, typical = (encoding := central.encoding), period
        widest = 64 if central.is_volume else 128
        if central.sampled is not None:  # one long cycle, and so large sets
            period = min(encoding.n_samples, round(_UNFOLDED_KX * encoding.oversampling))
        self._period = period
        span = min(encoding.n_samples, max(widest * encoding.oversampling, 8 * period))
        span = span if central.sampled is None else period
        self.n_folds, self._n_instants = max(1, int(span / period + 0.02)), math.ceil(period - 0.02)
        length = self.n_folds * period
        first = np.clip(encoding.center_sample - length / 2, 0, max(encoding.n_samples - length, 0))
        self._start = (round(float(first)) - encoding.center_sample) / period

        k, lattice = central.k, central.lattice
        n_z, n_y = lattice.padded(*(np.ptp(k, axis=0) + 1).tolist())
        density = length / encoding.oversampling
        n_x = math.ceil(density - 1e-3)
        axes = positions(n_z), positions(n_y), (np.arange(n_x) - n_x // 2) / density
        inside = np.stack([each.coils.support(axes) for each in central.map_sets])
        inside[0] = ndimage.maximum_filter(inside[0], [1 + 2 * math.ceil(_MARGIN * len(at)) for at in axes])

        cell = (n_z // lattice.step_z, n_y // lattice.step_y, self.n_folds)
        n_sets = math.ceil(n_voxels * math.prod(cell) / max(inside.sum(), 1))
        rng, together = np.random.default_rng(0), self.n_folds if tunable else 1
        chosen = rng.permutation(math.prod(cell) // together)[: max(2, math.ceil(max(n_sets, 8) / together))]
        chosen = rng.permutation(np.add.outer(chosen * together, np.arange(together)).ravel())
        z, y, self._folds = np.unravel_index(chosen, cell)
        where, real = _members(lattice, inside, z, y, self._folds, self.n_folds)
        coils, polynomials = central.columns(axes, where)
        coils = coils * (real / np.linalg.norm(coils, axis=1).clip(1e-6))[:, None]

        columns, self._columns = np.unique(z * n_y + y, return_inverse=True)
        turns = np.outer(axes[0][columns // n_y], k[:, 0]) + np.outer(axes[1][columns % n_y], k[:, 1])
        to_columns = (np.exp(2j * np.pi * turns) / math.sqrt(len(k))).astype(np.complex64)
        window = _window(central, first + np.array([0, length]), central.swing(typical, weights), side)
        self._hybrid = np.tensordot(to_columns, central.data * window[:, None], 1)
        self._x = np.arange(self.n_folds) - n_x // 2
        cycles = self._start + np.arange(self._n_instants) / self._n_instants
        self.systems = Systems(
            self.data(period),
            np.ascontiguousarray(coils, np.complex64),
            (2 * np.pi * (where[3] - n_x // 2) / self.n_folds).astype(np.float32),
            polynomials,
            2 * np.pi * cycles,
            central.waveforms(typical, len(weights), cycles * period),
        )

    def data(self, period: float) -> Complex:
        """The sets' ``(set, coil, instant)`` data, for a period near the first guess."""
        cycles = self._start + np.arange(self.n_folds * self._n_instants) / self._n_instants
        samples = _at_times(self._hybrid, self._encoding.center_sample + cycles * period)
        samples = samples.reshape(*samples.shape[:2], self.n_folds, self._n_instants)
        dft = fourier_matrix(self._x, -np.arange(self.n_folds) / self.n_folds)
        dft *= math.sqrt(period / self._period / self.n_folds)
        return np.asarray((dft @ samples)[self._columns, :, self._folds], np.complex64)


def _window(central: CentralLattice, times: Real, swing: Real, side: int) -> Real:
    """``(line, sample)`` weights that fade towards the edges of what every instant of the cycle covers.

    A sharp edge would cut another part of the object's k-space at each instant, and the fit would bend
    the field to mend that. The weights' mean square is one, which keeps the noise level.
    """
    k, samples = central.k, np.arange(central.encoding.n_samples, dtype=float)
    places = k[:, :1], k[:, 1:], central.encoding.kx(samples)[None]
    edges = [(at.min() - 1, at.max() + 1) for at in places[:2]] + [tuple(central.encoding.kx(times))]
    window = np.ones((len(k), len(samples)))
    for at, (low, high), moved in zip(places, edges, swing, strict=True):
        if high - low > 2:
            margin = min(np.abs(moved).max(), (high - low) / 6)
            inward = np.minimum(at + moved - low, high - at - moved) - margin
            window *= np.sin(np.pi / 2 * (inward / (_FADE * (high - low - 2 * margin))).clip(0, 1)) ** 2
    if side:
        window *= (
            np.sin(np.pi / 2 * (side * (places[2] + swing[2]) / (_FADE * np.ptp(edges[2]))).clip(0, 1)) ** 2
        )
    used = (samples >= times[0]) & (samples < times[1])
    return np.asarray(window / np.sqrt(np.mean(window[:, used] ** 2) + 1e-12), np.float32)


def _members(
    lattice: Lattice, inside: Mask, z: Integers, y: Integers, x: Integers, n_folds: int
) -> tuple[list[Integers], Mask]:
    """``(set, member)`` indices into ``inside`` of all that aliases onto these voxels, and which are real."""
    n_maps, n_z, n_y, n_x = inside.shape
    m, b, a, c = np.indices((n_maps, lattice.step_z, lattice.step_y, -(-n_x // n_folds))).reshape(4, 1, -1)
    z = z[:, None] + b * (n_z // lattice.step_z)
    y = (y[:, None] + a * (n_y // lattice.step_y) - b * (lattice.shift * n_y // lattice.acceleration)) % n_y
    x = x[:, None] + c * n_folds
    real = (x < n_x) & inside[m, z, y, x % n_x]
    order = np.argsort(~real, axis=1, kind="stable")[:, : max(1, real.sum(1).max())]
    where = [np.take_along_axis(at, order, 1) for at in np.broadcast_arrays(m, z, y, x % n_x)]
    return where, np.take_along_axis(real, order, 1)


def _at_times(data: Complex, times: Real) -> Complex:
    """The band-limited ``(..., sample)`` signal at evenly spaced times."""
    n = data.shape[-1]
    whole = np.round(times).astype(int)
    if np.abs(times - whole).max() < 1e-3:
        return data[..., whole % n]
    delay = np.exp(2j * np.pi * fft.fftfreq(n) * times[0]).astype(np.complex64)
    spectrum = fft.fftshift(fft.fft(data, norm="forward") * delay, -1)
    return fourier_series(spectrum, (times[1] - times[0]) / n, len(times))
