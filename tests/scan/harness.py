"""Runs the default chain on simulated readouts, and edits those as scanners and converters do."""

import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpjc_stream._chain.config import load_chain
from gpjc_stream._chain.context import Context, Stage
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._mrd.messages import Readout, flag_bits, ismrmrd
from gpjc_stream._simulation import Protocol, simulate
from gpjc_stream._simulation.mrd import label_lines

NOISE = ismrmrd.ACQ_IS_NOISE_MEASUREMENT
ACS = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
BOTH = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
LAST = ismrmrd.ACQ_LAST_IN_SLICE


class Recorder(Context):
    def __init__(self, header_xml):
        super().__init__(header_xml)
        self.warnings, self.events, self.reserved, self.images = [], [], [], []

    def warn(self, message):
        self.warnings.append(message)

    def observe(self, event):
        self.events.append(event)

    def reserve_memory(self, n_bytes):
        self.reserved.append(n_bytes)

    def stages(self, name):
        return [event for event in self.events if isinstance(event, Stage) and event.name == name]

    @property
    def image(self):
        (image,) = self.images
        return image.data[0]


def run(header, readouts, **settings):
    """header: XML, or a Recorder, which keeps the images that came before an error."""
    context = header if isinstance(header, Recorder) else Recorder(header)
    chain = load_chain("default.xml").with_settings({name: str(value) for name, value in settings.items()})
    for image in run_chain(chain, context, readouts):
        context.images.append(image)
    return context


@cache
def scan_of(**protocol):
    return simulate(Protocol(**protocol))


@cache
def clean_image(**protocol):
    scan = scan_of(**protocol)
    return run(scan.header_xml(), scan.readouts()).image


def difference(image, wanted):
    """Relative, of the magnitudes and without any rescaling."""
    assert image.shape == wanted.shape
    return np.linalg.norm(np.abs(image) - np.abs(wanted)) / np.linalg.norm(wanted)


@dataclass
class Parts:
    noise: list
    standard: list
    modulated: list
    imaging: list

    @property
    def calibration(self):
        return self.noise + self.standard + self.modulated


def parts_of(scan, **fields):
    readouts = scan.readouts(**fields)
    return Parts(
        [each for each in readouts if each.has(NOISE)],
        *([each for each in readouts if each.has(ACS) and each.head.idx.set == n] for n in (0, 1)),
        [each for each in readouts if not each.has(NOISE, ACS)],
    )


def acquire(scan, ky, *flags, modulated=True, draw="more", **fields):
    """Further lines of a 2D scan."""
    k = np.array([(0, each) for each in ky])
    lines = scan.acquire(k, scan.phase if modulated else None, draw)
    return label_lines(scan.protocol, lines, *flags, **fields)


def edit(readouts, data=None, flags=None, **fields):
    """Copies with other header fields or counters. A callable value is applied to the old one."""
    edited = []
    for readout in readouts:
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(readout.head)
        samples = readout.data if data is None else np.asarray(data(readout.data), np.complex64)
        head.active_channels, head.number_of_samples = samples.shape
        if flags is not None:
            head.flags = flag_bits(*flags)
        for name, value in fields.items():
            owner = head.idx if hasattr(head.idx, name) else head
            if isinstance(value, tuple):
                getattr(owner, name)[: len(value)] = value
            else:
                setattr(owner, name, value(getattr(owner, name)) if callable(value) else value)
        edited.append(replace(readout, head=head, data=samples))
    return edited


def ended(readouts):
    """The readouts with an end flag on the last, and no other flag."""
    return edit(readouts[:-1], flags=()) + edit(readouts[-1:], flags=[LAST])


def alternate(*sequences) -> list[Readout]:
    return [readout for group in zip(*sequences, strict=True) for readout in group]


def rewrite(header, **values):
    """The header with new text in elements, named by nested tags as in ``reconSpace__matrixSize__y``."""
    for path, value in values.items():
        *outer, tag = path.split("__")
        lead = "".join(f"<{each}>.*?" for each in outer)
        header, found = re.subn(f"({lead}<{tag}>).*?(</{tag}>)", rf"\g<1>{value}\2", header, count=1)
        assert found, path
    return header


def without(header, tag):
    header, found = re.subn(f"<{tag}>.*?</{tag}>", "", header)
    assert found, tag
    return header
