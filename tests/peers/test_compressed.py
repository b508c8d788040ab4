import struct
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd.compressed import decode_nhlbi, decode_zfp
from tests.peers.wire_bytes import nhlbi, zfp

DATA = np.random.default_rng(0).normal(size=(5, 2 * 23)).astype(np.float32).view(np.complex64)


@pytest.fixture(scope="module")
def zfpy():
    return pytest.importorskip("zfpy")


def test_nhlbi_bits_are_twos_complement_lowest_first():
    body = struct.pack("<QfB", 4, 2.0, 3) + bytes([0b00_111_011, 0b0000_001_1])  # 3, -1, -4, 1
    assert decode_nhlbi(body, 1, 2).tolist() == [[1.5 - 0.5j, -2 + 0.5j]]


@pytest.mark.parametrize("bits", range(2, 32))
def test_nhlbi_is_right_to_half_a_step(bits):
    body, step = nhlbi(DATA, bits)
    decoded = decode_nhlbi(body, *DATA.shape)
    assert decoded.dtype == np.complex64
    np.testing.assert_allclose(decoded.view(np.float32), DATA.view(np.float32), rtol=3e-7, atol=step / 2)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"", "cut short"),
        (struct.pack("<QfB", 2**60, 1, 8), "holds 1152921504606846976 values"),
        (struct.pack("<QfB", 4, 1, 0), "impossible width"),
        (struct.pack("<QfB", 4, 1, 32) + bytes(16), "impossible width"),
        (struct.pack("<QfB", 4, 0, 8) + bytes(4), "or scale"),
        (struct.pack("<QfB", 4, np.nan, 8) + bytes(4), "or scale"),
        (struct.pack("<QfB", 4, 1, 8) + bytes(3), "3 bytes of samples, not 4"),
        (struct.pack("<QfB", 4, 1, 8) + bytes(5), "5 bytes of samples, not 4"),
    ],
)
def test_malformed_nhlbi_is_refused(body, reason):
    with pytest.raises(GpjcError, match=reason):
        decode_nhlbi(body, 1, 2)


@pytest.mark.parametrize("mode", [{"tolerance": 1e-4}, {"precision": 22}, {"rate": 24}, {}])
def test_zfp_in_every_mode(zfpy, mode):
    np.testing.assert_allclose(decode_zfp(zfp(DATA, **mode), *DATA.shape), DATA, atol=2e-4)


def test_zfp_of_another_shape_or_type_is_refused(zfpy):
    for body in (zfp(DATA.T), zfpy.compress_numpy(DATA.view(np.float32).astype(float))):
        with pytest.raises(GpjcError, match="does not hold the 5 channels of 23"):
            decode_zfp(body, *DATA.shape)


@pytest.mark.parametrize("mode", [{"tolerance": 1e-4}, {"precision": 16}])
def test_zfp_cut_short_is_refused(zfpy, mode):
    body = zfp(DATA, **mode)
    for length in range(len(body) - 48):
        with pytest.raises(GpjcError, match="ZFP"):
            decode_zfp(body[:length], *DATA.shape)


def test_zfp_rate_that_would_read_past_the_input_is_refused(zfpy):
    header = int.from_bytes(zfp(DATA)[:12], "little") | (2**64 - 1) << 84
    with pytest.raises(GpjcError, match="impossible rate"):
        decode_zfp(header.to_bytes(40, "little"), *DATA.shape)


@given(mode=st.integers(0, 4095), rest=st.binary(max_size=400))
def test_any_zfp_body_is_decoded_or_refused(zfpy, mode, rest):
    header = int.from_bytes(zfp(DATA)[:12], "little") % 2**84 | mode << 84
    with suppress(GpjcError):
        assert decode_zfp(header.to_bytes(12, "little") + rest, *DATA.shape).shape == DATA.shape


def test_absent_zfpy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "zfpy", None)
    with pytest.raises(GpjcError, match="pip install zfpy"):
        decode_zfp(b"", 1, 1)
