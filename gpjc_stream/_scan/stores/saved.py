"""Calibration files: one calibration for each state of each slice, and the scan that each may be used for.

A file is an uncompressed ZIP archive. It holds ``version``, the format's number as text, and
``slice-<counter>[-state-<value>][-reversed]`` for each state, in the form of ``calibration_to_bytes``.
Version 1 has one state in each slice. One without ``in channel order`` may be of a Siemens file that was
read without its table position, and with its coil labels in the protocol's order.
"""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import FileKind, atomic_output, protect_input
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._scan.calibrator import Calibrations, SliceCalibration
from gpjc_stream._scan.lines.header import ScanHeader
from gpjc_stream._scan.lines.layout import Layout
from gpjc_stream._scan.lines.readouts import Acquired, State, placement_of
from gpjc_stream._scan.settings import ScanSettings
from gpjc_stream._scan.stores.calibration_format import calibration_from_bytes, calibration_to_bytes

FORMAT_VERSION = 2

_TOLERANCES = {
    "matrix": 0,
    "field of view": 0.1,
    "position": 0.5,
    "table position": 0.5,
    "orientation": 0.005,
    "number of samples": 0,
    "echo sample": 0,
    "readout oversampling": 1e-4,
    "dwell time": 1e-4,
}


def _facts(
    layout: Layout, placement: Mapping[str, tuple[float, ...]], dwell_us: float
) -> dict[str, list[float]]:
    encoding = layout.encoding
    return {
        "matrix": list(reversed(encoding.matrix)),
        "field of view": list(reversed(layout.frame.encoded_fov_mm)),
        "position": list(placement["position"]),
        "table position": list(placement["patient_table_position"]),
        "orientation": [*placement["read_dir"], *placement["phase_dir"], *placement["slice_dir"]],
        "number of samples": [encoding.n_samples],
        "echo sample": [encoding.center_sample],
        "readout oversampling": [encoding.oversampling],
        "dwell time": [dwell_us if math.isfinite(dwell_us) else 0.0],
    }


