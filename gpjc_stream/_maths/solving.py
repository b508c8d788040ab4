"""Runs the chosen solver on an image's problem, from whatever was done while its lines arrived."""

from collections.abc import Callable

import numpy as np

from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._maths.solvers.fista import Fista
from gpjc_stream._maths.solvers.iterative import ConjugateGradients, IterativeSolver
from gpjc_stream._maths.solvers.lattice import LatticeSystems, Unknowns
from gpjc_stream._maths.solvers.settings import SolverSettings

_REFINING_STEPS = 16
_LAST_GAIN = 1e-3
"""Where cycles differ, a step that explains less than this share of the noise in the unknowns is the last."""
_FALSE_ZEROS = 0.1
"""Zeros at lattice points without a line are harmless while they leave this much noise for each unknown."""


class Solving:
    """One image's solver. `work_ahead` may be called on the lines so far, again and again."""

    def __init__(self, settings: SolverSettings) -> None:
        self._settings = settings
        self._fista: tuple[ImageProblem, Fista] | None = None

    def work_ahead(self, problem: ImageProblem) -> bool:
        """Do a small piece of what would be left for the end. False if these lines leave none."""
        solver = problem.plan.solver
        if solver == "direct" and problem.plan.lattices:
            return self._lattice_systems(problem).factor_some()
        if solver != "fista" or self._settings.iterations:
            return False
        steps = self._fista_on(problem)
        if not steps.settled:
            steps.step()
        return not steps.settled

    def finish(self, problem: ImageProblem, progress: Callable[[int, int], None]) -> Unknowns:
        """Algorithm 1 for the lines on a lattice, and an iteration over all lines where that is not exact."""
        settings, solver = self._settings, problem.plan.solver
        if solver == "fista":
            image, history = _run(self._fista_on(problem), settings.iterations, progress)
            self._fista = None  # its arrays make room for the residuals
            return _with_residuals(problem, image, history)
        damping = problem.levels.damping(settings.lambda_l2)
        iterations = settings.iterations if solver == "lsqr" else None
        if not problem.plan.lattices:
            noise = (problem.levels.noise * problem.levels.rms) ** 2 * problem.maps[0].starts[-1]
            enough = 0 if problem.maps[0].compression.cycles.repeats else _LAST_GAIN * noise
            steps = ConjugateGradients(problem.operator, problem.data, damping, None, enough)
            return _with_residuals(problem, *_run(steps, iterations, progress))
        taken = [
            (part.k, part.data) if problem.plan.all_on_lattice else (part.k[own], part.data[own])
            for lattice, part in zip(problem.plan.lattices, problem.parts, strict=True)
            for own in [lattice.contains(part.k)]
        ]
        found = self._lattice_systems(problem).solve(taken, solver == "direct", iterations, progress)
        false_zeros = found.history[-1] - sum(map(_energy, found.residuals))
        harmless = (
            false_zeros
            <= _FALSE_ZEROS * problem.variance * problem.maps[0].starts[-1] + 1e-4 * found.history[-1]
        )
        if problem.plan.all_on_lattice and (harmless or iterations):
            return found
        start = None if iterations else found.image.reshape(problem.operator.image_shape)
        steps = ConjugateGradients(problem.operator, problem.data, damping, start)
        image, history = _run(steps, iterations, progress, _REFINING_STEPS)
        del steps, found, start
        return _with_residuals(problem, image, history)

    def _lattice_systems(self, problem: ImageProblem) -> LatticeSystems:
        assert problem.plan.lattices is not None
        wanted = LatticeSystems(
            problem.maps, problem.plan.lattices, problem.levels.damping(self._settings.lambda_l2)
        )
        group = problem.parts[0].group
        if not (isinstance(group.systems, LatticeSystems) and group.systems.equals(wanted)):
            group.systems = wanted
        return group.systems

    def _fista_on(self, problem: ImageProblem) -> Fista:
        earlier, steps = self._fista or (None, None)
        if steps is None or earlier is not problem:
            settings, levels = self._settings, problem.levels
            terms = (
                problem.data,
                levels.line_weights(),
                levels.penalties(settings.lambda_wavelet, settings.lambda_tv),
            )
            if (
                steps is not None
                and earlier is not None
                and np.array_equal(earlier.operator.support, problem.operator.support)
            ):
                steps.take_lines(problem.operator, *terms)
            else:
                steps = Fista(problem.operator, *terms, wavelet=settings.wavelet)
        self._fista = problem, steps
        return steps


def _run(
    steps: IterativeSolver,
    iterations: int | None,
    progress: Callable[[int, int], None],
    most: int | None = None,
) -> tuple[Complex, list[float]]:
    history = steps.run(iterations, progress, most)
    return steps.image, history


def _with_residuals(problem: ImageProblem, image: Complex, history: list[float]) -> Unknowns:
    residuals = problem.residuals(image)
    return Unknowns(image, residuals, [*history[:-1], sum(map(_energy, residuals))])


def _energy(values: Complex) -> float:
    return float(np.vdot(values, values).real)
