"""Predict the modulated ACS from the standard one, at some instants of the period (equation 5)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import ndimage

from gpjc_stream._host.threads import n_threads
from gpjc_stream._maths import thresholds
from gpjc_stream._maths.calibrate.blocks import Block, along_lines, fourier_matrix, power
from gpjc_stream._maths.calibrate.field.basis import Basis, PeriodicModel
from gpjc_stream._maths.model.calibration import move_signal
from gpjc_stream._maths.model.encoding import Axes, Complex, Encoding, Integers, Mask, Real, phasor

_KERNEL_REACH = 8  # kx beyond the fitted samples that the standard block supplies in full
_TAPER = 5  # kx over which it then fades out
_FAINT = 0.005  # radians
_SINC_REACH = 24  # samples on each side of an interpolated one


@dataclass(frozen=True, eq=False)
class Blocks:
    """The two blocks in the same few virtual coils, scaled so that the standard one has unit noise.

    modulated_noise: the other block's noise variance.
    """

    standard: Block
    modulated: Block
    modulated_noise: float
    encoding: Encoding

    @property
    def is_volume(self) -> bool:
        return len(self.standard.kz) > 1 and len(self.standard.ky) > 1

    @property
    def instant_counts(self) -> tuple[int, int]:
        """At how many instants of the period a smooth waveform is fitted, and one with corners."""
        return (13, 31) if self.is_volume else (17, 47)

    def basis(self, thorough: bool = False) -> Basis:
        """The polynomials that these blocks can tell apart."""
        degree = (10 if thorough else 8) if self.is_volume else 14
        return Basis(degree, (len(self.standard.kz) - 1, len(self.standard.ky) - 1))


@dataclass(frozen=True, eq=False)
class Template:
    """The standard block as ``(z, y, coil, x)`` images on a grid fine enough to modulate.

    middle, reach: they predict the kx within ``reach`` of ``middle``, which is taken out of them.
    extent: their width along x, in fields of view.
    along_z, along_y: the transforms to the modulated block's lines.
    density: ``(z, y, x)``, the images' magnitude, summing to one.
    """

    blocks: Blocks
    images: Complex
    axes: Axes
    reach: float
    along_z: Complex
    along_y: Complex
    density: Real
    middle: float
    extent: float

    @property
    def noise(self) -> float:
        """A prediction's largest variance: the part of the block's noise that lies within the images."""
        return self.extent / self.blocks.encoding.oversampling

    def over_object(self, basis: Basis, weights: Real) -> float:
        """The root mean square over the object, and over the rows, of ``(..., polynomial)`` weights."""
        density = self.density[::2, ::2, ::2].ravel() + 1e-12
        z, y, x = (axis[::2] for axis in self.axes)
        squares = basis.evaluate(weights, (z, y, x)).reshape(-1, density.size) ** 2
        return float(np.sqrt((squares @ density).mean() / density.sum()))

    def displacement(self, model: PeriodicModel) -> Real | None:
        """A model's drift as `SignalModel` has it, or None if it is too small to matter."""
        voxels = self.over_object(model.basis, model.drift) * self.blocks.encoding.matrix[2]
        return model.basis.tensor(model.drift) if voxels > thresholds.LEAST_DRIFT else None

    def displaced(self, basis: Basis, drift: Real) -> Template:
        """The template with its signal where a drift, in fields of view, puts it."""
        if not drift.any():
            return self
        shift = -basis.evaluate(drift, self.axes)[:, :, None]
        images = move_signal(self.images, shift * np.float32(len(self.axes[2]) / self.extent))
        return replace(
            self, images=images * phasor(2 * np.pi * self.middle * shift) if self.middle else images
        )

    def principal(self, basis: Basis, waveforms: Real, maps: Real) -> tuple[Real, Real]:
        """The same ``(map, time)`` waveforms and ``(map, polynomial)`` maps, in as few rows as can be.

        The maps are orthonormal over the object, so the waveforms are in radians. Faint rows are dropped.
        """
        density = self.density[::2, ::2, ::2].ravel() + 1e-12
        z, y, x = (axis[::2] for axis in self.axes)
        values = basis.evaluate(maps, (z, y, x)).reshape(len(maps), -1) * np.sqrt(density / density.sum())
        _, sizes, right = np.linalg.svd(np.linalg.qr(values.T, "r") @ waveforms, full_matrices=False)
        kept = max(1, int((sizes > _FAINT * np.sqrt(waveforms.shape[1])).sum()))
        sizes, right = sizes[:kept, None] + 1e-12, right[:kept]
        return sizes * right, right @ waveforms.T @ maps / sizes


