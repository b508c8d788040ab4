import numpy as np
import pytest

from gpjc_stream._maths.simd import N_LANES, lanes
from gpjc_stream._maths.simd.jit import kernel
from gpjc_stream._maths.simd.lane_fft import BACKWARD, FORWARD, plan, transform
from gpjc_stream._maths.simd.lanes import load, store
from tests.maths.explicit import random_complex

GUARD = 7.0


def as_buffer(values):
    """``(value, lane)`` between two guard values, which no kernel may touch."""
    buffer = lanes.aligned_buffer(len(values) + 2)
    buffer[:] = GUARD
    buffer.reshape(-1, 2, N_LANES)[1:-1] = np.stack([values.real, values.imag], axis=1)
    return buffer


def as_values(buffer):
    parts = buffer.reshape(-1, 2, N_LANES)
    assert (parts[[0, -1]] == GUARD).all()
    return parts[1:-1, 0] + 1j * parts[1:-1, 1]


@kernel
def run_transform(buffer, its_plan, backward):
    transform(buffer, 1, 1, its_plan, backward)


@kernel
def run_arithmetic(buffer, packed, scalar):
    a, b = load(buffer, 1), load(buffer, 2)
    store(buffer, 3, lanes.add_product(lanes.zero(), a + b, scalar) - lanes.times_i(a) * np.float32(2))
    store(buffer, 4, lanes.add_product(a, lanes.conjugate(a), b))
    store(buffer, 5, lanes.clip(a, lanes.power(a), np.float32(1)))
    store(buffer, 6, lanes.load_packed(packed, 1))
    store(buffer, 7, lanes.merge_4(a, b))
    lanes.store_packed(packed, 0, a * np.float32(20000))
    return lanes.total(a)


@pytest.mark.parametrize("n", [*range(1, 17), 25, 30, 48, 50, 72, 77, 96, 180, 230, 234, 251, 256])
def test_the_transform_is_numpys_in_another_order(n):
    values = random_complex(np.random.default_rng(n), n, N_LANES)
    buffer, (its_plan, places) = as_buffer(values), plan(n)
    room = np.concatenate([buffer, np.zeros(n * lanes.WIDTH, np.float32)])
    buffer = room[: len(buffer)]

    run_transform(room, its_plan, FORWARD)
    np.testing.assert_allclose(as_values(buffer)[places], np.fft.fft(values, axis=0), atol=1e-5 * n)
    run_transform(room, its_plan, BACKWARD)
    np.testing.assert_allclose(as_values(buffer) / n, values, atol=1e-5)


def test_arithmetic_is_numpys_in_every_lane():
    rng = np.random.default_rng(0)
    a, b, *_ = values = random_complex(rng, 7, N_LANES)
    buffer, packed = as_buffer(values), rng.integers(-32768, 32768, (3, N_LANES, 2)).astype(np.int16)

    total = run_arithmetic(buffer, packed, np.complex64(2 - 3j))

    lane = np.arange(N_LANES)
    merged = np.where(lane & 4, b + b[lane ^ 4], a + a[lane ^ 4])
    wanted = [
        (a + b) * (2 - 3j) - 2j * a,
        a + a.conj() * b,
        a / np.maximum(abs(a), 1),
        packed[1] @ [1, 1j] * lanes.PACKED_GAIN,
        merged,
    ]
    np.testing.assert_allclose(as_values(buffer)[2:], wanted, atol=1e-5)
    scaled = 20000 * np.stack([a.real, a.imag], axis=1)
    np.testing.assert_array_equal(packed[0], np.rint(scaled.clip(-32767, 32767)))
    assert total == pytest.approx(a.sum(), abs=1e-5)
