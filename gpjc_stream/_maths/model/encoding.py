"""What a scan measures, and the conventions that all the maths shares.

Axes are ordered ``(..., coil, z, y, x)``, with x the readout. Positions are fractions of the encoded
field of view (without readout oversampling), zero at index ``n // 2``. Spatial frequencies are cycles
per field of view. Time is counted in ADC samples from the first sample of the readout. Sample ``t`` of
the line ``(kz, ky)`` is, up to one scale for the whole scan (equation 1 of Tian and Scheffler)::

    sum over r of  image(r) coil(r) exp(-i phase(r, t)) exp(-2 pi i (kz z + ky y + kx(t) x))

with ``kx(t) = (t - center_sample) / oversampling``. Equation numbers in this package are that paper's.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError

Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Real: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Axes: TypeAlias = tuple[Real, Real, Real]
"""The z, y and x positions of a separable grid, each 1D, in fractions of the field of view."""


def positions(n: int) -> Real:
    """Where the ``n`` voxels that fill the field of view lie, in fractions of it."""
    return (np.arange(n) - n // 2) / n


def phasor(angle: Real) -> Complex:
    """``exp(i angle)`` in single precision, several times faster than the complex exponential."""
    angle = angle.astype(np.float32, copy=False)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


def grid_axes(shape: tuple[int, ...]) -> Axes:
    """The positions of a ``(z, y, x)`` grid that fills the field of view."""
    n_z, n_y, n_x = shape
    return positions(n_z), positions(n_y), positions(n_x)


@dataclass(frozen=True)
class Encoding:
    """The Fourier encoding of a scan.

    matrix: ``(z, y, x)`` voxels across the encoded field of view; x excludes readout oversampling.
    n_samples: ADC samples in a readout. An asymmetric echo has fewer than ``matrix[2] * oversampling``.
    center_sample: the sample at which kx is zero.
    oversampling: ADC samples per cycle of kx across the field of view.
    """

    matrix: tuple[int, int, int]
    n_samples: int
    center_sample: float
    oversampling: float

    def __post_init__(self) -> None:
        if len(self.matrix) != 3 or min(self.matrix) < 1:
            raise GpjcError(f"the matrix must be three positive sizes (z, y, x), not {self.matrix}")
        if not 0 <= self.center_sample < self.n_samples:
            raise GpjcError(f"center_sample {self.center_sample} is outside the {self.n_samples} samples")
        if not 1 <= self.oversampling <= self.n_samples:
            raise GpjcError(f"readout oversampling {self.oversampling} is not from 1 to {self.n_samples}")

    def kx(self, samples: Real) -> Real:
        """The readout's spatial frequency at times ``samples``, in cycles per field of view."""
        return (samples - self.center_sample) / self.oversampling


@dataclass(frozen=True, eq=False)
class Lines:
    """Readouts and where they lie in k-space.

    k: ``(line, 2)`` integers, ``(kz, ky)`` counted from the centre of k-space.
    data: ``(line, coil, sample)`` complex, as received: not whitened, at any scale.
    """

    k: Integers
    data: Complex

    def __post_init__(self) -> None:
        if self.data.ndim != 3 or self.k.shape != (len(self.data), 2):
            raise GpjcError(
                "lines need k of shape (line, 2) and data of shape (line, coil, sample), "
                f"not {self.k.shape} and {self.data.shape}"
            )
        if not np.issubdtype(self.k.dtype, np.integer):
            raise GpjcError(f"k must hold whole line numbers, not {self.k.dtype}")


def some_lines(lines: Lines, chosen: Mask | Integers) -> Lines:
    """Those that a mask or some indices choose."""
    return Lines(lines.k[chosen], lines.data[chosen])
