"""Finds, among the measurements of one or two files, the image, its noise, its ACS and their sequences."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.measurement import Measurement, calibration_first
from gpjc_stream._files.parts import Entry, Scan, calibrated
from gpjc_stream._files.pulseq.applying import AppliedSequence, Labeller
from gpjc_stream._files.pulseq.library import Origin, SequenceFile, sequences_at
from gpjc_stream._mrd.flags import ACS, BOTH, NOISE, SERVICE, SURFACE_COIL
from gpjc_stream._mrd.header import dependencies, measurement_id

Source: TypeAlias = list[Measurement]
"""What a file holds."""


def gather(
    path: Path,
    source: Source,
    group: str | None,
    calibration: Source | None,
    sequence: Path | None = None,
    calibration_sequence: Path | None = None,
    *,
    as_acquired: bool,
    warn: Callable[[str], None],
) -> Scan:
    """The scan in the file at ``path``. The other arguments are those of ``open_scan``."""
    sequences = sequences_at(sequence) if sequence else []
    candidates = sequences_at(calibration_sequence) if calibration_sequence else []
    main = _imaging(source, group, sequences if sequence and not sequence.is_dir() else [], candidates)
    applied = _apply(main, sequence, None, warn)
    scan = _as_scan(main, source, applied, as_acquired, warn)

    own: Measurement | None
    if calibration is not None and calibration is not source:
        own = _imaging(calibration, None, candidates, [])
    else:
        asked = calibration is not None or calibration_sequence is not None
        own, calibration = _calibration_beside(main, source, applied, candidates, asked), source
        if own is None and asked:
            raise GpjcError(
                f"{path} holds no other measurement that can be the calibration; "
                "give the file that has it with --calibration-scan"
            )
    if own is None:
        return scan
    if applied and sequence and not calibration_sequence:
        calibration_sequence = _sequence_beside(sequence, Origin.of(own.header_xml), warn)
    if calibration_sequence and not applied:
        raise GpjcError("--calibration-sequence also needs the scan's own sequence, given with --sequence")
    theirs = _apply(own, calibration_sequence, applied, warn)
    return calibrated(scan, _as_scan(own, calibration, theirs, False, warn))


def _imaging(
    source: Source, name: str | None, made_by: list[SequenceFile], not_by: list[SequenceFile]
) -> Measurement:
    """The measurement that is named, or that a sequence made, or else the one that the others prepare."""
    path, names = source[0].path, [each.name for each in source]
    if name is not None:
        if (plain := name.strip("/") or "/") not in names:
            raise GpjcError(f"{path} has no scan in group {name!r}; it has {', '.join(names)}")
        return source[names.index(plain)]
    if len(source) == 1:
        return source[0]
    if matching := [each for each in source if _made_by(each, made_by)]:
        return matching[-1]
    left = [each for each in source if not _made_by(each, not_by)] or source
    if source[0].in_time_order:
        return left[-1]
    if "dataset" in names and not _only_prepares(source[names.index("dataset")], source):
        return source[names.index("dataset")]
    left = [each for each in left if not _only_prepares(each, source)] or left
    if len(left) > 1:
        names = sorted(each.name for each in left)
        raise GpjcError(f"{path} holds several scans ({', '.join(names)}); choose one with --group")
    return left[0]


def _made_by(measurement: Measurement, sequences: list[SequenceFile]) -> bool:
    return bool(measurement.signature) and any(measurement.signature == each.signature for each in sequences)


def _only_prepares(measurement: Measurement, others: list[Measurement]) -> bool:
    """Whether it has nothing but noise, or another measurement depends on it."""
    with suppress(GpjcError):  # a header that cannot be read names nothing
        own = measurement_id(measurement.header)
        if own and any(own in dependencies(other.header) for other in others if other is not measurement):
            return True
    return len(measurement.rows_with(NOISE | SERVICE | SURFACE_COIL)) == len(measurement.heads)


def _calibration_beside(
    main: Measurement,
    source: Source,
    applied: AppliedSequence | None,
    sequences: list[SequenceFile],
    asked: bool,
) -> Measurement | None:
    """The nearest other measurement that one of the sequences made, or else that has an ACS.

    Unless one is asked for, only a Pulseq scan without an ACS takes one, from another Pulseq measurement.
    """
    if not asked and (
        not main.signature or (applied.plan.has_acs if applied else main.rows_with(ACS | BOTH))
    ):
        return None
    at = source.index(main)
    others = [each for each in (*source[:at][::-1], *source[at + 1 :]) if asked or each.signature]
    found = [each for each in others if _made_by(each, sequences)]
    return next(iter(found or (each for each in others if each.rows_with(ACS | BOTH))), None)


def _sequence_beside(sequence: Path, calibration: Origin, warn: Callable[[str], None]) -> Path | None:
    """The calibration's sequence, if it is in the folder of the scan's."""
    if calibration.applied:
        return None
    found = calibration.find(
        sequences_at(sequence) if sequence.is_dir() else sequences_at(sequence.parent, "*")
    )
    if found is None and calibration.is_pulseq:
        raise GpjcError("the calibration was measured with another sequence; give --calibration-sequence")
    if found is None:
        warn(
            Doubt(
                Code.SEQUENCE,
                "the calibration is read by its own header; if Pulseq made it, give --calibration-sequence",
            )
        )
    return found.path if found else None


def _apply(
    measurement: Measurement,
    path: Path | None,
    calibrates: AppliedSequence | None,
    warn: Callable[[str], None],
) -> AppliedSequence | None:
    if path is None:
        return None
    sequences, origin = sequences_at(path), Origin.of(measurement.header_xml)
    if origin.applied:
        return None
    found = origin.find(sequences) if path.is_dir() else sequences[0]
    if found is None:
        lack = f"none of the {len(sequences)} sequences in {path} has the scan's hash or name"
        if origin.is_pulseq:
            raise GpjcError(lack)
        warn(Doubt(Code.SEQUENCE, f"{lack}, so it is read by its own header"))
        return None
    return AppliedSequence(found, measurement.header_xml, warn, calibrates.plan if calibrates else None)


def _as_scan(
    measurement: Measurement,
    source: Source,
    applied: AppliedSequence | None,
    as_acquired: bool,
    warn: Callable[[str], None],
) -> Scan:
    """A sequence is applied to the heads at once, so a mismatch shows before any work is done."""
    entries, start = [], 0
    labeller = Labeller(applied) if applied else None
    for row in range(len(measurement.heads)):
        head = measurement.head(row)
        if not labeller or (head := labeller.take(head)) is not None:
            rows = range(start, start := row + 1)
            entries.append(
                Entry(head, measurement, rows, modulation=labeller.modulation if labeller else None)
            )
    if labeller:
        labeller.finish()
    if not as_acquired:
        heads = np.frombuffer(b"".join(each.head for each in entries), measurement.heads.dtype)
        entries = [entries[n] for n in calibration_first(heads)]
    header_xml = (applied or measurement).header_xml
    for doubt in measurement.doubts(sequenced=applied is not None):
        warn(Doubt(Code.FILE, doubt))
    return Scan(header_xml, [*_borrowed_noise(measurement, source), *entries], measurement.waveforms)


def _borrowed_noise(measurement: Measurement, source: list[Measurement]) -> list[Entry]:
    """For a measurement without noise: that of the one it depends on, or of the nearest with its channels.

    An adjustment also measures the noise of coils that the scan leaves off, and in another order.
    """
    if len(source) < 2 or measurement.rows_with(NOISE) or not len(measurement.heads):
        return []
    at, wanted = source.index(measurement), measurement.channels(len(measurement.heads) - 1)
    needed = dependencies(measurement.header, "noise")
    found: list[Entry] = []
    for other in (*source[:at][::-1], *source[at + 1 :]):
        with suppress(GpjcError):  # another measurement may be damaged
            prepares = other.in_time_order or _only_prepares(other, [])
            if found or not (measurement_id(other.header) in needed if needed else prepares):
                continue
            for row in other.rows_with(NOISE):
                head, theirs = other.head(row), other.channels(row)
                if theirs == wanted or all(theirs.count(each) == 1 for each in wanted):
                    head.acquisition_time_stamp = int(measurement.heads["acquisition_time_stamp"][0])
                    head.active_channels = len(wanted)
                    order = None if theirs == wanted else [theirs.index(each) for each in wanted]
                    found.append(Entry(head, other, range(row, row + 1), order))
    return found
