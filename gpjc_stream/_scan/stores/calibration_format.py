"""The saved form of a calibration.

It is, in order and little-endian: the eight bytes ``GPJCCAL\\n``; the version and the length of a
description, as two uint32; the description, in JSON; the arrays whose shapes it gives, in the order and
types of `_ARRAYS`; and the SHA-256 of all that. Nothing in it is executed or decompressed.

Version 2 added the arrays from ``courses`` on, and ``beyond`` to the description.
"""

import hashlib
import json
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.calibration import CoilMaps, Field, MapSet, SignalModel
from gpjc_stream._maths.model.encoding import Encoding

_MAGIC = b"GPJCCAL\n"
_VERSION = 2
_START = struct.Struct("<8sII")
_DIGEST_SIZE = 32
_ARRAYS = {
    "whitener": ("<c8", 2),
    "maps": ("<c8", 4),
    "presence": ("<f4", 3),
    "field": ("<f8", 4),
    "displacement": ("<f8", 3),
    "courses": ("<f8", 2),
    "further maps": ("<c8", 5),
    "further presence": ("<f4", 4),
}
_MOST_TERMS = 256  # waveforms, or polynomials along one axis


def calibration_to_bytes(calibration: SignalModel, identity: Mapping[str, str]) -> bytes:
    """The calibration, with whatever ``identity`` tells the scans that it suits from others."""
    encoding, field = calibration.encoding, calibration.field
    given = {
        "whitener": calibration.whitener,
        "maps": calibration.coils.values,
        "presence": calibration.coils.soft_mask,
        "field": None if field is None else field.coefficients,
        "displacement": calibration.displacement,
        "courses": None if field is None else field.sampled,
        "further maps": [each.coils.values for each in calibration.further] or None,
        "further presence": [each.coils.soft_mask for each in calibration.further] or None,
    }
    arrays = {name: np.asarray(a, _ARRAYS[name][0]) for name, a in given.items() if a is not None}
    description = {
        "identity": dict(identity),
        "matrix": [int(n) for n in encoding.matrix],
        "n_samples": int(encoding.n_samples),
        "center_sample": float(encoding.center_sample),
        "oversampling": float(encoding.oversampling),
        "period": None if field is None else float(field.period),
        "beyond": [[bool(far) for far in each.beyond] for each in calibration.further],
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    text = json.dumps(description, sort_keys=True).encode()
    body = b"".join([_START.pack(_MAGIC, _VERSION, len(text)), text, *(a.tobytes() for a in arrays.values())])
    return body + hashlib.sha256(body).digest()


def calibration_from_bytes(blob: bytes) -> tuple[SignalModel, dict[str, str]]:
    """The calibration and the identity that `calibration_to_bytes` saved."""
    if len(blob) < _START.size or not blob.startswith(_MAGIC):
        raise GpjcError("this is not a saved gpjc calibration")
    _, version, length = _START.unpack_from(blob)
    if not 1 <= version <= _VERSION:
        raise GpjcError(f"the saved calibration has format version {version}; the latest known is {_VERSION}")
    body = blob[:-_DIGEST_SIZE]
    if hashlib.sha256(body).digest() != blob[-_DIGEST_SIZE:]:
        raise GpjcError("the saved calibration is cut short or damaged: its checksum does not match")
    try:
        return _parse(json.loads(body[_START.size : _START.size + length]), body[_START.size + length :])
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise GpjcError(f"the saved calibration is malformed: {error!r:.100}") from error


def _parse(description: Any, data: bytes) -> tuple[SignalModel, dict[str, str]]:
    arrays, at = {}, 0
    for name, (dtype, n_axes) in _ARRAYS.items():
        if (shape := description["shapes"].get(name)) is not None:
            _require(len(shape) == n_axes and _are_sizes(shape), f"the shape of {name}")
            arrays[name] = np.frombuffer(data, dtype, math.prod(shape), at).reshape(shape).copy()
            _require(bool(np.isfinite(arrays[name]).all()), f"the values of {name}")
            at += arrays[name].nbytes
    _require(at == len(data), "the length of the arrays")
    whitener, maps, soft_mask = arrays["whitener"], arrays["maps"], arrays["presence"]
    _require(whitener.shape == (len(maps),) * 2 and maps.shape[1:] == soft_mask.shape, "the shapes")
    for name in arrays.keys() & {"field", "displacement"}:
        _require(max(arrays[name].shape) <= _MOST_TERMS, f"the size of {name}")
    n_z, n_y, n_x = description["matrix"]
    _require(_are_sizes([n_z, n_y, n_x, description["n_samples"]]), "the matrix")
    encoding = Encoding(
        (n_z, n_y, n_x),
        description["n_samples"],
        float(description["center_sample"]),
        float(description["oversampling"]),
    )
    field = None
    if "field" in arrays:
        field = Field(float(description["period"]), arrays["field"], arrays.get("courses"))
        _require(field.sampled is not None or len(field.coefficients) % 2 == 1, "the harmonics")
        wanted = (len(field.coefficients), encoding.n_samples)
        _require(field.sampled is None or field.sampled.shape == wanted, "the courses")
        _require(1 <= field.period <= encoding.n_samples, "the period")
    identity = description["identity"]
    _require(all(isinstance(value, str) for value in identity.values()), "the identity")
    further = []
    sets = description.get("beyond", ()), arrays.get("further maps", ()), arrays.get("further presence", ())
    for (along_z, along_y), values, where in zip(*sets, strict=True):
        _require(values.shape == (len(maps), *where.shape), "the further maps")
        further.append(MapSet(CoilMaps(values, where), (bool(along_z), bool(along_y))))
    coils = CoilMaps(maps, soft_mask)
    return SignalModel(encoding, whitener, coils, field, arrays.get("displacement"), tuple(further)), identity


def _are_sizes(values: list[Any]) -> bool:
    return all(type(n) is int and 0 < n < 2**31 for n in values)


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise GpjcError(f"the saved calibration is malformed in {what}")
