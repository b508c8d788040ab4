"""Applies a sequence to a header and its readouts, whether they come from a file or over a socket."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.encoding_xml import (
    APPLIED,
    AXIS_SIGNS,
    NOMINAL_WAVE,
    SHIFTS,
    header_text,
    put,
    set_parameter,
)
from gpjc_stream._files.pulseq.library import Origin, SequenceFile, sequences_at
from gpjc_stream._files.pulseq.plan import STEPS, Plan, make_plan
from gpjc_stream._files.pulseq.seq_file import Floats, parse_seq
from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._mrd.flags import NOISE, SERVICE
from gpjc_stream._mrd.messages import Readout, ismrmrd
from gpjc_stream._mrd.xml import parse_xml

_Item = TypeVar("_Item")
_STATE = 7
"""The user counter that numbers the modulation's states."""


class AppliedSequence:
    """A sequence, for the scan with a certain header.

    header_xml: that header with the sequence's geometry and timing.
    shift_mm: ``(readout, 3)``, how far each image lies from the position that the scanner records.
    calibrates: the plan of the imaging scan, if this scan is only its calibration.
    """

    def __init__(
        self,
        sequence: SequenceFile,
        header_xml: str,
        warn: Callable[[str], None],
        calibrates: Plan | None = None,
    ) -> None:
        origin = Origin.of(header_xml)
        origin.check(sequence)
        self.name, self.file, self.warn = sequence.path.name, sequence, warn
        self.proven = origin.proves(sequence) and not sequence.is_edited
        self.plan = plan = _plan_of(sequence, calibrates)
        root = parse_xml(header_xml, "the header")
        doubts = [*plan.doubts, *_scaling(root, plan)]
        if sequence.is_edited:
            doubts.append("was edited after it was signed; use the file that the scanner played")
        if not (calibrates or plan).is_calibrated_by(plan):
            doubts.append("has other wave gradients in its modulated ACS than the imaging lines have")
        for doubt in doubts:
            warn(Doubt(Code.SEQUENCE, f"the sequence {self.name} {doubt}"))
        self.shift_mm = plan.shift_mm * _senses(root, plan)
        self.header_xml = _described(root, plan, self.name, self.shift_mm)

    def relabelled(self, items: Iterable[_Item]) -> Iterator[_Item | Readout]:
        """A whole scan with the sequence's counters and flags. What is no readout passes as it is."""
        labeller, pieces = Labeller(self), []
        for item in items:
            if not isinstance(item, Readout):
                yield item
                continue
            pieces.append(item.data)
            if (head := labeller.take(item.head)) is not None:
                yield Readout(head, joined(pieces, labeller.modulation))
                pieces = []
        labeller.finish()


def joined(pieces: list[Complex], modulation: Floats | None) -> Complex:
    """A readout's ``(coil, sample)`` data from those of its pieces, without the ADC's phase shape."""
    data = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
    return data if modulation is None else data * np.exp(-1j * modulation).astype(np.complex64)


def sequence_for(header_xml: str, folder: Path, warn: Callable[[str], None]) -> AppliedSequence | None:
    """The sequence in a server's folder that made a scan, unless the client has already applied one."""
    origin = Origin.of(header_xml)
    if origin.applied:
        return None
    try:
        if found := origin.find(sequences_at(folder) if os.path.isdir(folder) else []):
            return AppliedSequence(found, header_xml, warn)
    except GpjcError as error:  # a client is not told the server's paths
        raise GpjcError(str(error).replace(f"{folder}{os.sep}", "")) from None
    if origin.is_pulseq:
        lack = "none of the server's sequences has this Pulseq scan's hash or name"
        warn(Doubt(Code.SEQUENCE, f"{lack}; add the .seq to the folder, and name the protocol after it"))
    return None


def _plan_of(sequence: SequenceFile, calibrates: Plan | None) -> Plan:
    text, name = sequence.text(), sequence.path.name
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return make_plan(parse_seq(text), calibrates)
    except GpjcError as error:
        raise GpjcError(f"cannot use the sequence {name}: {error}") from None
    except (ValueError, LookupError, ArithmeticError) as error:
        reason = f"it lacks the entry {error}" if isinstance(error, KeyError) else str(error)
        raise GpjcError(f"the sequence {name} is damaged or cut short: {reason[:100]}") from None


