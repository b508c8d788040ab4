"""A measurement of a twix file as MRD readouts, with the conventions of siemens_to_ismrmrd."""

from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.measurement import Measurement
from gpjc_stream._files.siemens.protocol import TwixProtocol
from gpjc_stream._files.siemens.twix import Packets, read_measurements
from gpjc_stream._mrd.flags import ACS, BOTH, DUMMY, NOISE, SERVICE
from gpjc_stream._mrd.messages import Readout, flag_bits, ismrmrd

_FLAGS = {  # by the bit of the scanner's mask
    1: ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    2: ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    11: ismrmrd.ACQ_LAST_IN_MEASUREMENT,
    14: ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    15: ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    21: ismrmrd.ACQ_IS_PHASECORR_DATA,
    22: ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    23: ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,
    24: ismrmrd.ACQ_IS_REVERSE,
    25: ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    28: ismrmrd.ACQ_FIRST_IN_SLICE,
    29: ismrmrd.ACQ_LAST_IN_SLICE,
    51: ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    60: ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
}
_CORRECT = np.uint64(1 << 10)
_SINGLE_BAND = np.uint64(1 << 38)
_LAST = np.uint64(1 << 8 | 1 << 11 | 1 << 29)
"""Last in the concatenation, the measurement or the slice."""
_COUNTERS = (
    *("kspace_encode_step_1", "average", "slice", "kspace_encode_step_2"),
    *("contrast", "phase", "repetition", "set", "segment"),
)


def twix_measurements(path: Path, file: BinaryIO) -> list[Measurement]:
    """Each is read only as far as it is used."""
    return [TwixMeasurement(each, str(n)) for n, each in enumerate(read_measurements(path, file), 1)]


class TwixMeasurement(Measurement):
    """Its name is its number in the file, from 1."""

    in_time_order = True

    def __init__(self, packets: Packets, name: str) -> None:
        super().__init__(packets.path, name)
        self._packets = packets

    @cached_property
    def _protocol(self) -> TwixProtocol:
        return TwixProtocol(self._packets.header_text())

    @cached_property
    def _index(self) -> tuple[NDArray[Any], list[int], bool]:
        return self._packets.index()

    @cached_property
    def _lines(self) -> NDArray[Any]:
        """The rows of the imaging lines, or of whatever else the measurement has."""
        if not len(self.heads):
            raise GpjcError(f"{self.path} holds no readouts: the scan was aborted before the first")
        flags = self.heads["flags"]
        kinds = (np.flatnonzero(flags & other == 0) for other in (NOISE | SERVICE | ACS, NOISE | SERVICE, 0))
        return next(rows for rows in kinds if len(rows))

    @cached_property
    def header_xml(self) -> str:
        centers = self._index[0]["centers"][self._lines[0]].tolist()
        return self._protocol.header_xml(self.heads[self._lines], centers)

    def doubts(self, sequenced: bool) -> list[str]:
        raw, _, ended = self._index
        doubts = []
        if not (sequenced or (ended and (raw["mask"] & _LAST).any())):
            doubts.append(f"the scan was aborted after {len(raw)} readouts; repeat it if the image is poor")
        if any(n != len(self._protocol.corrections) for n in raw["n_channels"][raw["mask"] & _CORRECT != 0]):
            doubts.append("the scanner's raw data correction is not applied: its header lacks the factors")
        return doubts

    @cached_property
    def signature(self) -> str:
        return self._protocol.signature

    def channels(self, row: int) -> list[object]:
        return list(self._channels(row)[0])

    @cached_property
    def heads(self) -> NDArray[Any]:
        raw = self._index[0]
        heads = np.zeros(len(raw), ismrmrd.hdf5.acquisition_header_dtype)
        idx, flags = heads["idx"], heads["flags"]
        for bit, flag in _FLAGS.items():
            flags[raw["mask"] & np.uint64(1 << bit) != 0] |= np.uint64(flag_bits(flag))
        # Beside a fully sampled ACS, the single-band lines are as sparse as the imaging lines.
        flags[raw["mask"] & _SINGLE_BAND != 0] |= np.uint64(DUMMY if (flags & ACS).any() else ACS)
        flags[flags & BOTH != 0] &= ~np.uint64(ACS)
        heads["version"], heads["measurement_uid"], heads["scan_counter"] = 1, raw["uid"], raw["number"]
        heads["acquisition_time_stamp"] = raw["time"]
        heads["physiology_time_stamp"][:, 0] = raw["physiology_time"]
        heads["number_of_samples"], heads["center_sample"] = raw["n_samples"], raw["center_sample"]
        heads["active_channels"] = heads["available_channels"] = raw["n_channels"]
        heads["discard_pre"], heads["discard_post"] = raw["cut_off"].T
        heads["position"], heads["user_int"][:, :4] = raw["position"], raw["parameters"]
        heads["patient_table_position"][:, -raw["table"].shape[1] :] = raw["table"]
        heads["phase_dir"], heads["read_dir"], heads["slice_dir"] = _directions(raw["quaternion"])
        for column, name in enumerate(_COUNTERS):
            idx[name] = raw["counters"][:, column]
        idx["user"][:, :5], idx["user"][:, 5:7] = raw["counters"][:, len(_COUNTERS) :], raw["centers"]
        heads["sample_time_us"] = self._protocol.number("sRXSPEC.alDwellTime[0]") / 1e3
        imaging, acs = np.flatnonzero(flags & (NOISE | SERVICE | ACS) == 0), flags & ACS != 0
        if len(imaging) and not self._protocol.is_pulseq:
            for axis, name in enumerate(("kspace_encode_step_1", "kspace_encode_step_2")):
                shift = int(raw["centers"][imaging[0], axis]) - raw["centers"][acs, axis].astype(int)
                idx[name][acs] += np.maximum(shift, 0).astype(np.uint16)  # a separate ACS has its own centre
            if not self._protocol.name.startswith("Adj"):  # noise inside a scan always lasts 7.68 ms
                noise = flags & NOISE != 0
                heads["sample_time_us"][noise] = 7680 / np.maximum(raw["n_samples"][noise], 1)
        return heads

    def _channels(self, row: int) -> tuple[list[int], NDArray[np.complex64]]:
        raw, offsets, _ = self._index
        return self._packets.channels(offsets[row], int(raw["n_channels"][row]), int(raw["n_samples"][row]))

    def read(self, row: int) -> Readout:
        data = self._channels(row)[1]
        if self._index[0]["mask"][row] & _CORRECT and len(self._protocol.corrections) == len(data):
            data *= self._protocol.corrections[:, None]
        return Readout(self.head(row), data)


def _directions(quaternions: NDArray[Any]) -> NDArray[Any]:
    """``(3, readout, 3)``: the phase, read and slice directions, the columns of rotations (w, x, y, z)."""
    with np.errstate(all="ignore"):  # the chain refuses what is not finite
        w, vector = quaternions[:, :1], quaternions[:, 1:]
        turned = 2 * np.cross(vector, np.eye(3, dtype=np.float32)[:, None])
        return np.asarray(np.eye(3, dtype=np.float32)[:, None] + w * turned + np.cross(vector, turned))
