"""Applies a sequence to a header and its readouts, whether they come from a file or over a socket."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar
from xml.etree.ElementTree import Element

import numpy as np

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.encoding_xml import APPLIED, AXIS_SIGNS, NOMINAL_WAVE, header_text, put, set_parameter
from gpjc_stream._files.pulseq.library import Origin, SequenceFile, sequences_at
from gpjc_stream._files.pulseq.plan import STEPS, Plan, make_plan
from gpjc_stream._files.pulseq.seq_file import parse_seq
from gpjc_stream._mrd.flags import NOISE, SERVICE
from gpjc_stream._mrd.messages import Readout, ismrmrd
from gpjc_stream._mrd.xml import parse_xml

_Item = TypeVar("_Item")
_STATE = 7
"""The user counter that numbers the modulation's states."""


class AppliedSequence:
    """A sequence, for the scan with a certain header.

    header_xml: that header with the sequence's geometry and timing.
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
        self.name, self.proven, self.warn = sequence.path.name, origin.proves(sequence), warn
        self.plan = _plan_of(sequence, calibrates)
        if not (calibrates or self.plan).is_calibrated_by(self.plan):
            warn(
                Doubt(
                    Code.SEQUENCE,
                    f"the modulated ACS of {self.name} has other wave gradients than the imaging lines",
                )
            )
        self.header_xml = _described(header_xml, self.plan, self.name)

    def relabelled(self, items: Iterable[_Item]) -> Iterator[_Item | Readout]:
        """A whole scan with the sequence's counters and flags. What is no readout passes as it is."""
        labeller, pieces = Labeller(self), []
        for item in items:
            if not isinstance(item, Readout):
                yield item
                continue
            pieces.append(item.data)
            if (head := labeller.take(item.head)) is not None:
                yield Readout(head, pieces[0] if len(pieces) == 1 else np.hstack(pieces))
                pieces = []
        labeller.finish()


def sequence_for(header_xml: str, folder: Path, warn: Callable[[str], None]) -> AppliedSequence | None:
    """The sequence in a server's folder that made a scan, unless the client has already applied one."""
    origin = Origin.of(header_xml)
    if origin.applied:
        return None
    if found := origin.find(sequences_at(folder)):
        return AppliedSequence(found, header_xml, warn)
    if origin.is_pulseq:
        warn(
            Doubt(
                Code.SEQUENCE,
                "none of the server's sequences has this Pulseq scan's hash or name, so its header is taken "
                "as it is; add the .seq to the folder, and name the protocol after it",
            )
        )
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


def _described(header_xml: str, plan: Plan, name: str) -> str:
    root = parse_xml(header_xml, "the header")
    root[:] = [each for each in root if each.tag not in ("encoding", "sequenceParameters")]
    root.extend([*(space.element() for space in plan.spaces), Element("sequenceParameters")])
    for key, values in plan.timing.items():
        for value in values:
            put(root, f"sequenceParameters/{key}", value)
    set_parameter(root, APPLIED, name)
    set_parameter(root, AXIS_SIGNS, "".join("+" if sign > 0 else "-" for sign in plan.signs))
    if plan.period:
        set_parameter(root, "ModulationPeriodSamples", plan.period)
    set_parameter(root, NOMINAL_WAVE, " ".join(f"{value:.6g}" for value in plan.nominal))
    if len(plan.waves) > 1:
        set_parameter(root, "ModulationStateCounter", f"user{_STATE}")
    return header_text(root)


class Labeller:
    """Takes the heads of a scan's acquisitions in order, and checks them against the sequence."""

    def __init__(self, applied: AppliedSequence) -> None:
        self._applied, self._plan = applied, applied.plan
        self._lengths = applied.plan.trajectory.n_samples.tolist()
        self._counters = {name: values.tolist() for name, values in applied.plan.counters.items()}
        self._labels = applied.plan.trajectory.labels
        self._next = self._n_samples = self._n_taken = 0
        self._first: Any = None
        self._noise_is_flagged = False
        self._as_is = np.array_equal(self._plan.directions, np.eye(3)) and not self._plan.shift_mm.any()

    def take(self, head: Any) -> Any:
        """The head of the readout that this acquisition completes; None if more pieces are to follow."""
        if not self._n_samples and self._is_scanners_own(head):
            self._noise_is_flagged |= bool(head.flags & NOISE)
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
                head.position[:] = (head.position[:] + plan.shift_mm[n] @ vectors).tolist()
            head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = vectors.tolist()
        return head
