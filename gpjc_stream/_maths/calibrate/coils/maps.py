"""Coil sensitivities and the object's mask, from the standard ACS."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibrate.blocks import (
    Block,
    along_lines,
    check_lines,
    complete_rectangle,
    fourier_matrix,
    gather,
    power,
    principal_coils,
)
from gpjc_stream._maths.calibrate.coils.espirit import Planes, leading_eigenvectors
from gpjc_stream._maths.calibrate.coils.map_phase import smooth_and_extend, unit
from gpjc_stream._maths.calibrate.coils.soft_mask import Brightness
from gpjc_stream._maths.calibrate.noise import noise_variance
from gpjc_stream._maths.model.calibration import CoilMaps
from gpjc_stream._maths.model.encoding import Axes, Complex, Encoding, Integers, Lines, Mask, Real, grid_axes

Wraps: TypeAlias = tuple[bool, bool]
"""Whether tissue crosses the edge of the field of view along z, and along y."""


class _Sizes(NamedTuple):
    """The most lines and kx that are used, and the most voxels that the maps have each way."""

    n_lines: int
    reach: int
    n_voxels: int


_SLICE, _VOLUME = _Sizes(48, 32, 56), _Sizes(24, 20, 32)
_FEWEST_LINES = 4
_FEWEST_COILS, _MOST_COILS = 8, 24  # principal components; the maps are returned in the real channels
_LOST_SIGNAL = 1e-4  # of the power, in the components that are left out
_BLUR = 1.3  # how far the blurred image spreads an edge, in its own voxels
_UNWRAPPED = 0.25  # wrapped tissue seldom comes nearer to the middle, in fields of view
_MEANINGFUL = 0.3  # a vector of a smaller eigenvalue is replaced by its neighbours'


def standard_rectangle(standard: Lines, encoding: Encoding, limit: int) -> tuple[Integers, Integers]:
    """The kz and ky of the standard ACS's fully sampled centre, at most ``limit`` lines each."""
    kz, ky = complete_rectangle(standard.k, (min(limit, encoding.matrix[0]), min(limit, encoding.matrix[1])))
    for name, k, n in (("ky", ky, encoding.matrix[1]), ("kz", kz, encoding.matrix[0])):
        if len(k) < min(n, _FEWEST_LINES) or not k[0] <= 0 <= k[-1]:
            raise GpjcError(
                f"the standard ACS is fully sampled only from {name} = {k[0]} to {k[-1]}; calibration needs "
                f"at least {min(n, _FEWEST_LINES)} adjacent lines that include the centre of k-space"
            )
    return kz, ky


@dataclass(frozen=True, eq=False)
class Centre:
    """The middle of the standard ACS in its principal coils, scaled to unit noise.

    kx: of the block's samples. mixtures: ``(virtual, coil)``, orthonormal, of the whitened channels.
    noise: the deviation that the block was divided by.
    """

    block: Block
    kx: Real
    mixtures: Complex
    noise: float
    encoding: Encoding


def estimate_coil_maps(standard: Lines, whitener: Complex, encoding: Encoding) -> CoilMaps:
    """ESPIRiT maps of the whitened channels, and where the object is."""
    check_lines(standard, whitener.shape[1], encoding, "standard ACS")
    return espirit_maps(centre_of(standard, whitener, encoding), map_shape(encoding))[0]


def map_shape(encoding: Encoding) -> tuple[int, ...]:
    """The ``(z, y, x)`` voxels on which maps are held."""
    return tuple(min(n, _sizes(encoding).n_voxels) for n in encoding.matrix)


def espirit_maps(
    centre: Centre, shape: tuple[int, ...], wraps: Wraps = (False, False), planes: Mask | bool = True
) -> list[CoilMaps]:
    """A set of maps for each tissue that ``wraps`` can bring into one voxel, without the empty ones.

    planes: ``(x,)``, those that are wanted.
    """
    axes = grid_axes(shape)
    image = blurred_image(centre, axes)
    brightness = Brightness.of(image)
    wanted = brightness.candidates() & planes
    sets = []
    for index, (vectors, values) in enumerate(zip(*_sensitivities(centre, axes, wanted, wraps), strict=True)):
        if index:
            soft_mask = brightness.further_soft_mask(np.abs((vectors.conj() * image).sum(-1)), values)
        else:
            soft_mask = brightness.soft_mask(values)
        soft_mask = np.where(planes, soft_mask, np.float32(-1))
        if index and not (soft_mask > 0).any():
            break
        vectors = smooth_and_extend(vectors, wanted & ((values > _MEANINGFUL) | (soft_mask > 0)))
        # With the ACS image's mean phase at zero, the phase of one slice continues in the next.
        vectors *= np.exp(1j * np.angle(np.vdot(vectors, image)))
        maps = centre.mixtures.conj().T.astype(np.complex64) @ vectors.reshape(soft_mask.size, -1).T
        sets.append(CoilMaps(maps.reshape(-1, *shape), soft_mask))
    return sets


