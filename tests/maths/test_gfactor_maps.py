from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._maths import pipeline
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.solvers.settings import SolverSettings
from tests.maths.explicit import all_lines, compressed_matrix, random_calibration, random_complex

MATRIX = (1, 12, 8)
REGULAR, RANDOM = [0, 3, 6, 9], [0, 1, 4, 6, 7, 11]


def lines_and_matrix(chosen, n_averages=1):
    calibration, k = random_calibration(MATRIX, 8), all_lines(MATRIX)[chosen]
    compression = design_compression(calibration, k, "joint", 2)
    explicit = compressed_matrix(calibration, compression, k)
    rows = explicit.reshape(-1, np.prod(MATRIX))
    data = (rows @ random_complex(np.random.default_rng(1), rows.shape[1]) * 50).astype("c8")
    group = GroupModel(calibration, compression)
    return [GroupLines(group, k, data.reshape(explicit.shape[:3]), n_averages)], rows[:, rows.any(0)]


def inside(gfactor):
    return gfactor[gfactor != 0]


@pytest.mark.parametrize("solver", ["direct", "fista"])
def test_on_a_lattice_the_map_and_the_image_do_not_depend_on_each_other(solver):
    parts, rows = lines_and_matrix(REGULAR)
    settings = SolverSettings(solver, lambda_l2=0.5)
    solution = pipeline.solve(parts, replace(settings, gfactor=True))
    wanted = np.linalg.norm(np.linalg.pinv(rows), axis=1) / np.sqrt(3)
    np.testing.assert_allclose(inside(solution.gfactor), wanted, rtol=1e-3)
    assert solution.gfactor_method == "exact, of least squares without regularisation"
    assert np.array_equal(solution.image, pipeline.solve(lines_and_matrix(REGULAR)[0], settings).image)


@pytest.mark.parametrize(("chosen", "n_averages", "asked"), [(RANDOM, 1, None), (REGULAR, 4, 64)])
def test_replicas_give_the_noise_of_the_damped_solver(chosen, n_averages, asked):
    parts, rows = lines_and_matrix(chosen, n_averages)
    solution = pipeline.solve(
        parts, SolverSettings("lsqr", lambda_l2=0.1, gfactor=True, gfactor_replicas=asked)
    )
    inverse = np.linalg.solve(rows.conj().T @ rows + 0.1 * np.eye(rows.shape[1]), rows.conj().T)
    ratio = inside(solution.gfactor) / (np.linalg.norm(inverse, axis=1) * np.sqrt(len(chosen) / 12))
    assert ratio.mean() == pytest.approx(1, abs=0.03)
    assert np.abs(ratio - 1).max() < 4 / np.sqrt(4 * (asked or 32))  # standard errors
    assert solution.gfactor_method == f"{asked or 32} replicas, of solver=lsqr with its regularisation"


def test_replicas_of_fista_without_penalties_give_the_noise_of_least_squares():
    parts, rows = lines_and_matrix(RANDOM)
    found = pipeline.solve(parts, SolverSettings(lambda_tv=0, lambda_wavelet=0, gfactor=True)).gfactor
    wanted = np.linalg.norm(np.linalg.pinv(rows), axis=1) / np.sqrt(2)
    assert (inside(found) / wanted).mean() == pytest.approx(1, abs=0.04)
