"""From compressed lines to an image: the choice of solver, grid and weights, and the checks on the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.calibration import Calibration
from gpjc_stream._maths.compression import Compression
from gpjc_stream._maths.cycles import Cycles
from gpjc_stream._maths.encoding import Complex, Encoding, Integers, Real
from gpjc_stream._maths.grid import Grid, fold_data
from gpjc_stream._maths.lattice_solver import solve_lattice
from gpjc_stream._maths.probe import Probe
from gpjc_stream._maths.sampling import Lattice, find_lattice, foresee_lattice
from gpjc_stream._maths.threads import n_threads, single_threaded_blas
from gpjc_stream._maths.virtual_maps import VirtualMaps

SOLVERS = ("auto", "lsqr", "direct", "fista")

_MODEL_ERROR = 0.01
"""How well calibrated maps describe real signal. Weights treat it as noise, which matters at high SNR."""
_DENSITY_POWER = 0.5
_DOUBTFUL_MISFIT = 0.25
_DOUBTFUL_NOISE_RATIO = 1.5


@dataclass(frozen=True)
class SolverSettings:
    """How to solve. None leaves a value to be chosen from the scan.

    solver: ``auto`` is ``direct`` on a lattice and ``fista`` otherwise. Setting a TV or wavelet weight makes
        it ``fista``, and setting only the iterations makes it ``lsqr`` on a lattice.
    lambda_tv, lambda_wavelet: FISTA's weights, in units of the image's RMS value inside the object.
    lambda_l2: the damping of ``lsqr`` and ``direct``, where a fully sampled scan's data term has weight 1.
    """

    solver: str = "auto"
    iterations: int | None = None
    lambda_tv: float | None = None
    lambda_wavelet: float | None = None
    lambda_l2: float | None = None
    gfactor: bool = False

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise GpjcError(f"solver must be one of {', '.join(SOLVERS)}, not {self.solver!r}")
        if self.iterations is not None and self.iterations < 1:
            raise GpjcError(f"iterations must be at least 1, not {self.iterations}")
        for name in ("lambda_tv", "lambda_wavelet", "lambda_l2"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise GpjcError(f"{name} must be a number of at least 0, not {getattr(self, name)}")

    def resolve(self, regular: bool) -> str:
        """The solver for a scan that is on a lattice, or is not."""
        if self.solver != "auto":
            return self.solver
        if not regular or self.lambda_tv or self.lambda_wavelet:
            return "fista"
        return "lsqr" if self.iterations else "direct"


@dataclass(frozen=True, eq=False)
class Solution:
    """image: ``(z, y, x)`` on the encoding's matrix, in units of the noise of one fully sampled scan.

    gfactor: ``(z, y, x)``, zero outside the object; exact for the damped linear solvers on a lattice.
    convergence: the residual of the data over their norm, at each iteration.
    misfit: the part of the signal that neither the image nor the noise explains, as a fraction of it.
    """

    image: Complex
    gfactor: Real | None
    solver: str
    convergence: list[float]
    misfit: float
    warnings: tuple[str, ...]


class Reconstructor:
    """Solves every set of lines that shares a calibration and a compression, with one set of virtual maps."""

    def __init__(self, calibration: Calibration, compression: Compression, settings: SolverSettings) -> None:
        self.calibration, self.compression, self.settings = calibration, compression, settings
        self._maps: VirtualMaps | None = None
        self._noise_ratios: dict[Lattice, float] = {}

    def prepare(self, first_k: Integers) -> None:
        """Do what needs no data, for the sampling that a scan's first ``(line, 2)`` suggest."""
        lattice = foresee_lattice(first_k, self.calibration.encoding.matrix)
        solver = self.settings.resolve(lattice is not None)
        with single_threaded_blas():
            if lattice is None or solver == "fista":
                from gpjc_stream._maths.warm import warm_kernels  # Numba is slow to import

                if solver == "fista":
                    warm_kernels()
                self._maps_for(None)
            else:
                self._maps_for(lattice)
                self._noise_ratio(lattice)

    def solve(
        self,
        k: Integers,
        compressed: Complex,
        n_averages: float = 1,
        progress: Callable[[int, int], None] | None = None,
    ) -> Solution:
        """Reconstruct ``(line, map, cycle)`` data at the distinct ``(line, 2)``, each a mean of ``n_averages``."""
        matrix, k = self.calibration.encoding.matrix, np.asarray(k, np.int64)
        _check_lines(k, matrix)
        lattice = find_lattice(k, matrix)
        solver = self.settings.resolve(lattice is not None)
        if lattice is None and solver == "direct":
            raise GpjcError("solver=direct needs regular or CAIPI sampling without gaps; set solver=fista")
        on_lattice = None if solver == "fista" else lattice
        if on_lattice is not None and not (taken := on_lattice.contains(k)).all():
            k, compressed = k[taken], compressed[taken]
        with single_threaded_blas():
            return self._solve(
                k, compressed, 1 / n_averages, solver, on_lattice, progress or (lambda *_: None)
            )

    def _solve(
        self,
        k: Integers,
        compressed: Complex,
        variance: float,
        solver: str,
        lattice: Lattice | None,
        progress: Callable[[int, int], None],
    ) -> Solution:
        settings, matrix = self.settings, self.calibration.encoding.matrix
        maps = self._maps_for(lattice)
        folded = fold_data(compressed, self.compression.cycles)
        line_energy = np.einsum("flm,flm->l", folded.view(np.float32), folded.view(np.float32), dtype=float)
        energy, n_voxels = float(line_energy.sum()), max(1, int(maps.support.sum()))
        if not 0 < energy < math.inf:
            raise GpjcError(
                "the imaging lines are all zero" if energy == 0 else "the imaging lines are not finite"
            )
        areas = np.full(len(k), lattice.acceleration) if lattice else _line_areas(k, matrix)
        signal = line_energy - variance * folded[:, 0].size
        power = max(float(signal @ areas) / n_voxels, variance)
        noise = variance / power + _MODEL_ERROR**2
        damping = noise if settings.lambda_l2 is None else max(settings.lambda_l2, 1e-7)

        warnings, gfactor = [], None
        if lattice is not None:
            found = solve_lattice(
                maps, lattice, k, folded, damping, direct=solver == "direct",
                iterations=settings.iterations, with_gfactor=settings.gfactor, progress=progress,
            )  # fmt: skip
            image, residuals = found.image, found.residuals
            gfactor = None if found.gfactor is None else maps.grid.nearest(found.gfactor, matrix)
            if (ratio := self._noise_ratio(lattice)) > _DOUBTFUL_NOISE_RATIO:
                warnings.append(
                    f"compressing {self.compression.factor:.1f}x raises this scan's noise and aliasing about "
                    f"{ratio:.1f}-fold; lower compression_factor"
                )
        else:
            from gpjc_stream._maths.fista import conjugate_gradients, fista  # Numba is slow to import
            from gpjc_stream._maths.folded_operator import FoldedOperator

            if solver == "lsqr":
                model_op = FoldedOperator(maps, k, folded)
                image, residuals = conjugate_gradients(model_op, damping, settings.iterations, progress)
            else:
                weights = areas**_DENSITY_POWER
                model_op = FoldedOperator(maps, k, folded, weights / weights.mean())
                wavelet = 6 * noise if settings.lambda_wavelet is None else settings.lambda_wavelet
                tv = noise if settings.lambda_tv is None else settings.lambda_tv
                rms = math.sqrt(power)
                image, residuals = fista(model_op, wavelet * rms, tv * rms, settings.iterations, progress)
            if settings.gfactor:
                warnings.append("no g-factor map: it needs regular sampling and solver=direct or lsqr")

        misfit = math.sqrt(max(0, residuals[-1] - variance * folded.size) / energy)
        if misfit > _DOUBTFUL_MISFIT:
            warnings.append(
                f"the image leaves {misfit:.0%} of the signal unexplained: the solver stopped early, or the "
                "calibration does not describe the imaging lines (motion, or another modulation)"
            )
        if folded.size < n_voxels and solver != "fista":
            warnings.append("there are fewer data than voxels, so the image is aliased")
        return Solution(
            self.calibration.undistort(maps.grid.to_matrix(image, matrix)),
            gfactor,
            solver,
            [math.sqrt(residual / energy) for residual in residuals],
            misfit,
            tuple(warnings),
        )

    def _maps_for(self, lattice: Lattice | None) -> VirtualMaps:
        """The maps on a grid over which the lattice repeats, or else on one that the fused FFT can take."""
        encoding = self.calibration.encoding
        n_z, n_y, _ = encoding.matrix
        sizes = lattice.padded(n_z, n_y) if lattice else (fft.next_fast_len(n, real=True) for n in (n_z, n_y))
        grid = Grid.of(encoding, self.compression.cycles, *sizes)
        if self._maps is None or self._maps.grid != grid:
            self._maps = VirtualMaps(self.calibration, self.compression, grid)
            self._maps.keep()
        return self._maps

    def _noise_ratio(self, lattice: Lattice) -> float:
        if lattice not in self._noise_ratios:
            probe = Probe(self.calibration, self.compression.cycles, lattice)
            self._noise_ratios[lattice] = self.compression.noise_ratio(probe)
        return self._noise_ratios[lattice]