def _is_siemens(root: Element) -> bool:
    return "siemens" in root.findtext("acquisitionSystemInformation/systemVendor", "").lower()


def _senses(root: Element, plan: Plan) -> list[int]:
    """Which way a positive frequency moves the image along each axis; docs/siemens.md has the evidence."""
    selected = -1 if _is_siemens(root) else 1
    encoded = selected if root.findtext("acquisitionSystemInformation/systemModel") else 1
    return [encoded if size > 1 else selected for size in plan.spaces[0].encoded]


def _scaling(root: Element, plan: Plan) -> Iterator[str]:
    """The interpreter copies the defined field of view into the protocol, where an operator may change it."""
    n_axes = 3 if plan.spaces[0].encoded[2] > 1 else 2
    with suppress(ValueError):
        texts = [root.findtext(f"encoding/reconSpace/fieldOfView_mm/{axis}", "") for axis in "xyz"[:n_axes]]
        ours, theirs = plan.fov_mm[:n_axes], np.array(texts, float)
        is_feasible = ((ours > 0) & (theirs > ours / 10)).all()  # else it was not set from this sequence
        if _is_siemens(root) and is_feasible and not np.allclose(np.sort(ours), np.sort(theirs), 0.005, 0.5):
            defined, stated = ("x".join(f"{size:.4g}" for size in each) for each in (ours, theirs))
            yield (
                f"defines a field of view of {defined} mm, and the protocol has {stated} mm; "
                "if the console has scaled the gradients, set fov_mm to the protocol's"
            )


def _described(root: Element, plan: Plan, name: str, shift_mm: Floats) -> str:
    root[:] = [each for each in root if each.tag not in ("encoding", "sequenceParameters")]
    root.extend([*(space.element() for space in plan.spaces), Element("sequenceParameters")])
    for key, values in plan.timing.items():
        for value in values:
            put(root, f"sequenceParameters/{key}", value)
    set_parameter(root, APPLIED, name)
    set_parameter(root, AXIS_SIGNS, "".join("+" if sign > 0 else "-" for sign in plan.signs))
    if shift_mm.any():
        lines, by_slice = plan.flags & (NOISE | SERVICE) == 0, np.zeros((plan.counters["slice"].max() + 1, 3))
        by_slice[plan.counters["slice"][lines]] = shift_mm[lines]
        set_parameter(root, SHIFTS, " ".join(f"{value:.6g}" for value in by_slice.flat))
    if plan.period:
        set_parameter(root, "ModulationPeriodSamples", plan.period)
    set_parameter(root, NOMINAL_WAVE, " ".join(f"{value:.6g}" for value in plan.nominal))
    if len(plan.waves) > 1:
        set_parameter(root, "ModulationStateCounter", f"user{_STATE}")
    return header_text(root)


