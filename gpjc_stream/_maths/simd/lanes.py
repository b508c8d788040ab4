"""A Numba value of N_LANES complex numbers, such as one per virtual map, held in vector registers.

Numba does not vectorise a butterfly across transforms by itself. With this type the kernels say so
outright, and LLVM picks the instructions of the CPU at hand. In memory a value is its real parts, then its
imaginary parts, in a flat float32 array that is indexed by value. Nothing here checks bounds.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from gpjc_stream._maths.simd import N_LANES

Buffer: TypeAlias = NDArray[np.float32]
WIDTH = 2 * N_LANES
"""The floats in one value."""
PACKED_GAIN = 2**16

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), N_LANES)
_INT_VECTOR = ir.VectorType(_INT, N_LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FAST = ("contract", "nsz")
_local = threading.local()


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


register_model(_LanesType)(_LanesModel)


def aligned_buffer(n_values: int) -> Buffer:
    """Zeroed room for values, starting on a cache line."""
    raw = np.zeros(n_values * WIDTH + 16, np.float32)
    first = -raw.ctypes.data % 64 // 4
    return raw[first : first + n_values * WIDTH]


def scratch_buffer(purpose: str, n_values: int) -> Buffer:
    """The calling thread's own room for at least so many values, kept from one call to the next."""
    if len(getattr(_local, purpose, ())) < n_values * WIDTH:
        setattr(_local, purpose, aligned_buffer(n_values))
    return np.asarray(getattr(_local, purpose)[: n_values * WIDTH])


