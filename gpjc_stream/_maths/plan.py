"""The one place where an image's solver and grid are chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from gpjc_stream._maths.compress.group import GroupModel
from gpjc_stream._maths.model.encoding import Integers
from gpjc_stream._maths.model.given import is_given
from gpjc_stream._maths.model.sampling import Lattice, find_lattice
from gpjc_stream._maths.simd import has_jit
from gpjc_stream._maths.solvers.settings import SolverSettings


@dataclass(frozen=True)
class SolvePlan:
    """solver: ``direct``, ``lsqr`` or ``fista``.

    lattice: the one that all lines fill together, perhaps with further lines; None for an irregular mask.
    lattices: each group's own, if the image is solved alias set by alias set; else None.
    all_on_lattice: whether that solve takes in every line. If not, a few steps over all lines finish it.
    size: the grid's, along z and y.
    """

    solver: str
    lattice: Lattice | None
    lattices: tuple[Lattice, ...] | None
    all_on_lattice: bool
    size: tuple[int, int]


def plan_solve(
    groups: Sequence[tuple[GroupModel, Integers]],
    settings: SolverSettings,
    foreseen: Sequence[Lattice | None] | None = None,
) -> SolvePlan:
    """For groups and their ``(line, 2)``. foreseen: while lines are still arriving, each group's lattice."""
    first, each_k = groups[0][0], [k for _, k in groups]
    n_z, n_y, _ = matrix = first.calibration.encoding.matrix
    lattice = find_lattice(np.concatenate(each_k), matrix) if foreseen is None else foreseen[0]
    # States that take turns leave gaps in k-space which are too wide for a linear default.
    solver = choose_solver(settings, lattice is not None and len(groups) == 1)
    by_sets = lattice is not None and solver != "fista"
    if not first.compression.cycles.repeats:  # an alias set then holds all of x
        solver = "lsqr" if (solver, settings.solver) == ("direct", "auto") else solver
        by_sets &= solver == "direct" or not has_jit()
    size = fft.next_fast_len(n_z, True), fft.next_fast_len(n_y, True)
    if is_given(first.calibration):
        size, by_sets = (n_z, n_y), by_sets and lattice is not None and lattice.padded(n_z, n_y) == (n_z, n_y)
    if by_sets and (lattices := own_lattices(groups, foreseen)):
        whole = all(own.contains(k).all() for own, k in zip(lattices, each_k, strict=True))
        return SolvePlan(solver, lattice, lattices, whole, lattices[0].padded(n_z, n_y))
    return SolvePlan(solver, lattice, None, False, size)


def choose_solver(settings: SolverSettings, regular: bool) -> str:
    """The one that these settings mean for a scan that is on a lattice, or is not."""
    if settings.solver != "auto":
        return settings.solver
    if not regular or settings.lambda_tv or settings.lambda_wavelet or settings.wavelet != "haar":
        return "fista"
    return "lsqr" if settings.iterations else "direct"


def _shares_unknowns(one: GroupModel, other: GroupModel) -> bool:
    ours, theirs = ([each.coils.soft_mask for each in group.calibration.map_sets] for group in (one, other))
    layouts = {(g.compression.cycles.period, g.compression.cycles.n_folds) for g in (one, other)}
    return one is other or (len(layouts) == 1 and np.array_equal(ours, theirs))


def own_lattices(
    groups: Sequence[tuple[GroupModel, Integers]], foreseen: Sequence[Lattice | None] | None = None
) -> tuple[Lattice, ...] | None:
    """Each group's lattice, if they differ only in origin and each group fills its own across the scan."""
    matrix, each_k = groups[0][0].calibration.encoding.matrix, [k for _, k in groups]
    if not all(_shares_unknowns(groups[0][0], group) for group, _ in groups):
        return None
    found = tuple(each for each in foreseen or (find_lattice(k, matrix) for k in each_k) if each)
    if len(found) < len(each_k) or len({replace(each, origin_z=0, origin_y=0) for each in found}) > 1:
        return None
    if len(each_k) == 1:
        return found
    every, pairs = np.unique(np.concatenate(each_k), axis=0), zip(found, each_k, strict=True)
    return found if all(own.contains(every).sum() == own.contains(k).sum() for own, k in pairs) else None
