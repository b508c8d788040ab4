"""The operator of a `Problem` in PyTorch, with autograd, and as a DeepInverse physics.

It needs the extra ``torch``. It runs on its tensors' own device; only the CPU has been tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.operators.operator import Operator
from gpjc_stream._maths.operators.reference import ReferenceOperator
from gpjc_stream._maths.operators.stack import StackedOperator

__all__ = ["TorchOperator", "physics"]


class TorchOperator:
    """`Operator` on complex64 tensors, which may have any leading axes before its shapes.

    The virtual maps are copied to a device at their first use there. Gradients need no stored activations.
    """

    def __init__(self, operator: Operator) -> None:
        self.image_shape, self.data_shape = operator.image_shape, operator.data_shape
        self._form = _form_of(operator)

    def forward(self, x: Tensor) -> Tensor:
        """``(..., *image_shape)`` to ``(..., *data_shape)``."""
        return _apply(x, self.image_shape, self.data_shape, self._form.forward, self._form.adjoint)

    __call__ = forward

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose of `forward`."""
        return _apply(y, self.data_shape, self.image_shape, self._form.adjoint, self._form.forward)

    def normal(self, x: Tensor) -> Tensor:
        """``adjoint(forward(x))``."""
        return self.adjoint(self.forward(x))


def physics(operator: Operator) -> Any:
    """A ``deepinv.physics.LinearPhysics`` on real tensors whose second axis is (real, imaginary).

    Images are ``(batch, 2, *image_shape)``, without the z axis of a slice; data ``(batch, 2, *data_shape)``.
    """
    try:
        from deepinv.physics import LinearPhysics
    except ImportError:
        raise GpjcError("physics needs DeepInverse: pip install deepinv") from None
    wrapped, shape = TorchOperator(operator), operator.image_shape
    shown = shape[1:] if shape[0] == 1 else shape

    def forward(x: Tensor, **_: object) -> Tensor:
        return _to_channels(wrapped.forward(_from_channels(x, shown).reshape(-1, *shape)))

    def adjoint(y: Tensor, **_: object) -> Tensor:
        return _to_channels(wrapped.adjoint(_from_channels(y, operator.data_shape)).reshape(-1, *shown))

    return LinearPhysics(A=forward, A_adjoint=adjoint)


def _from_channels(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    if values.is_complex() or tuple(values.shape[1:]) != (2, *shape):
        raise GpjcError(f"expected a real tensor of (batch, *{(2, *shape)}), not {tuple(values.shape)}")
    return torch.complex(values[:, 0], values[:, 1])


def _to_channels(values: Tensor) -> Tensor:
    return torch.stack([values.real, values.imag], dim=1)


_Map = Callable[[Tensor], Tensor]


class _Linear(torch.autograd.Function):  # type: ignore[misc]
    """A linear map, whose gradient is its adjoint."""

    @staticmethod
    def forward(context: Any, values: Tensor, there: _Map, back: _Map) -> Tensor:
        context.maps = back, there
        return there(values)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradients[0], *context.maps), None, None


def _apply(values: Tensor, given: tuple[int, ...], made: tuple[int, ...], there: _Map, back: _Map) -> Tensor:
    if tuple(values.shape[-len(given) :]) != given:
        raise GpjcError(f"the tensor's last axes must be {given}, not those of {tuple(values.shape)}")
    flat: Tensor = _Linear.apply(values.to(torch.complex64).reshape(-1, math.prod(given)), there, back)
    return flat.reshape(*values.shape[: -len(given)], *made)


def _form_of(operator: Operator) -> _Group | _Stack:
    if isinstance(operator, StackedOperator):
        return _Stack(operator)
    if isinstance(operator, ReferenceOperator):
        return _Group(operator)
    raise GpjcError(f"expected the operator of a Problem, not a {type(operator).__name__}")


def _like(array: Any, values: Tensor) -> Tensor:
    return torch.as_tensor(np.ascontiguousarray(array), device=values.device)


