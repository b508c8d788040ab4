"""Generates the passes of the FFT as straight LLVM code, with a whole small DFT in registers."""

from __future__ import annotations

import cmath
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpjc_stream._maths.simd import N_LANES
from gpjc_stream._maths.simd.lanes import broadcast

RADICES = (2, 3, 4, 5, 6)
LAST_RADICES = (*RADICES, 8, 10, 12, 16)
"""The last pass has no twiddles, which leaves registers for a larger DFT."""
_FAST = ("contract", "nsz")


@dataclass(frozen=True)
class _Value:
    """Complex numbers in two registers. Arithmetic on them emits code."""

    builder: Any
    real: Any
    imag: Any

    def _emit(self, instruction: str, real: Any, imag: Any) -> _Value:
        emit = getattr(self.builder, instruction)
        return _Value(self.builder, emit(self.real, real, flags=_FAST), emit(self.imag, imag, flags=_FAST))

    def __add__(self, other: _Value) -> _Value:
        return self._emit("fadd", other.real, other.imag)

    def __sub__(self, other: _Value) -> _Value:
        return self._emit("fsub", other.real, other.imag)

    def __mul__(self, factor: Any) -> _Value:
        """Times a real number, or a register of them."""
        factor = ir.Constant(self.real.type, factor) if isinstance(factor, float) else factor
        return self._emit("fmul", factor, factor)

    @property
    def times_i(self) -> _Value:
        return _Value(self.builder, self.builder.fneg(self.imag), self.real)

    def times(self, real: Any, imag: Any) -> _Value:
        product: _Value = self * real + self.times_i * imag
        return product

    def turned(self, steps: int, n: int) -> _Value:
        """Times ``exp(-2 pi i steps / n)``."""
        if 4 * steps % n == 0:
            return reduce(lambda value, _: value.times_i, range(-4 * steps // n % 4), self)
        root = cmath.exp(-2j * math.pi * steps / n)
        return self.times(root.real, root.imag)


def _dft(n: int, get: Callable[[int], _Value]) -> Iterator[tuple[int, _Value]]:
    """Each frequency and its value. Inputs are asked for late and outputs come early, to spare registers."""
    p = next(factor for factor in (4, 2, 3, 5) if n % factor == 0 and (factor, n) != (4, 4))
    if (q := n // p) == 1:
        yield from _prime_dft([get(j) for j in range(n)])
        return
    coprime = math.gcd(p, q) == 1  # then Good and Thomas's order needs no twiddles

    def inner(j: int) -> dict[int, _Value]:
        return dict(_dft(p, lambda i: get((i * q + j * (p if coprime else 1)) % n)))

    def outer(k: int) -> Iterator[tuple[int, _Value]]:
        for m, value in _dft(q, lambda j: rows[j][k].turned(0 if coprime else j * k, n)):
            yield next(at for at in range(k, n, p) if (at % q if coprime else at // p) == m), value

    rows = [inner(j) for j in range(q)]
    for k in range(p):
        yield from outer(k)


def _prime_dft(values: list[_Value]) -> Iterator[tuple[int, _Value]]:
    n, half = len(values), range(1, len(values) // 2 + 1)
    if n == 2:
        yield from enumerate([values[0] + values[1], values[0] - values[1]])
        return
    sums, differences = [values[j] + values[-j] for j in half], [values[j] - values[-j] for j in half]
    yield 0, reduce(add, sums, values[0])
    for k in half:
        angles = [2 * math.pi * j * k / n for j in half]
        even = reduce(add, (a * math.cos(b) for a, b in zip(sums, angles, strict=True)), values[0])
        odd = reduce(add, (a * math.sin(b) for a, b in zip(differences, angles, strict=True))).times_i
        yield from ((k, even - odd), (n - k, even + odd))


def _one_pass(_: Any, *signature: Any) -> Any:
    """``one_pass(buffer, twiddles, radix, backward, first, stride, span, n_groups)``.

    It joins the values that are ``span`` strides apart. Forward, twiddles follow each small DFT; backward,
    their conjugates precede it.
    """
    return types.void(types.StarArgTuple.from_types(signature)), _dispatch


one_pass = intrinsic(_one_pass)


def _dispatch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    buffer, twiddles, radix, backward, *sizes = cgutils.unpack_tuple(builder, arguments[0])
    pairs = zip(signature.args[0], (buffer, twiddles), strict=False)
    passed = [*(context.make_array(kind)(context, builder, array).data for kind, array in pairs), *sizes]
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in passed])
    # Values are taken a register's width at a time, or a DFT would not fit the registers.
    width = min(N_LANES, 16 if "+avx512f" in context.codegen().magic_tuple()[2] else 8)
    index, cases = radix.type, [*((n, True) for n in RADICES), *((n, False) for n in LAST_RADICES)]
    case = builder.add(builder.shl(radix, index(1)), builder.zext(backward, index))
    case = builder.add(
        builder.shl(case, index(1)), builder.zext(builder.icmp_signed(">", sizes[2], index(1)), index)
    )
    switch = builder.switch(case, end := builder.append_basic_block())
    for (size, has_twiddles), is_backward in itertools.product(cases, (False, True)):
        number = 4 * size + 2 * is_backward + has_twiddles
        function = ir.Function(builder.module, kind, builder.module.get_unique_name(f"pass_{number}"))
        function.linkage = "internal"
        function.attributes.add("noinline")
        _emit_pass(function, ir.VectorType(ir.FloatType(), width), size, is_backward, has_twiddles)
        switch.add_case(index(number), block := builder.append_basic_block())
        builder.position_at_end(block)
        builder.call(function, passed)
        builder.branch(end)
    builder.position_at_end(end)
    return context.get_dummy_value()


def _emit_pass(function: Any, vector: Any, radix: int, backward: bool, has_twiddles: bool) -> None:
    builder, n_parts = ir.IRBuilder(function.append_basic_block()), N_LANES // vector.count
    data, twiddles, first, stride, span, n_groups = function.args
    index = first.type

    def after(pointer: Any, *factors: Any) -> Any:
        return builder.gep(
            pointer, [reduce(builder.mul, (index(f) if isinstance(f, int) else f for f in factors))]
        )

    data = after(builder.bitcast(data, vector.as_pointer()), first, 2 * n_parts)
    with (
        cgutils.for_range(builder, span) as k,
        cgutils.for_range(builder, n_groups) as group,
        cgutils.for_range(builder, index(n_parts)) as part,
    ):
        start = after(after(data, part.index), k.index, stride, 2 * n_parts)
        start = after(start, group.index, span, stride, radix * 2 * n_parts)

        def places(j: int) -> list[Any]:
            """With real and imaginary parts exchanged, a forward transform is a backward one."""
            real = after(start, span, stride, j * 2 * n_parts)
            return [real, after(real, n_parts)][:: -1 if backward else 1]

        def twiddled(j: int, value: _Value, wanted: bool) -> _Value:
            if not (wanted and has_twiddles and j):
                return value
            root = builder.load(after(twiddles, k.index, n_groups, j))
            real, imag = (broadcast(builder, builder.extract_value(root, at), vector) for at in (0, 1))
            return value.times(real, imag)

        def get(j: int) -> _Value:
            return twiddled(j, _Value(builder, *(builder.load(at, align=4) for at in places(j))), backward)

        for j, value in _dft(radix, get):
            value, (real, imag) = twiddled(j, value, not backward), places(j)
            builder.store(value.real, real, align=4)
            builder.store(value.imag, imag, align=4)
    builder.ret_void()