@dataclass(frozen=True, eq=False)
class Samples:
    """The modulated block at the same few instants of every cycle.

    angles: ``(instant,)`` in radians, zero at the centre of k-space.
    kx: ``(instant, cycle)``, the k(t) of equation 2 along the readout.
    along_x: ``(instant, x, cycle)``, the transform from the template's grid.
    data: ``(instant, kz, ky, coil, cycle)``.
    valid: ``(instant, kz, ky, 1, cycle)``, false where nothing was acquired.
    level: shaped like ``valid``, the local power per coil.
    """

    period: float
    angles: Real
    kx: Real
    along_x: Complex
    data: Complex
    valid: Mask
    level: Real

    def at(self, instants: Mask) -> Samples:
        """Only some of the instants."""
        arrays = (self.angles, self.kx, self.along_x, self.data, self.valid, self.level)
        return Samples(self.period, *(array[instants] for array in arrays))  # type: ignore[arg-type]


def make_template(blocks: Blocks, reach: float, middle: float = 0, extent: float | None = None) -> Template:
    """Images that predict the modulated block within ``reach`` of ``kx = middle``."""
    standard, modulated, encoding = blocks.standard, blocks.modulated, blocks.encoding
    kx = encoding.kx(np.arange(encoding.n_samples, dtype=float)) - middle
    widest = max(-kx[0], kx[-1])
    reach = min(reach, widest)
    outermost = min(reach + _KERNEL_REACH + _TAPER, widest)
    window = np.sin(np.pi / 2 * np.clip((reach + _KERNEL_REACH + _TAPER - np.abs(kx)) / _TAPER, 0, 1)) ** 2
    used = np.flatnonzero(window)
    kx, window = kx[used], window[used]
    data = standard.data[..., used[0] : used[-1] + 1]

    extent = extent or _extent(data, kx, encoding.oversampling)
    data = data * _signal_share(data, extent / encoding.oversampling, encoding.oversampling)
    n_x = scipy.fft.next_fast_len(int(np.ceil(extent * max(2 * outermost, outermost + reach + _TAPER))))
    x = _midpoints(n_x) * extent
    to_x = fourier_matrix(kx, x).conj() * (window[:, None] * extent / n_x / encoding.oversampling)
    hybrid = (data.reshape(-1, len(kx)) @ to_x.astype(np.complex64)).reshape(*data.shape[:3], n_x)
    z, y = (
        _midpoints(1 if len(k) == 1 else _grid_size(k, other, blocks.is_volume))
        for k, other in ((standard.kz, modulated.kz), (standard.ky, modulated.ky))
    )
    to_z, to_y = (fourier_matrix(k, r).conj().T / len(r) for k, r in ((standard.kz, z), (standard.ky, y)))
    images = along_lines(hybrid, to_z, to_y)
    energy = power(images).sum(2)
    density = np.sqrt(np.maximum(energy - max(2 * np.quantile(energy, 0.05), 0.002 * energy.mean()), 0))
    density = density if density.any() else np.sqrt(energy)
    along_z, along_y = fourier_matrix(modulated.kz, z), fourier_matrix(modulated.ky, y)
    return Template(
        blocks, images, (z, y, x), reach, along_z, along_y, density / density.sum(), middle, extent
    )


def _signal_share(data: Complex, noise: float, oversampling: float) -> Real:
    """The share of each sample that is signal. Left in, the noise would bias the phase at low SNR."""
    size = [min(3, len(data)), 3, 1, round(5 * oversampling)]
    signal = (ndimage.uniform_filter(power(data).mean(2, keepdims=True), size) - 1).clip(0)
    return np.asarray(signal / (signal + np.float32(noise)))


def _midpoints(n: int) -> Real:
    return (np.arange(n) + 0.5) / n - 0.5


def _grid_size(k: Integers, other: Integers, is_volume: bool) -> int:
    span = int(max(k[-1], other[-1]) - min(k[0], other[0]) + 1)
    return int(scipy.fft.next_fast_len(max(span + 8, 32) if is_volume else max(span + 16, 48)))


