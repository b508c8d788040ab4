"""Work is done while the scan runs, and an image leaves when it is whole: no sooner, and only once."""

import gc
import threading
import weakref
from dataclasses import replace

import numpy as np
import pytest

from gadgets.calibration import CalibrationGadget
from gadgets.compression import CompressionGadget
from gadgets.reconstruction import ReconstructionGadget
from gpjc_stream._chain.config import load_chain
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError
from gpjc_stream._scan.acs import choosing
from gpjc_stream._scan.events import Fitted, Solved
from gpjc_stream._scan.items import CompressedLine, ImageComplete, Line
from tests.scan.harness import (
    LAST,
    Recorder,
    acquire,
    alternate,
    clean_image,
    difference,
    edit,
    ended,
    parts_of,
    run,
    scan_of,
)

PAUSE = object()
ACCELERATED = (
    "<parallelImaging><accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1>"
    "</accelerationFactor></parallelImaging></encoding>"
)


class Feed:
    """Readouts and long pauses, without a clock. taken: how many readouts have been consumed."""

    def __init__(self, items):
        self._items, self.taken = list(items)[::-1], 0

    def __iter__(self):
        return self

    def __next__(self):
        while self._items and self._items[-1] is PAUSE:
            self._items.pop()
        if not self._items:
            self.taken = "all"
            raise StopIteration
        self.taken += 1
        return self._items.pop()

    def wait(self, timeout_s):
        return not self._items or self._items[-1] is not PAUSE


def completions(header, readouts, **settings):
    """With a pause after every readout: each image's slice, lines and the readouts consumed by then."""
    context = Recorder(header)
    feed, lines, found = Feed(item for each in readouts for item in (each, PAUSE)), [], []
    for item in CalibrationGadget(context, settings).run(feed):
        if isinstance(item, Line):
            lines.append(item.key)
        elif isinstance(item, ImageComplete):
            found.append((item.key.slice, lines.count(item.key), feed.taken))
    return found, context.warnings


def plain_slices(n):
    return [parts_of(scan_of(field="none"), slice=index) for index in range(n)]


def test_each_step_starts_as_soon_as_it_can_and_lines_are_compressed_on_arrival():
    scan = scan_of()
    feed, done = Feed(scan.readouts()), {}

    class Watching(Recorder):
        def observe(self, event):
            done.setdefault(getattr(event, "name", type(event)), feed.taken)

    def watched(items):
        for item in items:
            if isinstance(item, CompressedLine):
                compressed_at.append(feed.taken)
                assert item.data.nbytes < scan.imaging.data[0].nbytes / 3
            yield item

    context, compressed_at = Watching(scan.header_xml()), []
    items = CompressionGadget(context, {}).run(CalibrationGadget(context, {}).run(feed))
    (image,) = ReconstructionGadget(context, {}).run(watched(items))
    assert (done["noise"], done["coil maps"], done["field"], done[Fitted]) == (44, 44, 64, 65)
    assert (done["compression design"], done["virtual maps"]) == (72, 72)
    assert compressed_at == [72] * 8 + list(range(73, 89))
    assert Solved in done
    assert difference(image.data[0], clean_image()) < 1e-3


def test_raw_readouts_are_released_during_the_scan(monkeypatch):
    monkeypatch.setattr(
        choosing, "reach", lambda _: np.full(2, 12)
    )  # the central lines check the field first
    scan, references = scan_of(), []

    def readouts():
        for readout in scan.readouts():
            references.append(weakref.ref(data := readout.data.copy()))
            yield replace(readout, data=data)

    context = Recorder(scan.header_xml())
    items = CompressionGadget(context, {}).run(CalibrationGadget(context, {}).run(readouts()))
    while len(references) < 85:
        next(items)
    gc.collect()
    assert sum(reference() is not None for reference in references) <= 3


def test_an_image_leaves_the_running_chain_before_the_next_slice_is_sent():
    scan, arrived = scan_of(), threading.Event()

    def readouts():
        yield from scan.readouts(slice=0)
        assert arrived.wait(120)
        yield from scan.readouts(slice=1)

    images = []
    for image in run_chain(load_chain("default.xml"), Recorder(scan.header_xml(slice=2)), readouts()):
        images.append(image)
        arrived.set()
    assert [(image.head.slice, image.head.image_index) for image in images] == [(0, 1), (1, 2)]


def test_a_flag_on_a_full_lattice_ends_an_image():
    a, b = plain_slices(2)
    readouts = a.standard + a.imaging + b.standard + b.imaging
    header = scan_of(field="none").header_xml()
    assert completions(header, readouts)[0] == [(0, 24, 48), (1, 24, 96)]
    assert completions(header, readouts, early_images="false")[0] == [(0, 24, "all"), (1, 24, "all")]


