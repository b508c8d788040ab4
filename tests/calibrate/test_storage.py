import hashlib
import json
import struct

import numpy as np
import pytest
from hypothesis import given, strategies

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Encoding
from gpjc_stream._scan.stores.calibration_format import calibration_from_bytes, calibration_to_bytes

DESCRIPTION = {
    "center_sample": 8.0,
    "identity": {"coils": "Kopf 32 \u00e4"},
    "matrix": [1, 4, 4],
    "n_samples": 16,
    "oversampling": 4.0,
    "period": 5.5,
    "shapes": {
        "displacement": [1, 1, 1],
        "field": [3, 1, 1, 1],
        "maps": [1, 1, 1, 2],
        "presence": [1, 1, 2],
        "whitener": [1, 1],
    },
}
ARRAYS = struct.pack("<2f4f2f3d1d", 2, 0, 1, 0, 0, 1, 1, -1, 0.25, 0.5, 0.75, 0.125)


def blob(description=DESCRIPTION, arrays=ARRAYS, version=1):
    """A file built without the product's writer."""
    text = description if isinstance(description, bytes) else json.dumps(description).encode()
    body = b"GPJCCAL\n" + struct.pack("<II", version, len(text)) + text + arrays
    return body + hashlib.sha256(body).digest()


def test_version_1_stays_readable():
    calibration, identity = calibration_from_bytes(blob())
    assert identity == DESCRIPTION["identity"]
    assert calibration.encoding == Encoding((1, 4, 4), 16, 8, 4)
    assert calibration.whitener.tolist() == [[2]]
    assert calibration.coils.values.tolist() == [[[[1, 1j]]]]
    assert calibration.coils.soft_mask.tolist() == [[[1, -1]]]
    assert calibration.field.period == 5.5
    assert calibration.field.coefficients.ravel().tolist() == [0.25, 0.5, 0.75]
    assert calibration.displacement.tolist() == [[[0.125]]]
    assert calibration_to_bytes(calibration, identity) == blob({"beyond": []} | DESCRIPTION, version=2)


def test_a_calibration_without_modulation_comes_back_without():
    full, _ = calibration_from_bytes(blob())
    plain = SignalModel(full.encoding, full.whitener, full.coils, None)
    back, identity = calibration_from_bytes(calibration_to_bytes(plain, {}))
    assert (back.field, back.displacement, identity) == (None, None, {})
    np.testing.assert_array_equal(back.coils.values, plain.coils.values)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a saved"),
        (b"\x89HDF" * 20, "not a saved"),
        (blob(version=3), "version 3"),
        (blob()[:-1], "cut short or damaged"),
        (blob().replace(b"5.5", b"6.5"), "cut short or damaged"),
        (blob(arrays=ARRAYS + b"\0"), "malformed"),
        (blob(arrays=struct.pack("<f", np.nan) + ARRAYS[4:]), "malformed"),
        (blob(b"[" * 100_000), "malformed"),
        (blob({**DESCRIPTION, "shapes": {"whitener": [2**30, 2**30]}}), "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused(data, cause):
    with pytest.raises(GpjcError, match=cause):
        calibration_from_bytes(data)


@given(
    strategies.sampled_from(sorted(DESCRIPTION)),
    strategies.sampled_from([None, -1, 10**400, float("nan"), "x", [], [0, 0, 0], {"maps": 1}]),
)
def test_a_wrong_value_anywhere_in_the_description_is_refused(key, value):
    with pytest.raises(GpjcError):
        calibration_from_bytes(blob({**DESCRIPTION, key: value}))
