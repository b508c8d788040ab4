from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr as scipy_lsqr

from gpjc_stream._maths import pipeline, solving
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.model.encoding import Lines
from gpjc_stream._maths.model.sampling import Lattice
from gpjc_stream._maths.solvers.lsqr import lsqr
from gpjc_stream._maths.solvers.settings import SolverSettings
from tests.maths.explicit import all_lines, compressed_matrix, random_calibration, random_complex

DAMPING = 0.01


def undamped_noise(rows):
    return np.linalg.norm(np.linalg.pinv(rows), axis=1)


@pytest.mark.parametrize("solver", ["direct", "lsqr"])
@pytest.mark.parametrize(
    ("matrix", "lattice"),
    [
        ((1, 12, 8), Lattice(1, 3)),
        ((1, 15, 6), Lattice(1, 3, origin_y=1)),
        ((6, 12, 6), Lattice(3, 2, 1)),
        ((9, 9, 4), Lattice(3, 1, 2, origin_z=1)),
        ((8, 8, 4), Lattice(4, 2, 2, 3, 1)),
        ((8, 1, 6), Lattice(2, 1, origin_z=1)),
    ],
)
def test_solution_and_gfactor_equal_those_of_the_explicit_matrix(matrix, lattice, solver):
    calibration = random_calibration(matrix, 8)
    k = all_lines(matrix)[lattice.contains(all_lines(matrix))]
    compression = design_compression(calibration, k, "joint", 2)
    explicit = compressed_matrix(calibration, compression, k)
    data = random_complex(np.random.default_rng(2), *explicit.shape[:3])
    settings = SolverSettings(solver, iterations=60, lambda_l2=DAMPING, gfactor=True)

    solution = pipeline.solve([GroupLines(GroupModel(calibration, compression), k, data)], settings)

    rows = explicit.reshape(data.size, -1)
    inverse = np.linalg.solve(rows.conj().T @ rows + DAMPING * np.eye(rows.shape[1]), rows.conj().T)
    wanted = inverse @ data.ravel()
    assert np.linalg.norm(solution.image.ravel() - wanted) < 1e-3 * np.linalg.norm(wanted)
    gfactor = undamped_noise(rows) / np.sqrt(lattice.acceleration)
    np.testing.assert_allclose(solution.gfactor.ravel(), gfactor, atol=2e-3)
    residual = np.linalg.norm(rows @ wanted - data.ravel()) / np.linalg.norm(data)
    assert solution.convergence[-1] == pytest.approx(residual, rel=1e-3)
    if solver == "direct":
        group = GroupModel(calibration, compression)
        group.maps(*matrix[:2]).is_large = True
        compiled = pipeline.solve([GroupLines(group, k, data)], replace(settings, gfactor=False))
        assert np.linalg.norm(compiled.image.ravel() - wanted) < 1e-3 * np.linalg.norm(wanted)
        np.testing.assert_allclose(compiled.residuals[0].values, solution.residuals[0].values, atol=5e-3)
    assert len(solution.convergence) == (60 if solver == "lsqr" else 1)
    np.testing.assert_allclose(solution.residuals[0].values.ravel(), data.ravel() - rows @ wanted, atol=5e-3)


