from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.compress.virtual_maps import evaluate_maps
from gpjc_stream._maths.model.encoding import grid_axes
from gpjc_stream._maths.model.sampling import Lattice
from gpjc_stream._maths.operators import hybrid
from gpjc_stream._maths.operators.fused import FusedOperator
from gpjc_stream._maths.operators.operator import DataTerm
from gpjc_stream._maths.operators.reference import ReferenceOperator
from gpjc_stream._maths.problem import ImageProblem
from tests.maths.explicit import (
    all_lines,
    compressed_matrix,
    never_repeating,
    random_calibration,
    random_complex,
    wrapping,
)


def half_of_the_lines(matrix, seed=1):
    return np.random.default_rng(seed).permutation(all_lines(matrix))[: matrix[0] * matrix[1] // 2]


def gap(found, wanted):
    assert found.shape == wanted.shape
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def check_against(operator, explicit):
    """Every product of an operator against those of its ``(*data_shape, voxel)`` matrix."""
    rng = np.random.default_rng(2)
    x, y = random_complex(rng, *operator.image_shape), random_complex(rng, *operator.data_shape) / 4

    def back(data):
        return np.tensordot(data, explicit.conj(), data.ndim).reshape(x.shape)

    assert gap(operator.forward(x), explicit @ x.ravel()) < 3e-4
    assert gap(operator.adjoint(y), back(y)) < 3e-4
    assert gap(operator.normal(x), back(explicit @ x.ravel())) < 3e-4
    weights, out = rng.uniform(0.5, 2, len(y)), np.ones_like(x)
    error = explicit @ x.ravel() - y
    residual = DataTerm.of(operator, y, weights).gradient(x, out)
    assert residual == pytest.approx(np.linalg.norm(error) ** 2, rel=3e-4)
    assert gap(out, back(error * weights[:, None, None])) < 3e-4


@pytest.mark.parametrize("kind", [ReferenceOperator, FusedOperator])
@pytest.mark.parametrize(
    ("matrix", "period", "method", "factor"),
    [
        ((1, 30, 8), 8, "joint", 2),
        ((4, 6, 9), 12, "joint", 3),
        ((5, 3, 10), 20, "none", None),
        ((3, 16, 6), 6, "rf", 2),
        ((10, 1, 6), 24, "joint", 4),
        ((1, 75, 4), 8, "joint", 2),
        ((2, 9, 7), None, "none", None),
    ],
)
def test_the_operator_equals_the_brute_force_sum(kind, matrix, period, method, factor):
    calibration, k = random_calibration(matrix, period), half_of_the_lines(matrix)
    group = GroupModel(calibration, design_compression(calibration, k, method, factor))

    check_against(kind(group.maps(*matrix[:2]), k), compressed_matrix(calibration, group.compression, k))


@pytest.mark.parametrize("method", ["joint", "rf"])
@pytest.mark.parametrize(
    ("kind", "change"),
    [(ReferenceOperator, wrapping), (FusedOperator, wrapping), (ReferenceOperator, never_repeating)],
)
def test_so_it_does_with_wrapped_tissue_and_with_cycles_that_differ(kind, change, method):
    matrix = (3, 6, 12)
    calibration, k = change(random_calibration(matrix, 8)), half_of_the_lines(matrix)
    group = GroupModel(calibration, design_compression(calibration, k, method, 2))

    check_against(kind(group.maps(*matrix[:2]), k), compressed_matrix(calibration, group.compression, k))


@pytest.mark.parametrize(
    ("matrix", "method"), [((3, 6, 12), "joint"), ((1, 14, 28), "rf"), ((5, 4, 8), "none")]
)
@pytest.mark.parametrize("change", [lambda each: each, wrapping])
def test_the_hybrid_operator_equals_it_too(monkeypatch, matrix, method, change):
    monkeypatch.setattr(hybrid, "_TOLERANCE", 1e-5)
    calibration, k = change(never_repeating(random_calibration(matrix, 8))), half_of_the_lines(matrix)
    group = GroupModel(calibration, design_compression(calibration, k, method, 2))
    operator = hybrid.HybridOperator(group.maps(*matrix[:2]), k)

    check_against(operator, compressed_matrix(calibration, group.compression, k))


@pytest.mark.parametrize("lattice", [Lattice(2, 3, 0, 1, 2), Lattice(2, 2, 1, 0, 1), Lattice(4, 5)], ids=str)
def test_the_hybrid_operator_aliases_the_rows_of_a_lattice(monkeypatch, lattice):
    monkeypatch.setattr(hybrid, "_TOLERANCE", 1e-5)
    matrix = (4, 12, 8)
    calibration, k = wrapping(never_repeating(random_calibration(matrix, 8))), all_lines(matrix)
    k = k[lattice.contains(k)]
    group = GroupModel(calibration, design_compression(calibration, k, "joint", 2))
    operator = hybrid.HybridOperator(group.maps(*matrix[:2]), k)

    assert np.prod(operator._model.plane) <= 24
    check_against(operator, compressed_matrix(calibration, group.compression, k))


@pytest.mark.parametrize(
    "periods", [(8,), (9,), (7.3,), (None,), (8, 8), (8, 9)], ids=lambda periods: f"periods {periods}"
)
def test_the_adjoint_and_the_normal_operator_hold_for_any_period_and_for_stacks(periods):
    matrix, rng, parts = (7, 11, 10), np.random.default_rng(3), []
    first = random_calibration(matrix, 8)
    for seed, period in enumerate(periods):
        calibration = replace(first, field=random_calibration(matrix, period, seed=seed).field)
        k = half_of_the_lines(matrix, seed)
        group = GroupModel(calibration, design_compression(calibration, k, "joint", 4))
        parts.append(GroupLines(group, k, np.empty(0)))
    operator = ImageProblem(parts).operator
    x, y = random_complex(rng, *operator.image_shape), random_complex(rng, *operator.data_shape)

    there, back = operator.forward(x), operator.adjoint(y)

    assert (there.shape, there.dtype, back.shape, back.dtype) == (y.shape, y.dtype, x.shape, x.dtype)
    assert abs(np.vdot(there, y) - np.vdot(x, back)) < 1e-6 * np.linalg.norm(there) * np.linalg.norm(y)
    assert gap(operator.normal(x), operator.adjoint(there)) < 1e-5
    assert not back[~operator.support].any()
    with pytest.raises(GpjcError, match=r"the image must have the shape \(8, 12, 1"):
        operator.forward(x[1:])


def test_virtual_maps_are_the_compressed_signal_of_the_central_cycle():
    matrix = (3, 4, 8)
    calibration = random_calibration(matrix, 8)
    k = np.zeros((1, 2), int)
    compression = design_compression(calibration, k, "joint", 4)

    maps = evaluate_maps(calibration, compression, grid_axes(matrix))

    explicit = compressed_matrix(calibration, compression, k)[0, :, compression.cycles.centre]
    np.testing.assert_allclose(maps.reshape(10, -1), explicit * np.sqrt(3 * 4 * 4), atol=1e-4)
