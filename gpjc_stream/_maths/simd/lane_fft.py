"""An FFT in each lane, in place, of any length; it is fastest if the prime factors are 2, 3 and 5.

The forward transform leaves its frequencies in digit-reversed order and the backward one takes them so,
which saves both reorderings. Neither is normalised. It is our own because it must run inside the fused
kernel.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from gpjc_stream._maths.model.encoding import Complex, Integers
from gpjc_stream._maths.simd.butterflies import LAST_RADICES, RADICES, one_pass
from gpjc_stream._maths.simd.jit import part
from gpjc_stream._maths.simd.lanes import WIDTH, Buffer, add_product, load, store, times_i, zero

Plan: TypeAlias = tuple[Integers, Complex]
"""The radices and the twiddle factors of one length."""

FORWARD, BACKWARD = np.False_, np.True_
"""Not Python's own booleans, for each of which Numba would compile the transform anew."""


def plan(n: int) -> tuple[Plan, Integers]:
    """The plan for length ``n``, and the place of each frequency in the output."""
    radices = _radices(n)
    place, digits, length = np.zeros(n, np.int64), np.arange(n), n
    for radix in radices:
        length //= radix
        place += digits % radix * length
        digits //= radix
    twiddles = np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)
    return (np.array(radices, np.int64), twiddles), place


def _radices(n: int, choice: tuple[int, ...] = LAST_RADICES) -> list[int]:
    """The fewest passes, and of those the most even."""
    fitting = [radix for radix in choice if n % radix == 0] or [k for k in range(7, n + 1) if n % k == 0][:1]
    plans = ([*_radices(n // radix, RADICES), radix] for radix in reversed(fitting))
    return min(plans, key=lambda radices: (len(radices), sum(radices)), default=[])


@part
def transform(buffer: Buffer, first: int, stride: int, its_plan: Plan, backward: np.bool_) -> None:
    """Transform the values of ``buffer`` from ``first`` on, ``stride`` apart. Its end is spare room."""
    radices, twiddles = its_plan
    n = len(twiddles)
    span = 1 if backward else n
    for stage in range(len(radices)):
        radix = radices[len(radices) - 1 - stage if backward else stage]
        if not backward:
            span //= radix
        if radix % 2 and radix % 3 and radix % 5:
            _radix_odd(buffer, first, stride, span, twiddles, backward, radix)
        else:
            one_pass(buffer, twiddles, radix, backward, first, stride, span, n // (radix * span))
        if backward:
            span *= radix


@part
def _radix_odd(
    buffer: Buffer, first: int, stride: int, span: int, twiddles: Complex, backward: np.bool_, radix: int
) -> None:
    n_groups, half, spare = len(twiddles) // (radix * span), radix // 2, buffer.size // WIDTH - radix
    sign = np.float32(-1 if backward else 1)
    gap = span * stride
    for k in range(span):
        for group in range(n_groups):
            at = first + k * stride + group * radix * gap
            centre = mean = load(buffer, at)
            for j in range(1, half + 1):
                a, b = load(buffer, at + j * gap), load(buffer, at + (radix - j) * gap)
                if backward and k:
                    a = add_product(zero(), a, twiddles[j * k * n_groups].conjugate())
                    b = add_product(zero(), b, twiddles[(radix - j) * k * n_groups].conjugate())
                store(buffer, spare + j, a + b)
                store(buffer, spare + radix - j, times_i(a - b) * sign)
                mean = mean + (a + b)
            store(buffer, at, mean)
            for out in range(1, half + 1):
                even, odd, turn = centre, zero(), 0
                for j in range(1, half + 1):
                    turn += out if turn + out < radix else out - radix
                    root = twiddles[turn * span * n_groups]
                    even = even + load(buffer, spare + j) * root.real
                    odd = odd + load(buffer, spare + radix - j) * root.imag
                a, b = even + odd, even - odd
                if k and not backward:
                    a = add_product(zero(), a, twiddles[out * k * n_groups])
                    b = add_product(zero(), b, twiddles[(radix - out) * k * n_groups])
                store(buffer, at + out * gap, a)
                store(buffer, at + (radix - out) * gap, b)