def _sizes(encoding: Encoding) -> _Sizes:
    return _VOLUME if min(encoding.matrix[:2]) > 1 else _SLICE


def centre_of(standard: Lines, whitener: Complex, encoding: Encoding) -> Centre:
    """As much of the standard ACS as the maps need."""
    kz, ky = standard_rectangle(standard, encoding, _sizes(encoding).n_lines)
    mixtures, powers = principal_coils(standard, whitener, encoding)
    variance = max(noise_variance(standard, mixtures[:_FEWEST_COILS] @ whitener), 1e-10 * powers[0])
    signal = np.maximum(powers - variance / int(encoding.oversampling), 0)
    n_needed = int((np.cumsum(signal[::-1]) > _LOST_SIGNAL * signal.sum()).sum())
    n_alive = int((powers > 1e-9 * powers[0]).sum())
    mixtures = mixtures[: min(max(n_needed, _FEWEST_COILS), n_alive, _MOST_COILS)]
    reach = min(_sizes(encoding).reach, encoding.matrix[2] / 2)
    kx = encoding.kx(np.arange(encoding.n_samples, dtype=float))
    used = np.flatnonzero((kx >= -reach) & (kx < reach))
    block = gather(standard, kz, ky, mixtures @ whitener / np.sqrt(variance), slice(used[0], used[-1] + 1))
    return Centre(block, kx[used], mixtures, float(np.sqrt(variance)), encoding)


def _sensitivities(centre: Centre, axes: Axes, wanted: Mask, wraps: Wraps) -> tuple[Complex, Real]:
    """``(set, z, y, x, coil)`` unit vectors, and their ``(set, z, y, x)`` eigenvalues."""
    # Where an object meets its own other side at the edge of the field of view, two sensitivities share
    # the eigenvalue one. Starting from further inside picks the one that belongs there, and starting
    # from the other side picks the other.
    edges = np.where(wraps, _UNWRAPPED, 0.5).clip(
        0, (0.5 - _BLUR / np.array(centre.block.acquired.shape)).clip(0)
    )
    z, y = (axis.clip(-edge, edge) for axis, edge in zip(axes, edges, strict=False))
    sides = list(itertools.product(*((1, -1)[: 1 + wrapped] for wrapped in wraps)))[: len(centre.mixtures)]
    starts = unit(np.array([blurred_image(centre, (a * z, b * y, axes[2])) for a, b in sides]))
    if len(centre.mixtures) == 1:
        return starts, np.ones(starts.shape[:-1], np.float32)
    return leading_eigenvectors(_planes(centre), axes, starts, wanted)


def _planes(centre: Centre) -> Planes:
    """The block at its own resolution along x, a little beyond the field of view if the readout allows."""
    block, kx, encoding = centre.block, centre.kx, centre.encoding
    density = len(kx) / encoding.oversampling
    extent = min(1.1, encoding.oversampling)
    n_planes = max(1, int(density * extent + 1e-6))
    x = (np.arange(n_planes) - n_planes // 2) / density
    transform = fourier_matrix(kx, x).conj().T / np.float32(np.sqrt(len(kx)))
    data = (transform @ block.data.reshape(-1, len(kx)).T).reshape(n_planes, *block.data.shape[:3])
    energy = power(data).sum((1, 2, 3)) - data[0].size
    touches_ends = energy[np.abs(x) > 0.47].sum() > 0.01 * energy.sum()
    return Planes(data, x, 1.35 if touches_ends else extent)


def blurred_image(centre: Centre, axes: Axes, sharp: int | None = None) -> Complex:
    """``(z, y, x, coil)`` images without ringing, scaled so that their noise has unit variance.

    sharp: an axis along which they are left to ring, at the same scale of signal.
    """
    block, kx = centre.block, centre.kx
    matrices: list[Complex] = []
    for k, axis in zip((block.kz.astype(float), block.ky.astype(float), kx), axes, strict=True):
        # Each side has its own width, so that a block off the centre still peaks at k = 0.
        window = np.cos(np.pi / 2 * k / np.where(k < 0, 1 - k[0], 1 + k[-1])) ** 2
        window *= np.abs(k) <= len(axis) / 2
        weights = (window > 0 if len(matrices) == sharp else window) / np.linalg.norm(window)
        matrices.append(fourier_matrix(k, axis).conj().T * weights.astype(np.float32))
    hybrid = (block.data.reshape(-1, len(kx)) @ matrices[2].T).reshape(*block.data.shape[:3], -1)
    return np.ascontiguousarray(along_lines(hybrid, matrices[0], matrices[1]).swapaxes(2, 3))