def _extent(data: Complex, kx: Real, oversampling: float) -> float:
    """The width along x, in fields of view, that holds the object and the blur around it."""
    centre = data[max(0, len(data) // 2 - 1) :][:3, max(0, data.shape[1] // 2 - 2) :][:, :5]
    window = np.blackman(len(kx)).astype(np.float32)
    profile = power(scipy.fft.fft(centre * window)).mean((0, 1, 2)) / (window**2).sum()
    x = np.fft.fftfreq(len(kx)) * oversampling
    occupied = np.abs(x[profile > max(3, 1e-3 * profile.max())])
    return float(min(oversampling, max(2 * occupied.max(initial=0) + 0.08, 1)))


def take_samples(template: Template, period: float, angles: Real) -> Samples:
    """The modulated block at ``angles``, which move to the nearest samples if the period is whole."""
    block, encoding = template.blocks.modulated, template.blocks.encoding
    centre, last = encoding.center_sample, encoding.n_samples - 1
    whole = period == round(period)
    offsets = centre + angles * period / (2 * np.pi)
    offsets = np.round(offsets) if whole else offsets
    reach = template.reach * encoding.oversampling
    # The readout's ends are left out: the standard block stops there too.
    margin = min(3 * encoding.oversampling, last / 8)
    first, end = max(centre - reach, margin), min(centre + reach, last - margin)
    n_cycles = max(1, int(np.ceil((end - first) / period)))
    times = (first + (offsets - first) % period)[:, None] + period * np.arange(n_cycles)
    inside = times <= end
    times = np.minimum(times, last)
    if whole:
        data = block.data[..., np.round(times).astype(int)]
    else:
        used = np.arange(max(0, int(first) - _SINC_REACH), min(last, int(end) + _SINC_REACH) + 1)
        distance = (times.ravel() - used[:, None]).astype(np.float32)
        window = np.cos(np.pi / 2 * np.minimum(np.abs(distance) / _SINC_REACH, 1)) ** 2
        rows = block.data.reshape(-1, last + 1)[:, used[0] : used[-1] + 1]
        data = (rows @ (np.sinc(distance) * window)).reshape(*block.data.shape[:3], *times.shape)
    valid = block.acquired[:, :, None, None] & inside[:, None, None, None]
    data = np.ascontiguousarray(np.moveaxis(data, 3, 0)) * valid
    kx = encoding.kx(times)
    along_x = np.ascontiguousarray(fourier_matrix(kx, template.axes[2]).swapaxes(1, 2))
    angles = (offsets - centre) * 2 * np.pi / period
    return Samples(period, angles, kx, along_x, data, valid, local_power(data, valid))


def single_samples(template: Template, times: Integers) -> Samples:
    """The modulated block at ``times``, as the instants of one cycle that lasts the whole readout."""
    block, encoding = template.blocks.modulated, template.blocks.encoding
    data = np.ascontiguousarray(np.moveaxis(block.data[..., times, None], 3, 0))
    valid = np.broadcast_to(block.acquired[:, :, None, None], (*data.shape[:3], 1, 1))
    kx = encoding.kx(times[:, None].astype(float))
    along_x = np.ascontiguousarray(fourier_matrix(kx - template.middle, template.axes[2]).swapaxes(1, 2))
    angles = 2 * np.pi * (times - encoding.center_sample) / encoding.n_samples
    return Samples(encoding.n_samples, angles, kx, along_x, data, valid, local_power(data, valid))


def spread_angles(period: float, count: int, offset: float = 0) -> Real:
    """``count`` evenly spaced instants, or one for each sample of the period if that is hardly more."""
    count = count if period > 1.3 * count else int(np.ceil(period))
    return 2 * np.pi * (np.arange(count) + offset) / count


def local_power(values: Complex, valid: Mask) -> Real:
    """Power per coil of ``(instant, kz, ky, coil, cycle)``, averaged with the adjacent lines."""
    mean = power(values).mean(3, keepdims=True) * valid
    size = [1, *(min(n, 3) for n in mean.shape[1:3]), 1, 1]
    count = ndimage.uniform_filter(valid.astype(np.float32), size, mode="constant")
    smooth = ndimage.uniform_filter(mean, size, mode="constant") / np.maximum(count, 0.1)
    return np.asarray(np.maximum(smooth, 0))


def chunks(template: Template, n_instants: int) -> list[slice]:
    """Groups of instants that stay in cache and keep every thread busy."""
    size = max(1, min(300_000 // template.images.size, -(-n_instants // n_threads())))
    return [slice(at, at + size) for at in range(0, n_instants, size)]


def forward(template: Template, modulation: Complex, along_x: Complex) -> Complex:
    """``(instant, kz, ky, coil, cycle)`` samples under the ``(instant, z, y, x)`` modulation: equation 1."""
    product = template.images * modulation[:, :, :, None]
    hybrid = product.reshape(len(product), -1, product.shape[-1]) @ along_x
    return along_lines(hybrid.reshape(*product.shape[:-1], -1), template.along_z, template.along_y)


def adjoint(template: Template, values: Complex, along_x: Complex) -> Complex:
    """The adjoint of `forward` with respect to the modulation."""
    hybrid = along_lines(values.conj(), template.along_z.T, template.along_y.T)
    product = hybrid.reshape(len(hybrid), -1, hybrid.shape[-1]) @ along_x.swapaxes(1, 2)
    product = product.reshape(len(hybrid), *template.images.shape)
    product *= template.images
    return np.asarray(product.sum(3).conj())


def predict(template: Template, phase: Real, along_x: Complex) -> Complex:
    """`forward` for a ``(instant, z, y, x)`` phase in radians, the k_m of equation 1."""
    return forward(template, phasor(-phase), along_x)