@pytest.mark.parametrize(
    ("matrix", "masks"),
    [
        ((1, 12, 8), [Lattice(1, 4), Lattice(1, 4, origin_y=2)]),
        ((4, 8, 6), [Lattice(2, 4, 0, 0, 1), Lattice(2, 4, 0, 1, 3)]),
        ((1, 24, 8), [lambda k: (k[:, 1] % 3 == 0) | (abs(k[:, 1]) < 3)]),
        ((1, 56, 4), [lambda k: (k[:, 1] % 7 == 0) | (abs(k[:, 1]) < 2)]),
        ((1, 12, 8), [lambda k: k[:, 1] < 0, lambda k: k[:, 1] >= 0]),
    ],
    ids=["two states", "two states in 3D", "full centre", "full centre at 7x", "no common lattice"],
)
def test_the_direct_solver_solves_for_every_line_of_every_group(matrix, masks, monkeypatch):
    first, rng, parts, rows = random_calibration(matrix, 8), np.random.default_rng(5), [], []
    for seed, mask in enumerate(masks):
        calibration = replace(first, field=random_calibration(matrix, 8, seed=seed).field)
        k = all_lines(matrix)[getattr(mask, "contains", mask)(all_lines(matrix))]
        compression = design_compression(calibration, k, "joint", 2 + seed)
        explicit = compressed_matrix(calibration, compression, k)
        parts.append(
            GroupLines(GroupModel(calibration, compression), k, random_complex(rng, *explicit.shape[:3]))
        )
        rows.append(explicit.reshape(parts[-1].data.size, -1))

    monkeypatch.setattr(solving, "_REFINING_STEPS", 200)  # random data are far slower to settle than a scan

    solution = pipeline.solve(
        parts, SolverSettings("direct", lambda_l2=DAMPING, gfactor=isinstance(masks[0], Lattice))
    )

    rows, data = np.vstack(rows), np.concatenate([part.data.ravel() for part in parts])
    inverse = np.linalg.solve(rows.conj().T @ rows + DAMPING * np.eye(rows.shape[1]), rows.conj().T)
    assert solution.solver == "direct"
    assert np.linalg.norm(solution.image.ravel() - inverse @ data) < 2e-3 * np.linalg.norm(inverse @ data)
    if isinstance(masks[0], Lattice):
        gfactor = undamped_noise(rows) / np.sqrt(masks[0].acceleration / len(masks))
        np.testing.assert_allclose(solution.gfactor.ravel(), gfactor, atol=2e-3)


def test_gfactor_agrees_with_monte_carlo_replicas_of_raw_noise():
    matrix, lattice, n_replicas = (4, 8, 8), Lattice(2, 2, 1), 400
    calibration = random_calibration(matrix, 8)
    k = all_lines(matrix)[lattice.contains(all_lines(matrix))]
    compression = design_compression(calibration, k, "joint", 3)
    group, settings = GroupModel(calibration, compression), SolverSettings(lambda_l2=0)
    white = random_complex(np.random.default_rng(3), n_replicas, len(k), 5, 32) / np.sqrt(2)

    solutions = [
        pipeline.solve([group.compress(Lines(k, np.linalg.inv(calibration.whitener) @ w))], settings)
        for w in white
    ]

    part = group.compress(Lines(k, white[0]))
    gfactor = pipeline.solve([part], SolverSettings(lambda_l2=0.1, gfactor=True)).gfactor
    measured = np.std([each.image for each in solutions], axis=0) / np.sqrt(lattice.acceleration)
    ratio = measured[gfactor > 0] / gfactor[gfactor > 0]
    assert gfactor.max() > 1.5
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    assert np.abs(ratio - 1).max() < 4.5 / np.sqrt(4 * n_replicas)  # standard errors


@pytest.mark.parametrize("iterations", [1, 2, 5])
def test_batched_lsqr_takes_the_steps_of_scipys(iterations):
    rng = np.random.default_rng(4)
    columns, data = random_complex(rng, 3, 9, 14), random_complex(rng, 3, 14)
    data[2] = 0

    solutions, history = lsqr(columns, data, 0.5, iterations)

    wanted = [
        scipy_lsqr(c.T.astype(complex), d, damp=0.5**0.5, iter_lim=iterations, atol=0, btol=0)[0]
        for c, d in zip(columns, data, strict=True)
    ]
    np.testing.assert_allclose(solutions, wanted, atol=1e-5)
    residual = sum(np.linalg.norm(x @ c - d) ** 2 for x, c, d in zip(wanted, columns, data, strict=True))
    assert history[-1] == pytest.approx(residual, rel=1e-4)
