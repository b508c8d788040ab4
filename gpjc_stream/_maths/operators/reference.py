"""The operator of one group of lines in plain NumPy. This is its definition; `fused` is its fast path."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft

from gpjc_stream._host.threads import n_threads, parallel_map
from gpjc_stream._maths.compress.virtual_maps import VirtualMaps
from gpjc_stream._maths.model.encoding import Complex, Integers
from gpjc_stream._maths.model.encoding_vectors import Voxels
from gpjc_stream._maths.operators.operator import Operator

_BATCH_VALUES = 2**20


class ReferenceOperator(Operator):
    """Equation 15. In each fold: multiply by the virtual maps, sum along x, transform z and y, and sample.

    k: ``(line, 2)``.
    """

    def __init__(self, maps: VirtualMaps, k: Integers) -> None:
        self._maps, self._cycles, grid = maps, maps.compression.cycles, maps.grid
        self.support = maps.support if len(maps.support) > 1 else maps.support[0]
        self.image_shape = self.support.shape
        self.data_shape = len(k), maps.compression.n_maps, self._cycles.n_cycles
        self._lines = k[:, 0] % grid.n_z, k[:, 1] % grid.n_y
        # An FFT counts voxels from the corner, and the model from the centre.
        turns = k[:, 0] * (grid.n_z // 2) / grid.n_z + k[:, 1] * (grid.n_y // 2) / grid.n_y
        self._recentre = np.exp(2j * np.pi * turns).astype(np.complex64)[:, None]

    def _forward(self, image: Complex) -> Complex:
        from scipy import sparse  # slow to import

        image, maps = image.reshape(self._maps.support.shape), self._maps
        folded = np.empty((maps.grid.n_folds, self.data_shape[0], maps.n_maps), np.complex64)
        for fold in range(len(folded)):
            planes = np.zeros((maps.grid.n_z, maps.grid.n_y, maps.n_maps), np.complex64)
            for voxels, columns in self._batches(fold):
                rows, row = np.unique(voxels.z.astype(int) * maps.grid.n_y + voxels.y, return_inverse=True)
                summing = sparse.csr_array((image[voxels], (row, np.arange(len(row)))))
                planes.reshape(-1, maps.n_maps)[rows] += summing @ columns
            spectra = fft.fft2(planes, axes=(0, 1), norm="ortho", overwrite_x=True, workers=n_threads())
            folded[fold] = spectra[self._lines] * self._recentre
        return self._cycles.unfold(folded)

    def _adjoint(self, data: Complex) -> Complex:
        maps = self._maps
        image = np.zeros(maps.support.shape, np.complex64)
        for fold, values in enumerate(self._cycles.fold(data)):
            spectra = np.zeros((maps.grid.n_z, maps.grid.n_y, maps.n_maps), np.complex64)
            spectra[self._lines] = values * self._recentre.conj()
            planes = fft.ifft2(spectra, axes=(0, 1), norm="ortho", overwrite_x=True, workers=n_threads())
            for voxels, columns in self._batches(fold):
                image[voxels] = np.einsum("vm,vm->v", columns.conj(), planes[voxels.z, voxels.y])
        return image.reshape(self.image_shape)

    def _batches(self, fold: int) -> Iterator[tuple[Voxels, Complex]]:
        """The fold's voxels, some at a time, with their ``(voxel, map)`` virtual maps."""
        voxels, columns = self._maps.folds[fold], self._maps.columns(fold)
        size = max(256, _BATCH_VALUES // self._maps.n_maps)
        parts = [np.arange(at, min(at + size, len(voxels.x))) for at in range(0, len(voxels.x), size)]
        for at in range(0, len(parts), n_threads()):
            some = parts[at : at + n_threads()]
            yield from zip(map(voxels.take, some), parallel_map(columns, some), strict=True)