class Labeller:
    """Takes the heads of a scan's acquisitions in order, and checks them against the sequence.

    modulation: the ADC's phase shape in the latest readout, if it has one.
    """

    def __init__(self, applied: AppliedSequence) -> None:
        self._applied, self._plan = applied, applied.plan
        self._lengths = applied.plan.trajectory.n_samples.tolist()
        self._counters = {name: values.tolist() for name, values in applied.plan.counters.items()}
        self._labels = applied.plan.trajectory.labels
        self._next = self._n_samples = self._n_taken = 0
        self._first: Any = None
        self._noise_is_flagged = False
        self.modulation: Floats | None = None
        # The pulse places a slice, and the receiver places what is encoded.
        ignoring = [self._labels["NOPOS"], applied.plan.trajectory.pulse_labels["NOPOS"]]
        self._unplaced = np.transpose([ignoring[size == 1] != 0 for size in self._plan.spaces[0].encoded])
        is_moved = applied.shift_mm.any() or self._unplaced.any()
        self._as_is = np.array_equal(self._plan.directions, np.eye(3)) and not is_moved

    def take(self, head: Any) -> Any:
        """The head of the readout that this acquisition completes; None if more pieces are to follow."""
        if not self._n_samples and self._is_scanners_own(head):
            self._noise_is_flagged |= bool(head.flags & NOISE)
            self.modulation = None
            return head
        if not head.flags & NOISE and not self._n_samples:
            self._pass_flagged_noise()
        if self._next == len(self._lengths):
            raise self._mismatch(f"it has {len(self._lengths)} readouts, and the scan has more")
        if not self._n_samples:
            self._first = head
        self._n_samples += head.number_of_samples
        wanted, piece = self._lengths[self._next], self._first.number_of_samples
        if self._n_samples > wanted or head.active_channels != self._first.active_channels or not piece:
            raise self._mismatch(f"its readout {self._next + 1} has {wanted} samples, and the scan's {piece}")
        if self._n_samples < wanted:
            return None
        if not self._applied.proven and piece == wanted:
            self._check_counters(head)
        self._n_samples, self._next, self._n_taken = 0, self._next + 1, self._n_taken + 1
        self.modulation = self._plan.trajectory.modulation(self._next - 1)
        return self._relabelled(self._first, self._next - 1)

    def finish(self) -> None:
        """Refuse a scan that has ended too soon, unless its hash shows that it was merely aborted."""
        self._pass_flagged_noise()
        counts = f"{len(self._lengths)} readouts, and the scan has {self._next}"
        if self._next == len(self._lengths) or (self._noise_is_flagged and not self._n_taken):
            return
        if not self._applied.proven:
            raise self._mismatch(f"it has {counts} (or the scan was aborted)")
        self._applied.warn(
            Doubt(
                Code.INCOMPLETE,
                f"the scan was aborted: {self._applied.name} has {counts}; repeat it if the image is poor",
            )
        )

    def _is_scanners_own(self, head: Any) -> bool:
        """Whether it is noise or a service readout that the scanner adds, and not the sequence's next one."""
        kind = NOISE if head.flags & NOISE else SERVICE if head.flags & SERVICE else 0
        if not kind or self._next == len(self._lengths):
            return bool(kind)
        if kind == SERVICE:
            return not self._plan.flags[self._next] & SERVICE
        return not self._labels["NOISE"][self._next] or head.number_of_samples != self._lengths[self._next]

    def _pass_flagged_noise(self) -> None:
        """The sequence's noise has then passed as the scanner's own, perhaps in pieces."""
        noise = self._labels["NOISE"]
        while self._noise_is_flagged and self._next < len(noise) and noise[self._next]:
            self._next += 1

    def _check_counters(self, head: Any) -> None:
        """The scanner records the labels, or else lets its counters run."""
        for name, label in zip(STEPS, ("LIN", "PAR"), strict=True):
            ours, theirs = self._labels[label][self._next], getattr(head.idx, name)
            if ours and theirs not in (ours, 0, self._next % 0x10000):
                raise self._mismatch(
                    f"its readout {self._next + 1} has {label} {ours}, and the scan's {theirs}"
                )

    def _mismatch(self, reason: str) -> GpjcError:
        return GpjcError(f"the sequence {self._applied.name} does not match the scan: {reason}")

    def _relabelled(self, original: Any, n: int) -> Any:
        plan, head = self._plan, ismrmrd.AcquisitionHeader.from_buffer_copy(original)
        head.flags, head.encoding_space_ref = int(plan.flags[n]), int(plan.space[n])
        head.number_of_samples, head.center_sample = self._lengths[n], int(plan.center_sample[n])
        head.discard_pre = head.discard_post = head.trajectory_dimensions = 0
        head.sample_time_us = 1e6 * plan.trajectory.dwell_s[n]
        idx = head.idx
        for name, values in self._counters.items():
            setattr(idx, name, values[n])
        idx.user[_STATE] = int(plan.state[n])
        if not self._as_is:
            vectors = np.array([head.read_dir[:], head.phase_dir[:], head.slice_dir[:]])
            with np.errstate(all="ignore"):  # the chain refuses what is not finite
                vectors = plan.directions @ (vectors if vectors.any() else np.eye(3))
                shift_mm = self._applied.shift_mm[n] - self._unplaced[n] * (vectors @ head.position[:])
                head.position[:] = (head.position[:] + shift_mm @ vectors).tolist()
            head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = vectors.tolist()
        return head
