"""Compiling the kernels before the first scan needs them."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from gpjc_stream._maths import pipeline
from gpjc_stream._maths.model.calibration import CoilMaps, Field, SignalModel
from gpjc_stream._maths.model.encoding import Encoding, Lines
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._maths.simd import has_jit
from gpjc_stream._maths.solvers.settings import SolverSettings

_LARGE_VOXELS = 2**18


def load_kernels_for(encoding: Encoding) -> None:
    """Start Numba if the scan is so large that any solver will need it."""
    if has_jit() and min(encoding.matrix) > 1 and math.prod(encoding.matrix) >= _LARGE_VOXELS:
        _load_interpolation()


@cache
def _load_interpolation() -> None:
    from gpjc_stream._maths.compress.kernels import interpolate_block

    none, weights = np.zeros(0, np.int64), np.zeros((0, 0), np.float32)
    interpolate_block(
        np.zeros((0,) * 6, np.float32), (none,) * 3, (weights,) * 3, none, none, np.zeros(0, np.int16),
        np.zeros((0,) * 3, np.int16), np.zeros(0, np.float32),
    )  # fmt: skip


@cache
def warm_kernels() -> None:
    """Load every kernel from the cache on disk, or compile it, by reconstructing a tiny scan."""
    if not has_jit():
        return
    shape = (8, 8, 8)
    coils = CoilMaps(np.ones((1, *shape), np.complex64), np.ones(shape, np.float32))
    calibration = SignalModel(Encoding(shape, 8, 4, 1), np.ones((1, 1), np.complex64), coils, None)
    k = np.array([[0, 0], [1, 3]])
    lines = Lines(k, np.ones((len(k), 1, 8), np.complex64))
    parts = pipeline.compress([(calibration, lines)], "none")
    _load_interpolation()
    pipeline.solve(parts, SolverSettings("fista", iterations=1))
    ImageProblem(parts).operator.normal(np.ones(shape))
    parts[0].group.maps(*shape[:2]).is_large = True
    on_lattice = replace(parts[0], k=np.array([[0, 0], [0, 2]]))
    pipeline.solve([on_lattice], SolverSettings("direct"))
    chirped = replace(calibration, field=Field(4, np.ones((1, 1, 1, 1)), np.ones((1, 8))))
    pipeline.solve(pipeline.compress([(chirped, lines)], "none"), SolverSettings(iterations=1))
