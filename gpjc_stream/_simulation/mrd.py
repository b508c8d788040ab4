"""A simulated scan's MRD header and readouts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from gpjc_stream._files.encoding_xml import EncodingSpace, header_text, put, set_parameter
from gpjc_stream._maths.model.encoding import Complex, Integers, Lines
from gpjc_stream._mrd.messages import TICK_S, Readout, flag_bits, ismrmrd
from gpjc_stream._simulation.protocol import STACK, Protocol

_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set", "segment")
_AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
_USUAL = {"version": 1, "sample_time_us": 3.0, **_AXIAL}


class LineSeries(NamedTuple):
    """Lines of one purpose: those of each echo, with samples in the order of time, and each line's state."""

    echoes: Sequence[Lines]
    states: Integers


def header_xml(protocol: Protocol, counts: Mapping[str, int]) -> str:
    """The header, with an encoding limit for each counter in ``counts``."""
    (n_z, n_y, n_x), factor = protocol.matrix, protocol.oversampling
    fov_z, fov_y, fov_x = protocol.fov_mm or (220 * n / n_x for n in protocol.matrix)
    limits = {f"kspace_encoding_step_{step}": (0, n - 1, n // 2) for step, n in ((1, n_y), (2, n_z))}
    limits |= {name: (0, counts[name] - 1, 0) for name in sorted(counts, key=_COUNTERS.index)}
    encoded = (n_x * factor, n_y, n_z), (fov_x * factor, fov_y, fov_z)
    root = Element("ismrmrdHeader")
    bands = protocol.multiband, STACK * fov_y / protocol.multiband, abs(protocol.shift)
    steps = (round(protocol.acceleration[1]), 1) if protocol.multiband > 1 else None
    root.append(
        EncodingSpace(*encoded, (n_x, n_y, n_z), (fov_x, fov_y, fov_z), limits, steps, bands).element()
    )
    put(root, "acquisitionSystemInformation/systemFieldStrength_T", 3.0)
    put(root, "acquisitionSystemInformation/receiverChannels", protocol.n_coils)
    put(root, "experimentalConditions/H1resonanceFrequency_Hz", 127_730_000)
    put(root, "sequenceParameters/TR", protocol.tr_ms)
    for echo in range(protocol.n_echoes if protocol.n_echoes > 1 else 0):
        put(root, "sequenceParameters/TE", protocol.tr_ms * (echo + 1) / (protocol.n_echoes + 1))
    if protocol.announce_period and protocol.field != "none" and protocol.course != "chirp":
        set_parameter(root, "ModulationPeriodSamples", float(protocol.period))
    if protocol.announce_states and protocol.n_states > 1:
        set_parameter(root, "ModulationStateCounter", "user0")
    return header_text(root)


def blank_head(n_coils: int, n_samples: int, **fields: Any) -> Any:
    """An axial readout's head, with these counters (``set=1``) and other fields."""
    head = ismrmrd.AcquisitionHeader()
    sizes = {"number_of_samples": n_samples, "center_sample": n_samples // 2}
    channels = {"available_channels": n_coils, "active_channels": n_coils}
    for name, value in {**_USUAL, **sizes, **channels, **fields}.items():
        owner = head.idx if name in _COUNTERS else head
        if isinstance(getattr(owner, name), int | float):
            setattr(owner, name, value)
        else:
            getattr(owner, name)[:] = value
    return head


def label_lines(protocol: Protocol, lines: Lines, *flags: int, **fields: Any) -> list[Readout]:
    """Lines as readouts with these ISMRMRD flags, and the fields of `blank_head`."""
    template, readouts = blank_head(*lines.data.shape[1:], **{"flags": flag_bits(*flags), **fields}), []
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