class _Group:
    """`ReferenceOperator`, step for step, on ``(batch, flat image)`` and ``(batch, flat data)``."""

    def __init__(self, operator: ReferenceOperator) -> None:
        self._operator, self._maps, self._cycles = operator, operator._maps, operator._cycles
        self._plane = self._maps.grid.n_z, self._maps.grid.n_y
        self._lines = np.ravel_multi_index(operator._lines, self._plane)
        self._kept: dict[tuple[torch.device, int], list[tuple[Tensor, Tensor, Tensor]]] = {}

    def forward(self, image: Tensor) -> Tensor:
        folded = []
        for fold in range(self._cycles.n_folds):
            planes = image.new_zeros(len(image), math.prod(self._plane), self._maps.n_maps)
            for voxels, rows, columns in self._batches(fold, image):
                planes.index_add_(1, rows, image[:, voxels, None] * columns)
            spectra = torch.fft.fft2(planes.unflatten(1, self._plane), dim=(1, 2), norm="ortho")
            folded.append(spectra.flatten(1, 2)[:, _like(self._lines, image)])
        data = torch.stack(folded, dim=3) * _like(self._operator._recentre[..., None], image)
        if self._cycles.repeats:
            return (data @ _like(self._cycles.dft().conj(), image)).flatten(1)
        return data.reshape(*data.shape[:2], self._cycles.n_cycles, -1).transpose(2, 3).flatten(1)

    def adjoint(self, data: Tensor) -> Tensor:
        recentre = _like(self._operator._recentre[..., None].conj(), data)
        data = data.reshape(-1, *self._operator.data_shape) * recentre
        if self._cycles.repeats:
            folded = data @ _like(self._cycles.dft().T, data)
        else:
            folded = data.transpose(2, 3).flatten(2)[..., None]
        image = data.new_zeros(len(data), self._maps.support.size)
        for fold in range(self._cycles.n_folds):
            spectra = data.new_zeros(len(data), math.prod(self._plane), self._maps.n_maps)
            spectra[:, _like(self._lines, data)] = folded[..., fold]
            planes = torch.fft.ifft2(spectra.unflatten(1, self._plane), dim=(1, 2), norm="ortho")
            planes = planes.flatten(1, 2)
            for voxels, rows, columns in self._batches(fold, data):
                image[:, voxels] = (planes[:, rows] * columns.conj()).sum(2)
        return image

    def _batches(self, fold: int, values: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some voxels' places in the image and in the plane, and their maps; kept, if cycles are equal."""
        made = (
            (
                _like(np.ravel_multi_index(voxels, self._maps.support.shape), values),
                _like(np.ravel_multi_index((voxels.z, voxels.y), self._plane), values),
                _like(columns, values),
            )
            for voxels, columns in self._operator._batches(fold)
        )
        if not self._cycles.repeats:
            return made
        if (values.device, fold) not in self._kept:
            self._kept[values.device, fold] = list(made)
        return iter(self._kept[values.device, fold])


class _Stack:
    """The same for `StackedOperator`."""

    def __init__(self, operator: StackedOperator) -> None:
        self._operator, self._forms = operator, [_form_of(each) for each in operator._operators]

    def forward(self, image: Tensor) -> Tensor:
        image = image * _like(self._operator.support.ravel(), image)
        pairs = zip(self._forms, self._operator._to_own, strict=True)
        return torch.cat([form.forward(_along_x(to_own, image)) for form, to_own in pairs], dim=1)

    def adjoint(self, data: Tensor) -> Tensor:
        parts = torch.tensor_split(data, self._operator._ends[:-1].tolist(), dim=1)
        images = [
            _along_x(None if to_own is None else to_own.conj().T, form.adjoint(part))
            for form, to_own, part in zip(self._forms, self._operator._to_own, parts, strict=True)
        ]
        return torch.stack(images).sum(0) * _like(self._operator.support.ravel(), data)


def _along_x(matrix: Any, image: Tensor) -> Tensor:
    if matrix is None:
        return image
    return (image.reshape(len(image), -1, matrix.shape[1]) @ _like(matrix.T.astype("c8"), image)).flatten(1)
