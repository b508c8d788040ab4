"""What is behind the gadgets, the Python interface and `compare`: compress, solve, finish."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.diagnosis import Diagnosis, count_spikes
from gpjc_stream._maths.finish.shaping import Frame, to_frame
from gpjc_stream._maths.gfactor_maps import gfactor_of
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Complex, Integers, Lines, Real
from gpjc_stream._maths.model.sampling import foresee_lattice, typical_lattice
from gpjc_stream._maths.plan import plan_solve
from gpjc_stream._maths.problem import ImageProblem
from gpjc_stream._maths.residual import Residual
from gpjc_stream._maths.solvers.lattice import Unknowns
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._maths.solving import Solving
from gpjc_stream._maths.spikes import spike_warning
from gpjc_stream._maths.thresholds import NOT_PLAIN

_SPIKE_ROUNDS = 4
_SPIKE_GAIN, _SPIKE_EXCESS = 0.6, 0.05
"""The most that may be left of the residual and of its excess, if spikes were its cause."""


@dataclass(frozen=True, eq=False)
class Solution:
    """image: ``(z, y, x)`` on the frame, in units of the noise of one fully sampled scan.

    encoded: the same on the encoding's matrix.
    gfactor: like the image, zero outside the object; gfactor_method says how it was found.
    residuals: each group's data less the model's.
    convergence: the residual of the data over their norm, at each iteration.
    misfit: the part of the signal that neither the image nor the noise explains, as a fraction of it.
    """

    image: Complex
    encoded: Complex
    gfactor: Real | None
    gfactor_method: str
    solver: str
    residuals: Sequence[Residual]
    convergence: list[float]
    misfit: float
    warnings: tuple[str, ...]


def compress(
    states: Sequence[tuple[SignalModel, Lines]],
    method: str = "joint",
    factor: float | None = None,
    n_averages: float = 1,
) -> list[GroupLines]:
    """Equations 6 to 13 for all the raw lines of an image at once, a group for each state."""
    return [
        GroupModel(calibration, design_compression(calibration, lines.k, method, factor)).compress(
            lines, n_averages
        )
        for calibration, lines in states
    ]


def prepare(group: GroupModel, first_k: Integers, settings: SolverSettings) -> None:
    """Do what needs no data, for the sampling that a scan's first ``(line, 2)`` suggest."""
    matrix = group.calibration.encoding.matrix
    lattice = foresee_lattice(first_k, matrix)
    with single_threaded_blas():
        plan = plan_solve([(group, first_k)], settings, [lattice])
        group.maps(*plan.size).keep(iterating=plan.solver != "direct")
        group.noise(lattice or typical_lattice(matrix))


def solve(
    parts: Sequence[GroupLines],
    settings: SolverSettings,
    frame: Frame | None = None,
    presumed_plain: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
    solving: Solving | None = None,
) -> Solution:
    """Solve for the image of these lines, finish it, and say what is doubtful about it.

    presumed_plain: whether the scan is taken to be unmodulated only because it has no modulated ACS.
    solving: what was worked ahead for this image.
    """
    with single_threaded_blas():
        problem = ImageProblem(parts, frame, settings)
        solver = problem.plan.solver
        if problem.plan.lattice is None and solver == "direct":
            raise GpjcError("solver=direct needs regular or CAIPI sampling without gaps; set solver=fista")
        found = (solving or Solving(settings)).finish(problem, progress)
        found, diagnosis, n_spikes = _without_spikes(problem, found, settings)
        encoded, energy = problem.on_matrix(found.image), problem.levels.energy
        noise = problem.variance * sum(part.data.size for part in parts)
        misfit = math.sqrt(max(0, found.history[-1] - noise) / energy)
        untuned = replace(settings, gfactor=False, gfactor_replicas=None) == SolverSettings(settings.solver)
        if presumed_plain and untuned and misfit > NOT_PLAIN:
            raise GpjcError(
                f"the scan has no modulated ACS, yet plain SENSE leaves {misfit:.0%} of it unexplained "
                "(if it is not modulated, set modulation=off)"
            )
        warnings = [
            *diagnosis.warnings(encoded),
            *(Doubt(Code.SETTING, each) for each in settings.without_effect(solver)),
        ]
        if n_spikes:
            warnings.append(spike_warning(n_spikes, "residual of the image"))
        wants_map = settings.gfactor or settings.gfactor_replicas
        gfactor, method = gfactor_of(problem, settings, progress) if wants_map else (None, "")
        return Solution(
            to_frame(encoded, problem.frame),
            encoded,
            gfactor,
            method,
            solver,
            diagnosis.residuals,
            [math.sqrt(residual / energy) for residual in found.history],
            max(each.unexplained for each in diagnosis.residuals),
            tuple(warnings),
        )


def _without_spikes(
    problem: ImageProblem, found: Unknowns, settings: SolverSettings
) -> tuple[Unknowns, Diagnosis, int]:
    """Solve again without the cells that spikes hold, if the residual shows any; and count them."""
    solver = problem.plan.solver
    diagnosis = Diagnosis(problem, found.residuals, solver)
    if not (cells := diagnosis.spikes()):
        return found, diagnosis, 0
    last = diagnosis
    for index in range(_SPIKE_ROUNDS):
        mended = ImageProblem(last.without(cells, index == 0), problem.frame, settings)
        again = Solving(settings).finish(mended, lambda done, total: None)
        last = Diagnosis(mended, again.residuals, solver)
        if last.total > _SPIKE_GAIN * diagnosis.total:
            break
    if last.total > _SPIKE_GAIN * diagnosis.total or last.excess > max(1, _SPIKE_EXCESS * diagnosis.excess):
        return found, diagnosis, 0
    return again, last, count_spikes(cells)
