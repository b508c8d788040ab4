"""A simulated scan's MRD header and readouts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from gpjc_stream._maths.model.encoding import Complex, Integers, Lines
from gpjc_stream._mrd.messages import TICK_S, Readout, flag_bits, ismrmrd
from gpjc_stream._simulation.protocol import Protocol

_DWELL_US = 3.0
_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set", "segment")
_AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


class LineSeries(NamedTuple):
    """Lines of one purpose: those of each echo, with samples in the order of time, and each line's state."""

    echoes: Sequence[Lines]
    states: Integers


def header_xml(protocol: Protocol, counts: Mapping[str, int]) -> str:
    """The header, with an encoding limit for each counter in ``counts``."""
    n_z, n_y, n_x = protocol.matrix
    fov_z, fov_y, fov_x = protocol.fov_mm or (220 * n / n_x for n in protocol.matrix)

    def space(oversampling: int) -> dict[str, Any]:
        return {
            "matrixSize": {"x": n_x * oversampling, "y": n_y, "z": n_z},
            "fieldOfView_mm": {"x": fov_x * oversampling, "y": fov_y, "z": fov_z},
        }

    limits = {
        f"kspace_encoding_step_{step}": {"minimum": 0, "maximum": n - 1, "center": n // 2}
        for step, n in ((1, n_y), (2, n_z))
    }
    for name in sorted(counts, key=_COUNTERS.index):
        limits[name] = {"minimum": 0, "maximum": counts[name] - 1, "center": 0}
    content: dict[str, Any] = {
        "acquisitionSystemInformation": {"systemFieldStrength_T": 3.0, "receiverChannels": protocol.n_coils},
        "experimentalConditions": {"H1resonanceFrequency_Hz": 127_730_000},
        "encoding": {
            "encodedSpace": space(protocol.oversampling),
            "reconSpace": space(1),
            "encodingLimits": limits,
            "trajectory": "cartesian",
        },
        "sequenceParameters": {"TR": protocol.tr_ms},
    }
    announced: dict[str, Any] = {}
    if protocol.announce_period and protocol.field != "none" and protocol.course != "chirp":
        announced["userParameterDouble"] = {
            "name": "ModulationPeriodSamples",
            "value": float(protocol.period),
        }
    if protocol.announce_states and protocol.n_states > 1:
        announced["userParameterString"] = {"name": "ModulationStateCounter", "value": "user0"}
    content |= {"userParameters": announced} if announced else {}
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    _fill(root, content)
    return '<?xml version="1.0"?>' + tostring(root, encoding="unicode")


def _fill(parent: Element, content: Any) -> None:
    if isinstance(content, dict):
        for name, value in content.items():
            _fill(SubElement(parent, name), value)
    else:
        parent.text = str(content)


def label_lines(protocol: Protocol, lines: Lines, *flags: int, **fields: Any) -> list[Readout]:
    """Lines as readouts with these ISMRMRD flags, counters (``set=1``) and other header fields."""
    _, n_coils, n_samples = lines.data.shape
    template = ismrmrd.AcquisitionHeader()
    common = {
        "version": 1,
        "flags": flag_bits(*flags),
        "number_of_samples": n_samples,
        "center_sample": n_samples // 2,
        "sample_time_us": _DWELL_US,
        "available_channels": n_coils,
        "active_channels": n_coils,
    }
    for name, value in {**common, **_AXIAL, **fields}.items():
        owner = template.idx if name in _COUNTERS else template
        if isinstance(getattr(owner, name), int | float):
            setattr(owner, name, value)
        else:
            getattr(owner, name)[:] = value
    readouts = []
    for steps, data in zip((lines.k + np.array(protocol.matrix[:2]) // 2).tolist(), lines.data, strict=True):
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(template)
        head.idx.kspace_encode_step_2, head.idx.kspace_encode_step_1 = steps
        readouts.append(Readout(head, np.asarray(data, np.complex64)))
    return readouts


def _label_series(protocol: Protocol, series: LineSeries, *flags: int, **fields: Any) -> list[Readout]:
    echoes = []
    for echo, lines in enumerate(series.echoes):
        backwards = [ismrmrd.ACQ_IS_REVERSE] if protocol.bipolar and echo % 2 else []
        labels = {**fields, "contrast": echo} if protocol.n_echoes > 1 else fields
        echoes.append(label_lines(protocol, lines, *flags, *backwards, **labels))
        for readout, state in zip(echoes[-1], series.states.tolist(), strict=True):
            readout.head.idx.user[0] = state
    return [readout for line in zip(*echoes, strict=True) for readout in line]


def scan_readouts(
    protocol: Protocol,
    noise: Complex,
    acs: Sequence[LineSeries],
    imaging: LineSeries,
    fields: Mapping[str, Any],
) -> list[Readout]:
    """A whole scan in order, one line each TR. The ACS blocks are sets 0 and 1."""
    first_line = np.tile(-(np.array(protocol.matrix[:2]) // 2), (len(noise), 1))
    readouts = label_lines(protocol, Lines(first_line, noise), ismrmrd.ACQ_IS_NOISE_MEASUREMENT, **fields)
    for index, block in enumerate(acs):
        labels = {**fields, "set": index}
        readouts += _label_series(protocol, block, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, **labels)
    readouts += _label_series(protocol, imaging, **fields)
    for index, readout in enumerate(readouts):
        readout.head.scan_counter = index
        readout.head.acquisition_time_stamp = round(
            index * protocol.tr_ms / protocol.n_echoes / 1000 / TICK_S
        )
    readouts[-1].head.flags |= flag_bits(ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    return readouts
