"""The g-factor map that goes with an image: exact on a lattice, and by replicas for any other mask."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpjc_stream._maths.model.encoding import Real
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._maths.solvers.lattice import LatticeSystems
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._maths.solving import Solving

_REPLICAS = 32
"""A voxel's value is then good to 9%, and a mean over the tissue to far less."""


def gfactor_of(
    problem: ImageProblem, settings: SolverSettings, progress: Callable[[int, int], None]
) -> tuple[Real, str]:
    """The ``(z, y, x)`` map on the frame, zero outside the object, and how it was found."""
    if not settings.gfactor_replicas:
        linear = ImageProblem(problem.parts, problem.frame, SolverSettings("direct"))
        if linear.plan.lattices:
            values = LatticeSystems(linear.maps, linear.plan.lattices, 0).gfactor()
            lines = "" if linear.plan.all_on_lattice else ", for the lines on the lattice"
            return linear.finish_map(values), f"exact, of least squares without regularisation{lines}"
    n_replicas = settings.gfactor_replicas or _REPLICAS
    method = f"{n_replicas} replicas, of solver={problem.plan.solver} with its regularisation"
    return _by_replicas(problem, settings, n_replicas, progress), method


def _by_replicas(
    problem: ImageProblem, settings: SolverSettings, n_replicas: int, progress: Callable[[int, int], None]
) -> Real:
    """Pseudo multiple replicas: the spread of the image when more noise, as strong as its own, is added."""
    matrix, grid, rng = problem.calibration.encoding.matrix, problem.maps[0].grid, np.random.default_rng(0)
    mean = np.zeros((len(problem.maps[0].support), *matrix), np.complex64)
    squares = np.zeros(mean.shape, np.float32)
    for done in range(1, n_replicas + 1):
        found = Solving(settings).finish(problem.with_more_noise(rng), lambda done, total: None)
        if problem.plan.solver == "fista":  # to stop at another step would count as noise
            settings = replace(settings, iterations=len(found.history))
        step = (
            np.stack([grid.to_matrix(each, matrix) for each in found.image.reshape(-1, *grid.shape)]) - mean
        )
        mean += step / done
        squares += np.abs(step) ** 2 * (1 - 1 / done)
        progress(done, n_replicas)
    expected = problem.variance * math.prod(matrix[:2]) / len(problem.k)
    values = problem.finish_map(np.sqrt(squares / (expected * (n_replicas - 1))), is_on_matrix=True)
    return values * problem.finish_map(problem.maps[0].support.astype(np.float32))
