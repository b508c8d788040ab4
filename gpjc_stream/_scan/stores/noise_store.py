"""Noise scans kept for the later scans whose headers name them."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from gpjc_stream._chain.context import Context
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output
from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._mrd.header import coil_labels, dependencies, measurement_id
from gpjc_stream._mrd.notices import describe_failure
from gpjc_stream._mrd.xml import parse_xml

FORMAT_VERSION = 1
MAX_STORED = 1000
"""Beyond this many noise scans in a folder, the oldest are deleted."""
_SUFFIX = ".noise.json"


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """What a noise scan measured.

    covariance: ``(coil, coil)``, the mean of ``x x^H`` over the noise samples.
    dwell_us: the noise scan's sample time.
    coil_labels: the name of each channel, or nothing if the header gave none.
    """

    covariance: Complex
    dwell_us: float
    coil_labels: tuple[str, ...] = ()


def default_noise_folder() -> Path:
    """Where this user's noise scans are kept when no folder is given."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state", "gpjc", "noise")


def store_noise(context: Context, covariance: Complex, dwell_us: float) -> None:
    """Keep this scan's noise under its measurement id, in place of any earlier one.

    The context observes a StoredNoise if that succeeds, and is warned if not.
    """
    header = parse_xml(context.header_xml, "the header")
    own_id = measurement_id(header)
    record = {
        "version": FORMAT_VERSION,
        "dwell_us": float(dwell_us) if 0 < dwell_us < np.inf else 0.0,  # 0 stands for unknown
        "coil_labels": _coil_labels(header, len(covariance)),
        "real": covariance.real.tolist(),
        "imaginary": covariance.imag.tolist(),
    }
    try:
        if (folder := context.noise_folder()) is None:
            raise GpjcError("only a server keeps noise for later scans")
        if not own_id:
            raise GpjcError("its header has no measurementID")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_output(_path(folder, own_id), overwrite=True) as draft:
            draft.touch(0o600)
            draft.write_text(json.dumps(record))
    except (GpjcError, OSError) as reason:
        context.warn(f"the noise scan is not stored: {describe_failure(reason)}")
        return
    context.observe(StoredNoise(covariance, dwell_us))
    with suppress(FileNotFoundError):  # another scan is tidying up as well
        for old in sorted(folder.glob("*" + _SUFFIX), key=os.path.getmtime)[:-MAX_STORED]:
            old.unlink()


def load_noise(folder: Path | None, measurement_id: str) -> StoredNoise:
    """The noise scan stored under an id, in its own channel order."""
    try:
        if folder is None:
            raise FileNotFoundError
        record = json.loads(_path(folder, measurement_id).read_bytes())
        if record["version"] != FORMAT_VERSION:
            raise GpjcError("it was stored by a newer release")
        covariance = np.array(record["real"], complex)
        covariance.imag = np.array(record["imaginary"], float).reshape(covariance.shape)
        noise = StoredNoise(covariance, float(record["dwell_us"]), tuple(map(str, record["coil_labels"])))
        n_coils = len(covariance)
        if covariance.shape != (n_coils, n_coils) or len(noise.coil_labels) not in (0, n_coils):
            raise ValueError
        np.asarray_chkfinite([*covariance.flat, noise.dwell_us])
    except FileNotFoundError:
        raise GpjcError("it has not been stored here") from None
    except (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise GpjcError("its stored file is unreadable") from None
    return noise


def find_noise(context: Context, n_coils: int) -> StoredNoise | None:
    """The noise scan that the header depends on, in this scan's channel order.

    None if the header names none, and None with a warning if it is missing or does not match.
    """
    header = parse_xml(context.header_xml, "the header")
    named = dependencies(header, "noise")
    if not named:
        return None
    labels = _coil_labels(header, n_coils)
    try:
        noise = load_noise(context.noise_folder(), named[-1])
        order = _channel_order(noise, labels, n_coils)
    except GpjcError as reason:  # the id stays out of the message: Siemens builds it from the patient's
        context._doubt(Doubt(Code.NOISE, f"the noise scan that the header depends on is not used: {reason}"))
        return None
    return StoredNoise(noise.covariance[np.ix_(order, order)], noise.dwell_us, labels)


def needed_noise_files(header_xml: str) -> list[str]:
    """The names, within a noise folder, of what ``find_noise`` may read."""
    named = dependencies(parse_xml(header_xml, "the header"), "noise")
    return [_path(Path(), each).name for each in named[-1:]]


def _channel_order(noise: StoredNoise, labels: tuple[str, ...], n_coils: int) -> list[int]:
    """For each of the scan's channels, its index in the noise scan."""
    stored = noise.coil_labels
    if not labels or not stored or labels == stored:
        if len(noise.covariance) != n_coils:
            raise GpjcError(f"it has {len(noise.covariance)} channels and this scan has {n_coils}")
        return list(range(n_coils))
    for label in labels:
        if label not in stored:
            raise GpjcError(f"it lacks the coil {label[:40]!r}")
        if stored.count(label) > 1 or labels.count(label) > 1:
            raise GpjcError(f"several channels are labelled {label[:40]!r}")
    return [stored.index(label) for label in labels]


def _coil_labels(header: Element, n_coils: int) -> tuple[str, ...]:
    """The channels' names, or nothing unless there is one for each."""
    labels = coil_labels(header)
    return labels if len(labels) == n_coils and all(labels) else ()


def _path(folder: Path, measurement_id: str) -> Path:
    """A digest names the file, so an id can neither choose a path nor show whose scan it is."""
    return folder / (hashlib.sha256(measurement_id.encode(errors="replace")).hexdigest() + _SUFFIX)