def test_the_announced_acceleration_ends_an_image_without_flags():
    (a,) = plain_slices(1)
    header = scan_of(field="none").header_xml().replace("</encoding>", ACCELERATED)
    assert completions(header, a.standard + edit(a.imaging, flags=()))[0] == [(0, 24, 48)]


def test_a_later_repetition_ends_an_image_without_flags():
    (a,) = plain_slices(1)
    lines = [line for n in range(3) for line in edit(a.imaging, flags=(), repetition=n)]
    found, _ = completions(scan_of(field="none").header_xml(), a.standard + lines)
    assert found == [(0, 24, 50), (0, 24, 72), (0, 24, 96)]


@pytest.mark.parametrize("announced", [False, True])
def test_the_first_pass_of_an_interleaved_scan_is_not_an_image(announced):
    a, b = plain_slices(2)
    mark = ended if announced else lambda lines: edit(lines, flags=())
    passes = [mark(each.imaging[first::2]) for first in (0, 1) for each in (a, b)]
    header = scan_of(field="none").header_xml()
    header = header.replace("</encoding>", ACCELERATED) if announced else header
    found, warnings = completions(
        header, a.standard + b.standard + [line for each in passes for line in each]
    )
    assert ([each[:2] for each in found], warnings) == ([(0, 24), (1, 24)], [])


def test_early_flags_and_announced_averages_never_give_a_partial_image():
    a, b = plain_slices(2)
    once = edit(alternate(a.imaging, b.imaging), flags=[LAST, 25])
    readouts = a.standard + b.standard + once + edit(once, average=1)
    found, warnings = completions(scan_of(field="none").header_xml(average=2), readouts)
    assert (found, warnings) == ([(0, 48, 143), (1, 48, 144)], [])


def test_lines_that_come_after_their_image_are_reported():
    (a,) = plain_slices(1)
    found, warnings = completions(
        scan_of(field="none").header_xml(), a.standard + a.imaging + edit(a.imaging, average=1)
    )
    assert found == [(0, 24, 48)]
    assert ["early_images=false" in warning for warning in warnings] == [True]


def test_an_irregular_mask_ends_when_flagged_and_left():
    scan, ky = scan_of(field="none"), [-23, -19, -16, -11, -8, -5, -3, -1, 0, 2, 5, 7, 10, 14, 19, 23]
    readouts = [
        line
        for n, each in enumerate(plain_slices(2))
        for line in each.standard + ended(acquire(scan, ky, slice=n))
    ]
    assert completions(scan_of(field="none").header_xml(), readouts)[0] == [(0, 16, 66), (1, 16, 80)]


def test_pauses_do_not_cut_short_an_acs_that_follows_the_imaging_lines():
    parts = parts_of(scan_of())
    found, warnings = completions(scan_of().header_xml(), parts.imaging + parts.standard + parts.modulated)
    assert (found, warnings) == ([(0, 24, 72)], [])


def test_memory_is_reserved_early_and_may_be_refused():
    class Refusing(Recorder):
        def reserve_memory(self, n_bytes):
            raise GpjcError(f"no room after {feed.taken} readouts")

    scan = scan_of()
    context, feed = Refusing(scan.header_xml()), Feed(scan.readouts())
    with pytest.raises(GpjcError, match="no room after 17 readouts"):
        list(CompressionGadget(context, {}).run(CalibrationGadget(context, {}).run(feed)))
    one, many = (run(scan.header_xml(slice=n), scan.readouts()).reserved[0] for n in (1, 50))
    assert many - one > 49 * scan.standard_acs.data.nbytes


def test_property_names_are_unique():
    names = [
        name
        for each in (CalibrationGadget, CompressionGadget, ReconstructionGadget)
        for name in each.properties()
    ]
    assert len(names) == len(set(names))


def test_a_long_tr_is_not_taken_for_the_end_of_an_image():
    class Paced(Feed):
        def wait(self, timeout_s):
            return timeout_s > 1  # the next readout comes after a second

    (a,) = plain_slices(1)
    lines = a.standard + edit(a.imaging, flags=()) + edit(a.imaging, flags=(), average=1)
    timed = [edit([line], acquisition_time_stamp=400 * n)[0] for n, line in enumerate(lines)]
    context = Recorder(scan_of(field="none").header_xml().replace("</encoding>", ACCELERATED))
    kinds = [type(item) for item in CalibrationGadget(context, {}).run(Paced(timed))]
    assert (kinds.count(Line), kinds.count(ImageComplete), context.warnings) == (48, 1, [])