def _split(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, None), real, 0), imaginary, 1)


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def broadcast(builder: Any, scalar: Any, kind: Any = _VECTOR) -> Any:
    """Emits a vector of this kind with the scalar in each of its places."""
    vector = builder.insert_element(ir.Constant(kind, None), scalar, _INT(0))
    return _pick(builder, vector, vector, [0] * kind.count)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, element: Any) -> Any:
    """The address of value number ``arguments[1]`` in the array ``arguments[0]``."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, element.as_pointer()), [index])


def _run_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = _address(context, builder, signature, arguments, ir.ArrayType(ir.FloatType(), 2))
    return builder.bitcast(first, ir.VectorType(ir.FloatType(), WIDTH).as_pointer())


def _primitive(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a kernel-side function from an emitter of LLVM code; its parameters follow the first three."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(context, builder, signature, *arguments)

        typers: list[Callable[..., Any]] = [
            lambda _: (result(), generate),
            lambda _, a: (result(a), generate),
            lambda _, a, b: (result(a, b), generate),
            lambda _, a, b, c: (result(a, b, c), generate),
        ]
        typer = typers[emit.__code__.co_argcount - 3]
        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return decorate


@_primitive(_LANES)
def zero(context: Any, builder: Any, signature: Any) -> Any:
    """``zero()``."""
    return ir.Constant(_PAIR, None)


@_primitive(_LANES)
def load(context: Any, builder: Any, signature: Any, buffer: Any, index: Any) -> Any:
    """``load(buffer, index)``."""
    return builder.load(_address(context, builder, signature, (buffer, index), _PAIR), align=4)


@_primitive(types.void)
def store(context: Any, builder: Any, signature: Any, buffer: Any, index: Any, value: Any) -> Any:
    """``store(buffer, index, value)``."""
    builder.store(value, _address(context, builder, signature, (buffer, index), _PAIR), align=4)
    return context.get_dummy_value()


@_primitive(_LANES)
def load_packed(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    """``load_packed(array, index)``: a value stored as little-endian pairs of int16, times PACKED_GAIN."""
    words = builder.load(_address(context, builder, signature, (array, index), _INT_VECTOR), align=2)
    real = builder.shl(words, ir.Constant(_INT_VECTOR, [16] * N_LANES))
    imaginary = builder.and_(words, ir.Constant(_INT_VECTOR, [-PACKED_GAIN] * N_LANES))
    return _join(builder, builder.sitofp(real, _VECTOR), builder.sitofp(imaginary, _VECTOR))


@_primitive(types.void)
def store_packed(context: Any, builder: Any, signature: Any, array: Any, index: Any, value: Any) -> Any:
    """``store_packed(array, index, value)``, as ``load_packed`` takes it; it rounds and saturates."""
    halves = []
    for part in _split(builder, value):
        for order, limit in ((">", 32767.0), ("<", -32767.0)):
            bound = ir.Constant(_VECTOR, [limit] * N_LANES)
            part = builder.select(builder.fcmp_ordered(order, part, bound), bound, part)
        # Adding 1.5 * 2^23 leaves the rounded integer in the low bits.
        halves.append(
            builder.bitcast(builder.fadd(part, ir.Constant(_VECTOR, [3.0 * 2**22] * N_LANES)), _INT_VECTOR)
        )
    low = builder.and_(halves[0], ir.Constant(_INT_VECTOR, [0xFFFF] * N_LANES))
    words = builder.or_(low, builder.shl(halves[1], ir.Constant(_INT_VECTOR, [16] * N_LANES)))
    builder.store(words, _address(context, builder, signature, (array, index), _INT_VECTOR), align=2)
    return context.get_dummy_value()


@_primitive(_LANES)
def load_run(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    """``load_run(array, index)``: the elements of a complex64 array from ``index`` on."""
    run = builder.load(_run_address(context, builder, signature, (array, index)), align=4)
    return _join(builder, *(_pick(builder, run, run, list(range(first, WIDTH, 2))) for first in (0, 1)))


@_primitive(types.void)
def store_run(context: Any, builder: Any, signature: Any, array: Any, index: Any, value: Any) -> Any:
    """``store_run(array, index, value)``, the reverse of ``load_run``."""
    run = _pick(builder, *_split(builder, value), [i // 2 + i % 2 * N_LANES for i in range(WIDTH)])
    builder.store(run, _run_address(context, builder, signature, (array, index)), align=4)
    return context.get_dummy_value()


@_primitive(_LANES)
def power(context: Any, builder: Any, signature: Any, value: Any) -> Any:
    """``power(value)``: the squared magnitudes."""
    real, imaginary = (builder.fmul(part, part, flags=_FAST) for part in _split(builder, value))
    return _join(builder, builder.fadd(real, imaginary, flags=_FAST), ir.Constant(_VECTOR, None))


@_primitive(_LANES)
def clip(context: Any, builder: Any, signature: Any, value: Any, its_power: Any, radius: Any) -> Any:
    """``clip(value, its_power, radius)``: scaled down where the root of the power exceeds ``radius > 0``."""
    root = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{N_LANES}f32"
    )
    size, limit = builder.call(root, [_split(builder, its_power)[0]]), broadcast(builder, radius)
    scale = builder.fdiv(limit, builder.select(builder.fcmp_ordered(">", size, limit), size, limit))
    return _by_parts("fmul", builder, value, (scale, scale))


@_primitive(_LANES)
def times_i(context: Any, builder: Any, signature: Any, value: Any) -> Any:
    """``times_i(value)``."""
    real, imaginary = _split(builder, value)
    return _join(builder, builder.fneg(imaginary), real)


@_primitive(_LANES)
def conjugate(context: Any, builder: Any, signature: Any, value: Any) -> Any:
    """``conjugate(value)``."""
    real, imaginary = _split(builder, value)
    return _join(builder, real, builder.fneg(imaginary))


@_primitive(_LANES)
def add_product(context: Any, builder: Any, signature: Any, summed: Any, left: Any, right: Any) -> Any:
    """``add_product(summed, left, right)``, by fused multiply-adds alone. ``right`` may be a complex64."""
    real, imaginary = _split(builder, left)
    turned = _join(builder, builder.fneg(imaginary), real)
    for value, part in zip((left, turned), _split(builder, right), strict=True):
        factor = part if signature.args[2] == _LANES else broadcast(builder, part)
        term = _by_parts("fmul", builder, value, (factor, factor))
        summed = _by_parts("fadd", builder, summed, _split(builder, term))
    return summed


@_primitive(types.void)
def prefetch_packed(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    """``prefetch_packed(array, index)``: start reading a value into the cache. Any index is safe."""
    address = _address(context, builder, signature, (array, index), _INT_VECTOR)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    builder.call(
        cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
        [address, _INT(0), _INT(2), _INT(1)],
    )
    return context.get_dummy_value()


def _merging(bit: int) -> Any:
    """``merge(a, b)`` adds the lanes that differ in this bit: a's where it is clear, b's where it is set.

    A tree of merges over the bits 8, 4, 2 and 1 leaves in each lane the total of one of N_LANES values.
    """
    own = [lane + N_LANES * bool(lane & bit) for lane in range(N_LANES)]

    def merge(context: Any, builder: Any, signature: Any, a: Any, b: Any) -> Any:
        sums = (
            builder.fadd(_pick(builder, *pair, own), _pick(builder, *pair, [lane ^ bit for lane in own]))
            for pair in zip(_split(builder, a), _split(builder, b), strict=True)
        )
        return _join(builder, *sums)

    return _primitive(_LANES)(merge)


merge_1, merge_2, merge_4, merge_8 = map(_merging, (1, 2, 4, 8))


@_primitive(types.complex64)
def total(context: Any, builder: Any, signature: Any, value: Any) -> Any:
    """``total(value)``: the sum over the lanes."""
    # Both parts shrink side by side in one register.
    both, width = _pick(builder, *_split(builder, value), list(range(WIDTH))), N_LANES
    while width > 1:
        low = [start + lane for start in (0, width) for lane in range(width // 2)]
        width //= 2
        both = builder.fadd(
            _pick(builder, both, both, low), _pick(builder, both, both, [i + width for i in low])
        )
    result = context.make_complex(builder, types.complex64)
    result.real, result.imag = (builder.extract_element(both, _INT(lane)) for lane in (0, 1))
    return result._getvalue()


def _define(operation: Any, right: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Define ``lanes <operation> right``."""
    type_callable(operation)(lambda _: lambda a, b: _LANES if (a, b) == (_LANES, right) else None)
    lower_builtin(operation, _LANES, right)(lambda _, builder, __, pair: emit(builder, *pair))


def _by_parts(instruction: str, builder: Any, left: Any, right: tuple[Any, Any]) -> Any:
    pairs = zip(_split(builder, left), right, strict=True)
    return _join(builder, *(getattr(builder, instruction)(a, b, flags=_FAST) for a, b in pairs))


_define(operator.add, _LANES, lambda builder, a, b: _by_parts("fadd", builder, a, _split(builder, b)))
_define(operator.sub, _LANES, lambda builder, a, b: _by_parts("fsub", builder, a, _split(builder, b)))
_define(
    operator.mul,
    types.float32,
    lambda builder, a, b: _by_parts("fmul", builder, a, (broadcast(builder, b),) * 2),
)
