import warnings
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import pytest

from gpjc_stream import GpjcError
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupLines, GroupModel
from gpjc_stream._maths.operators.reference import ReferenceOperator
from gpjc_stream._maths.problem import ImageProblem
from tests.maths.explicit import all_lines, never_repeating, random_calibration, random_complex, wrapping

pytestmark = pytest.mark.skipif(not find_spec("torch"), reason="the extra torch is not installed")


def operator_of(matrix, periods=(8,), change=lambda calibration: calibration):
    first, parts = random_calibration(matrix, 8), []
    for seed, period in enumerate(periods):
        calibration = change(replace(first, field=random_calibration(matrix, period, seed=seed).field))
        k = all_lines(matrix)[seed::3]
        parts.append(
            GroupLines(GroupModel(calibration, design_compression(calibration, k, "joint", 3)), k, None)
        )
    return ImageProblem(parts).operator


@pytest.mark.parametrize(
    "arguments",
    [
        ((1, 12, 8),),
        ((3, 7, 10), (7.3,)),
        ((3, 6, 10), (8, 9)),
        ((3, 6, 8), (8,), wrapping),
        ((3, 6, 12), (8,), never_repeating),
    ],
    ids=["slice", "nothing whole", "stack", "map sets", "short groups"],
)
def test_products_and_gradients_are_those_of_numpy(monkeypatch, arguments):
    import torch

    from gpjc_stream.torch import TorchOperator

    # The NumPy operator that it follows step for step; the hybrid one rounds its coils to 16 bits.
    monkeypatch.setattr("gpjc_stream._maths.operators.hybrid.HybridOperator", ReferenceOperator)
    operator, rng = operator_of(*arguments), np.random.default_rng(0)
    x, y = random_complex(rng, 2, *operator.image_shape), random_complex(rng, 2, *operator.data_shape)
    wrapped = TorchOperator(operator)
    image, data = torch.tensor(x, requires_grad=True), torch.tensor(y, requires_grad=True)

    (
        (wrapped(image) - data.detach()).abs().square().sum() + wrapped.adjoint(data).abs().square().sum()
    ).backward()

    for found, wanted in [
        (wrapped.forward(image), [operator.forward(each) for each in x]),
        (wrapped.adjoint(data[1]), operator.adjoint(y[1])),
        (wrapped.normal(image[0]), operator.normal(x[0])),
        (image.grad[1], 2 * operator.adjoint(operator.forward(x[1]) - y[1])),
        (data.grad[0], 2 * operator.forward(operator.adjoint(y[0]))),
    ]:
        np.testing.assert_allclose(found.detach().numpy(), wanted, atol=2e-5 * np.abs(wanted).max())
    assert wrapped.normal(image.detach().to("meta")).device.type == "meta"  # nothing stays on the CPU
    with pytest.raises(GpjcError, match="last axes"):
        wrapped.forward(image[..., 1:])


@pytest.mark.skipif(not find_spec("deepinv"), reason="DeepInverse is not installed")
def test_deepinverse_solves_with_the_physics():
    import torch

    from gpjc_stream.torch import physics

    # DeepInverse imports torchvision, whose usual wheel lacks two unused operators under a CPU-only torch.
    for name in ("nms", "qnms") if torch.__version__.endswith("+cpu") else ():
        if "+cpu" not in version("torchvision"):
            torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from deepinv.physics import LinearPhysics
    operator = operator_of((1, 12, 8), (8, 8, 8))
    x = random_complex(np.random.default_rng(0), 12, 8) * operator.support[0]
    channels, model = torch.tensor(np.stack([x.real, x.imag]))[None], physics(operator)

    y = model(channels)

    assert isinstance(model, LinearPhysics)
    np.testing.assert_allclose(y[0, 0] + 1j * y[0, 1], operator.forward(x[None]), atol=1e-5)
    assert abs(model.adjointness_test(channels)) < 1e-4
    np.testing.assert_allclose(model.A_dagger(y), channels, atol=0.02)