def _is_calibration(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {name.partition("-")[0] for name in archive.namelist()} == {"version", "slice"}
    except (zipfile.BadZipFile, EOFError, NotImplementedError, ValueError):
        return False


CALIBRATION_FILE = FileKind("a saved calibration", _is_calibration)


def _entry(index: int, state: State) -> str:
    return f"slice-{index}" + f"-state-{state.value}" * bool(state.value) + "-reversed" * state.reversed


def save_calibrations(
    path: Path, slices: Mapping[int, Calibrations], header: ScanHeader, state_counter: str
) -> None:
    """Write each slice's calibrations, in place of any calibration file there."""
    with atomic_output(path, CALIBRATION_FILE) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr("version", str(FORMAT_VERSION))
        for index, states in sorted(slices.items()):
            for state, found in states.items():
                facts = _facts(found.layout, asdict(found.placement), found.dwell_us)
                identity = {name: json.dumps(values) for name, values in facts.items()}
                identity["coil labels"] = json.dumps(header.coil_labels)
                identity["in channel order"] = "true"
                identity["doubts"] = json.dumps(found.doubts)
                identity["state counter"] = state_counter
                identity["presumed plain"] = json.dumps(found.presumed_plain)
                archive.writestr(_entry(index, state), calibration_to_bytes(found.calibration, identity))


def _read_entries(path: Path, name: str) -> dict[str, bytes]:
    protect_input(path)
    try:
        if not path.is_file():
            raise GpjcError(f"{name} does not exist")
        with zipfile.ZipFile(path) as archive:
            if any(entry.compress_type or entry.flag_bits & 1 for entry in archive.infolist()):
                raise ValueError
            if int(archive.read("version")) not in range(1, FORMAT_VERSION + 1):
                raise GpjcError(f"{name} was written by a newer release")
            return {entry: archive.read(entry) for entry in archive.namelist()}
    except OSError as error:
        raise GpjcError(f"{name} cannot be read: {error.strerror}") from None
    except (zipfile.BadZipFile, EOFError, KeyError, NotImplementedError, ValueError):
        raise GpjcError(f"{name} is damaged, or is not a calibration file") from None


def middle_calibration(path: Path) -> tuple[SignalModel, list[float]]:
    """That of a file's middle slice, and the ``(z, y, x)`` millimetres that its maps fill."""
    name = f"the saved calibration {path}"
    blobs = [blob for entry, blob in _read_entries(path, name).items() if entry != "version"]
    try:
        model, identity = calibration_from_bytes(blobs[len(blobs) // 2])
        (x, y, z), (ratio,) = (json.loads(identity[key]) for key in ("field of view", "readout oversampling"))
        return model, [float(z), float(y), x * ratio / model.encoding.oversampling]
    except (LookupError, RecursionError, TypeError, ValueError):
        raise GpjcError(f"{name} is damaged, or is not a calibration file") from None


class SavedCalibrations:
    """An open calibration file. name: as the user gave it."""

    def __init__(self, path: Path, name: str, header: ScanHeader, settings: ScanSettings) -> None:
        self._name, self._header, self._settings = f"the saved calibration {name[-80:]!r}", header, settings
        self._blobs = _read_entries(path, self._name)

    def calibration_for(self, line: Acquired) -> SliceCalibration:
        """The calibration of an imaging line's slice and state, or an error that names the mismatch."""
        index, state = line.key.slice, line.state
        own = self._blobs.get(_entry(index, state))
        if (blob := own or self._blobs.get(_entry(index, state.opposite))) is None:
            has_slice = any(f"{name}-".startswith(f"slice-{index}-") for name in self._blobs)
            which = f"state {state.value} (see state_counter) of " * has_slice
            raise GpjcError(f"{self._name} has no {which}slice {index}")
        calibration, identity = calibration_from_bytes(blob)
        if (counter := identity.get("state counter", "none")) != "none" == self._settings.state_counter:
            raise self._mismatch("state_counter", counter[:40], "none")
        placement, dwell_us = placement_of(line.head), line.head.sample_time_us
        try:
            labels, doubts = (
                tuple(map(str, json.loads(identity[name]))) for name in ("coil labels", "doubts")
            )
            saved = {name: np.array(json.loads(identity[name]), float).ravel() for name in _TOLERANCES}
        except (KeyError, OverflowError, RecursionError, TypeError, ValueError):
            raise GpjcError(f"{self._name} is damaged, or is not a calibration file") from None

        if "in channel order" not in identity and not saved["table position"].any():
            saved["table position"] = np.array(placement.patient_table_position)
            labels = () if sorted(labels) == sorted(self._header.coil_labels) else labels
        self._check_coils(len(calibration.whitener), labels, len(line.data))
        for name, values in _facts(line.layout, asdict(placement), dwell_us).items():
            if len(values) != len(saved[name]) or not np.abs(saved[name] - values).max() <= _TOLERANCES[name]:
                raise self._mismatch(name, *(_numbers(each) for each in (saved[name].tolist(), values)))
        self._check_period(calibration)
        presumed = identity.get("presumed plain") == "true" and not self._settings.unmodulated
        found = SliceCalibration(calibration, line.layout, placement, dwell_us, doubts, presumed)
        return found if own else found.mirrored()

    def _check_coils(self, n_saved: int, labels: tuple[str, ...], n_coils: int) -> None:
        if n_saved != n_coils:
            raise self._mismatch("number of coil channels", str(n_saved), str(n_coils))
        for channel, (saved, ours) in enumerate(zip(labels, self._header.coil_labels, strict=False)):
            if saved != ours:
                raise self._mismatch(f"coil label of channel {channel}", repr(saved[:40]), repr(ours[:40]))

    def _check_period(self, calibration: SignalModel) -> None:
        saved, ours = calibration.field and calibration.field.period, self._settings.period_samples
        if self._settings.unmodulated:
            differs, ours = bool(saved), None
        elif calibration.field and calibration.field.sampled is not None:
            differs = False  # its period is only a typical one
        else:
            differs = ours is not None and (not saved or abs(saved / ours - 1) > 1e-3)
        if differs:
            raise self._mismatch(
                "modulation period", *(f"{each:g}" if each else "none" for each in (saved, ours))
            )

    def _mismatch(self, what: str, saved: str, ours: str) -> GpjcError:
        return GpjcError(f"{self._name} does not match this scan: its {what} is {saved}, the scan's {ours}")


def _numbers(values: list[float]) -> str:
    text = ", ".join(f"{value:.6g}" for value in values[:9])
    return f"({text})" if len(values) > 1 else text