def estimate_memory(
    encoding: Encoding, n_coils: int, period: float | None, method: str, factor: float | None
) -> int:
    """The bytes that reconstructing one image may need at its peak."""
    n_z, n_y, n_x = encoding.matrix
    length = encoding.oversampling if period is None else period
    cycles = Cycles.of(encoding, period)
    n_maps = n_coils * cycles.n_phases
    if method != "none":
        n_maps = min(n_maps, math.ceil(n_coils * length / (factor or (10 if method == "joint" else 1))))
    n_voxels = n_z * n_y * n_x
    model = 0.7 * n_voxels * 4 * n_maps
    data = 3 * 8 * n_maps * cycles.n_cycles * n_z * n_y / 4
    building = 16 * n_coils * n_voxels * min(1, n_threads() / cycles.n_cycles)
    return int(3e8 + model + data + building + 100 * n_voxels)


def _check_lines(k: Integers, matrix: tuple[int, int, int]) -> None:
    if len(k) == 0:
        raise GpjcError("there are no imaging lines")
    index = k + np.array(matrix[:2]) // 2
    if (outside := ((index < 0) | (index >= matrix[:2])).any(axis=1)).any():
        raise GpjcError(f"line (kz, ky) = {tuple(k[outside][0].tolist())} is outside the matrix {matrix}")
    if len(np.unique(k, axis=0)) < len(k):
        raise GpjcError("an imaging line occurs twice; average its copies first")


def _line_areas(k: Integers, matrix: tuple[int, int, int]) -> Real:
    """How much of k-space each ``(line, 2)`` stands for, in lines, from the density around it."""
    from scipy.ndimage import gaussian_filter

    taken = np.zeros(matrix[:2])
    where = tuple((k + np.array(matrix[:2]) // 2).T)
    taken[where] = 1
    return np.asarray(1 / gaussian_filter(taken, 3.0, mode="reflect")[where])
