"""Unfold each coil's ACS onto a doubled field of view, with the modulation alone.

The standard block holds the sum of the places that wrap onto each other. In the modulated block each has
the phase of its own field. Together they give every place's image, with no assumption about the coils.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpjc_stream._maths.calibrate.blocks import Block, along_lines, fourier_matrix, power
from gpjc_stream._maths.calibrate.coils.maps import Wraps
from gpjc_stream._maths.model.calibration import Field, polynomial, sample_along_x
from gpjc_stream._maths.model.encoding import Complex, Encoding, Integers, Real, phasor, positions

_EXTENT = 1.1  # along x, in fields of view
_SPARE = 6  # rows beyond the number of lines, for what the modulation brings in from outside the blocks
_DEPTH = 0.25  # how far beyond the field of view tissue is expected, before the data have been asked
_MODEL_ERROR = 0.01  # of the bright parts: it counts as noise, and so much is allowed anywhere
_STEPS = 4
_GAIN_COILS = 3


class Unfolding:
    """The two blocks, cut to the ``samples`` near the centre of k-space, with noise of unit variance.

    Images are ``(z, y, x, coil)``. Fields are in fractions of the doubled field of view.
    """

    def __init__(
        self, standard: Block, modulated: Block, samples: Integers, encoding: Encoding, wraps: Wraps
    ) -> None:
        self._standard, self._samples = standard, samples.astype(float)
        self._kx = encoding.kx(self._samples)
        self._places = [1 + wrapped for wrapped in wraps]
        pairs = (standard.kz, modulated.kz), (standard.ky, modulated.ky)
        self._rows = [1 if len(a) == 1 else int(np.ptp(np.append(a, b))) + _SPARE for a, b in pairs]
        z, y = ((np.arange(n * m) + 0.5) / n - m / 2 for n, m in zip(self._rows, self._places, strict=True))
        self._axes = z, y, positions(math.ceil(_EXTENT * np.ptp(self._kx)) + 2) * _EXTENT
        self._to_lines = [
            (
                self._transform(0, block.kz)[:, : self._rows[0]],
                self._transform(1, block.ky)[:, : self._rows[1]],
            )
            for block in (standard, modulated)
        ]
        self._data = [np.ascontiguousarray(block.data.swapaxes(2, 3)) for block in (standard, modulated)]
        self._acquired = [block.acquired[..., None, None] for block in (standard, modulated)]
        self._to_samples = self._transform(2, self._kx)

        to_z, to_y = (self._transform(axis, k).conj().T for axis, k in enumerate((standard.kz, standard.ky)))
        folded = along_lines(self._to_samples.conj().T @ self._data[0], to_z, to_y)
        folded *= np.float32(_EXTENT / encoding.oversampling)
        energy = power(folded).mean(-1)
        self._within = (
            folded[..., :_GAIN_COILS] * ((np.abs(z) < 0.5)[:, None] & (np.abs(y) < 0.5))[..., None, None]
        )
        self._floor = _MODEL_ERROR**2 * float(np.quantile(energy, 0.9))
        beyond = np.hypot(*np.ix_(*((np.abs(axis) - 0.5).clip(0) for axis in (z, y))))
        self.first_energy: Real = energy * np.exp(-((beyond[..., None] / _DEPTH) ** 2))

    def solve(
        self, field: Field, displacement: Real | None, energy: Real, n_coils: int | None = None
    ) -> tuple[Complex, float]:
        """The images of the first coils, and the fraction of the modulated block that they leave.

        energy: ``(z, y, x)``, what each voxel is expected to hold. Passing that of the last images on to
        the next empties the air, and settles what the modulation alone leaves open.
        """
        data = [each[..., :n_coils] for each in self._data]
        plain = np.tile(self._to_samples, math.prod(self._places))
        waved = plain * phasor(-self._phase(field, displacement))
        data[1] = data[1] / self._gain(waved)
        expected = ndimage.uniform_filter(energy, 3).clip(0) + self._floor
        damping = self._by_row((1 + self._floor) / expected).astype(np.float32)[..., None]
        parts = list(zip((self._to_samples, waved), self._to_lines, self._acquired, strict=True))
        n_places = math.prod(self._places)

        def forward(images: Complex) -> list[Complex]:
            summed = images.reshape(*self._rows, n_places, -1, images.shape[-1]).sum(2)
            return [
                along_lines(matrix @ each, *lines) * acquired
                for each, (matrix, lines, acquired) in zip((summed, images), parts, strict=True)
            ]

        def adjoint(blocks: list[Complex]) -> Complex:
            terms = [
                along_lines(block.conj(), lines[0].T, lines[1].T).swapaxes(2, 3) @ matrix
                for block, (matrix, lines, _) in zip(blocks, parts, strict=True)
            ]
            return np.asarray((np.tile(terms[0], n_places) + terms[1]).swapaxes(2, 3).conj())

        # If the blocks had no edges each row would be a problem of its own, which makes a preconditioner.
        normal = waved.conj().swapaxes(2, 3) @ waved + plain.conj().T @ plain
        inverse = np.linalg.inv(normal + damping * np.eye(plain.shape[1], dtype=np.float32))
        gradient = adjoint(data)
        images, direction, previous = np.zeros_like(gradient), np.zeros_like(gradient), math.inf
        for _ in range(_STEPS):
            scaled = inverse @ gradient
            size = float(np.vdot(gradient, scaled).real)
            direction, previous = scaled + np.float32(size / previous) * direction, size
            change = adjoint(forward(direction)) + damping * direction
            length = np.float32(size / np.vdot(direction, change).real)
            images += length * direction
            gradient -= length * change
        left = power(forward(images)[1] - data[1]).sum() / power(data[1]).sum()
        return self._by_place(images), math.sqrt(left)

    def standard_block(self, images: Complex) -> Block:
        """The standard ACS that a scan with the doubled field of view would have had."""
        kz, ky = (
            np.arange(k[0] * n, k[-1] * n + 1)
            for k, n in zip((self._standard.kz, self._standard.ky), self._places, strict=True)
        )
        to_z, to_y = self._transform(0, kz / self._places[0]), self._transform(1, ky / self._places[1])
        data = (self._to_samples @ along_lines(images, to_z, to_y)).swapaxes(2, 3)
        return Block(kz, ky, np.ascontiguousarray(data), np.ones(data.shape[:2], bool))

    def _gain(self, waved: Complex) -> np.float32:
        """The modulated block's scale, from the middle of the field of view, where nothing wraps."""
        lines = self._to_lines[1]
        predicted = along_lines(waved @ self._by_row(self._within), *lines) * self._acquired[1]
        back = [
            (matrix.conj() * np.cos(np.pi * axis[: matrix.shape[1]] * (n > 1)) ** 8).T.astype(np.complex64)
            for matrix, axis, n in zip(lines, self._axes, self._places, strict=False)
        ]
        one, other = (along_lines(each[..., :_GAIN_COILS], *back) for each in (predicted, self._data[1]))
        return np.float32(abs(np.vdot(one, other) / np.vdot(one, one)))

    def _transform(self, axis: int, k: Real | Integers) -> Complex:
        n = (*self._rows, len(self._axes[2]))[axis]
        return fourier_matrix(k.astype(float), self._axes[axis]) / np.float32(math.sqrt(n))

    def _phase(self, field: Field, displacement: Real | None) -> Real:
        """``(z row, y row, sample, place x)`` in radians."""
        z, y, x = self._axes
        axes = z / self._places[0], y / self._places[1], x
        maps, waveforms = field.maps(axes), field.waveforms(self._samples)
        if displacement is not None:
            moved = polynomial(displacement, axes)[None]
            maps = np.concatenate([sample_along_x(maps, moved / np.float32(x[1] - x[0])), moved])
            waveforms = np.vstack([waveforms, 2 * np.pi * self._kx])
        by_row = self._by_row(np.moveaxis(maps, 0, -1)).swapaxes(2, 3)
        return np.asarray(waveforms.T.astype(np.float32) @ by_row.astype(np.float32))

    def _by_row(self, values: NDArray[Any]) -> NDArray[Any]:
        """``(z, y, x, ...)`` to ``(z row, y row, place x, ...)``: places that wrap together share a row."""
        split = values.reshape(self._places[0], self._rows[0], self._places[1], self._rows[1], -1)
        return split.transpose(1, 3, 0, 2, 4).reshape(*self._rows, -1, *values.shape[3:])

    def _by_place(self, values: Complex) -> Complex:
        split = values.reshape(*self._rows, *self._places, -1)
        return split.transpose(2, 0, 3, 1, 4).reshape(*map(len, self._axes), -1)
