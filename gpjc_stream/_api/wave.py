"""A wave scan as three arrays: coil maps, PSF and zero-filled k-space."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.cfl import read_array, release, with_axes
from gpjc_stream._host.threads import parallel_map, single_threaded_blas
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Mask
from gpjc_stream._maths.model.given import NO_MAPS, with_maps, with_psf
from gpjc_stream._maths.problem import ImageProblem

Source = NDArray[Any] | str | Path
_BYTES_AT_ONCE = 2**25
_CHANCE_ZEROS = 0.02
"""The share of a line's samples that may be zero in all coils and count as measured."""


@dataclass(frozen=True, eq=False)
class WaveScan:
    """model: has the maps, and white noise. psf: ``(z, y, sample)``, zero where no line has data."""

    model: SignalModel
    psf: Complex
    lines: Lines

    @classmethod
    def read(cls, maps: Source, psf: Source, kspace: Source) -> WaveScan:
        """From files, or from ``(set, coil, z, y, x)``, ``(z, y, sample)`` and ``(coil, z, y, sample)``."""
        maps, psf, kspace = (
            read_array(each, *kind) if isinstance(each, str | Path) else with_axes(np.asanyarray(each), *kind)
            for each, kind in (
                (maps, (5, "the coil maps")),
                (psf, (3, "the PSF")),
                (kspace, (4, "the k-space")),
            )
        )
        (n_coils, n_z, n_y, n_x), n_samples = maps.shape[1:], kspace.shape[3]
        if kspace.shape != (n_coils, *psf.shape) or psf.shape[:2] != (n_z, n_y) or n_samples < n_x:
            sizes = (" x ".join(map(str, each.shape[::-1])) for each in (maps, psf, kspace))
            raise GpjcError(
                "the shapes disagree: the maps are {}, the PSF {} and the k-space {}; in BART's order they "
                "must be (sx, sy, sz, coil, set), (wx, sy, sz) and (wx, sy, sz, coil), with wx >= sx".format(
                    *sizes
                )
            )
        lines, sampled = _lines_of(kspace)
        for name, values in (("coil maps", maps), ("PSF", psf), ("k-space", lines.data)):
            if not all(np.isfinite(part).all() for part in values):
                raise GpjcError(f"there is NaN or infinity in the {name}")
        encoding = Encoding((n_z, n_y, n_x), n_samples, n_samples // 2, n_samples / n_x)
        model = with_maps(SignalModel(encoding, np.eye(n_coils, dtype=np.complex64), NO_MAPS, None), maps)
        release(maps)
        return cls(model, np.asarray(psf * sampled, np.complex64), lines)

    def problem(self, compression: str | None = None, factor: float | None = None) -> ImageProblem:
        """By default a PSF that repeats is compressed jointly.

        With any other, mixing samples saves no time.
        """
        with single_threaded_blas():
            model = with_psf(self.model, self.psf)
            method = compression or ("joint" if model.field and model.field.sampled is None else "rf")
            return ImageProblem(pipeline.compress([(model, self.lines)], method, factor))


def _lines_of(kspace: NDArray[Any]) -> tuple[Lines, Mask]:
    """The lines that are not zero, and which samples they have."""
    has_data = np.zeros(kspace.shape[:3], bool)
    for part in _parts(kspace):
        has_data[part[:3]] |= np.array(parallel_map(_rows_with_data, kspace[part].swapaxes(0, 1))).swapaxes(
            0, 1
        )
    acquired, alive = np.asarray(has_data.any(0)), np.asarray(has_data.any((1, 2)))
    if not acquired.any():
        raise GpjcError("the k-space is zero everywhere")
    if (lacking := np.argwhere((has_data != acquired) & alive[:, None, None])).size:
        raise GpjcError(
            "the mask differs between coils: coil {} lacks the line at z {}, y {}".format(*lacking[0])
        )
    z, y = np.nonzero(acquired)
    data = np.zeros((len(z), len(kspace), kspace.shape[3]), np.complex64)
    for coils, along_z, along_y, samples in _parts(kspace):
        own = np.isin(z, np.arange(kspace.shape[1])[along_z]) & np.isin(
            y, np.arange(kspace.shape[2])[along_y]
        )
        data[own, coils, samples] = kspace[coils, z[own], y[own], samples].swapaxes(0, 1)
    measured = np.array(parallel_map(lambda line: line.any(0), data))
    sampled = np.asarray(measured.any(0))
    if (gaps := (measured != sampled).mean(1)).max() > _CHANCE_ZEROS:
        at = gaps.argmax()
        raise GpjcError(
            f"the mask differs between samples: the line at z {z[at]}, y {y[at]} lacks {gaps[at]:.0%} of "
            "those that others have; only whole lines, or samples of all lines, can be missing"
        )
    return Lines(np.stack([z, y], 1) - np.array(acquired.shape) // 2, data), sampled


def _rows_with_data(values: NDArray[Any]) -> Mask:
    if values.dtype != np.complex64 or values.strides[-1] != 8:
        return np.asarray(values.any(-1))
    bits = np.bitwise_or.reduce(np.asarray(values).view(np.uint64), -1)  # several times quicker
    return np.asarray(bits & np.uint64(0x7FFFFFFF7FFFFFFF) != 0)  # a masked sample may be -0


def _parts(array: NDArray[Any]) -> Iterator[tuple[slice, ...]]:
    """Slabs along the slowest axis. A file's pages are given back after each."""
    axis = int(np.argmax(np.abs(array.strides) * (np.array(array.shape) > 1)))
    step = max(1, _BYTES_AT_ONCE * array.shape[axis] // array.nbytes)
    for first in range(0, array.shape[axis], step):
        yield tuple(slice(first, first + step) if n == axis else slice(None) for n in range(array.ndim))
        release(array)
