import io
import itertools
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpjc_stream._errors import GpjcError
from gpjc_stream._mrd import protocol
from gpjc_stream._mrd.heads import NHLBI_BIT, ZFP_BIT
from gpjc_stream._mrd.messages import Image, ismrmrd
from gpjc_stream._mrd.notices import describe_failure, error_text, read_notice, warning_text
from gpjc_stream._mrd.protocol import Decoder, StreamCutError, encode, read_events
from tests.mrd.samples import EVENTS, HEADER, image, readout, same, waveform

EVERY_KIND = [
    protocol.ConfigName("default.xml"),
    protocol.ConfigText("<configuration/>"),
    protocol.Header(HEADER),
    protocol.Text("{}"),
    protocol.Query(7, "gadgetron::info"),
    protocol.Response(7, "Unknown query"),
    protocol.Error("no"),
    protocol.DependencyReply({"status": ["success"]}),
    readout(n_dimensions=2),
    waveform(),
    image(meta={"ImageRowDir": ["1", "0", "0"]}),
    protocol.Close(),
]


def decode(data):
    return list(Decoder().feed(data))


def message(message_id, head=None, **fields):
    return struct.pack("<H", message_id) + bytes(head(**fields))


@given(st.lists(EVENTS, max_size=6), st.lists(st.integers(1, 40_000) | st.integers(1, 9), min_size=1))
def test_any_events_survive_any_split(events, sizes):
    data = b"".join(map(encode, events))
    fed, filled = Decoder(), Decoder()
    from_fed, from_filled, stream = [], [], io.BytesIO(data)
    for size in itertools.cycle(sizes):
        space = filled.space()[:size]
        if not (n_bytes := stream.readinto(space)):
            break
        from_fed += fed.feed(bytes(space[:n_bytes]))
        from_filled += filled.received(n_bytes)
    assert same(from_fed, events)
    assert same(from_filled, events)
    assert fed.n_complete_bytes == filled.n_complete_bytes == len(data)


def test_a_split_at_each_byte_changes_nothing():
    data = b"".join(map(encode, EVERY_KIND))
    for split in range(len(data)):
        decoder = Decoder()
        assert same([*decoder.feed(data[:split]), *decoder.feed(data[split:])], EVERY_KIND)


def test_a_cut_at_each_byte_is_named_after_the_whole_messages():
    data = b"".join(map(encode, EVERY_KIND))
    ends = np.cumsum([len(encode(event)) for event in EVERY_KIND])
    for cut in range(len(data)):
        got = []
        with pytest.raises(StreamCutError, match="cut short"):
            got.extend(read_events(io.BytesIO(data[:cut]).readinto))
        assert len(got) == np.sum(ends <= cut)


@given(st.lists(EVENTS, min_size=1, max_size=4), st.data())
def test_a_damaged_stream_gives_events_or_one_line(events, choices):
    data = bytearray(b"".join(map(encode, events)))
    for _ in range(3):
        data[choices.draw(st.integers(0, min(len(data), 600) - 1))] = choices.draw(st.integers(0, 255))
    try:
        outcome = f"{len(list(read_events(io.BytesIO(data).readinto)))} events"
    except GpjcError as error:
        outcome = str(error)
    assert len(outcome.splitlines()) == 1


def test_a_large_readout_is_received_into_its_own_array():
    stream, decoder = io.BytesIO(encode(readout(n_coils=32, n_samples=1440))), Decoder()
    assert not list(decoder.received(stream.readinto(decoder.space())))
    space = decoder.space()
    (event,) = decoder.received(stream.readinto(space))
    assert np.shares_memory(event.data, np.asarray(space))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"GET / HTTP/1.1", "unknown message id 17735"),
        (struct.pack("<H", 1023), "unbuffered"),
        (struct.pack("<HI", 3, 2**32 - 1), "the header announces 4294967295 bytes"),
        (struct.pack("<HQ", 8, 2**63), "the limit is 16 MiB"),
        (struct.pack("<HQ", 6, 1), "reserved"),
        (
            message(1008, ismrmrd.AcquisitionHeader, active_channels=2000, number_of_samples=1),
            "2000 channels",
        ),
        (message(1008, ismrmrd.AcquisitionHeader, active_channels=1024, number_of_samples=65535), "64 MiB"),
        (
            message(1008, ismrmrd.AcquisitionHeader, trajectory_dimensions=999, number_of_samples=65535),
            "traj",
        ),
        (message(1008, ismrmrd.AcquisitionHeader, flags=NHLBI_BIT) + b"\xff" * 4, "compressed readout"),
        (message(1008, ismrmrd.AcquisitionHeader, flags=NHLBI_BIT | ZFP_BIT), "both"),
        (message(1026, ismrmrd.WaveformHeader, channels=65535, number_of_samples=65535), "a waveform"),
        (message(1022, ismrmrd.ImageHeader, data_type=9), "pixel type 9"),
        (message(1022, ismrmrd.ImageHeader, data_type=5, channels=1, matrix_size=(9999,) * 3), "an image"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_absurd_messages_fail_for_good_before_allocating(data, reason):
    decoder, got = Decoder(), []
    tracemalloc.start()
    try:
        with pytest.raises(GpjcError, match=reason):
            got.extend(decoder.feed(encode(protocol.Text("first")) + data))
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()
    assert got == [protocol.Text("first")]
    for later in (decoder.space, decoder.finish, lambda: list(decoder.feed(encode(protocol.Close())))):
        with pytest.raises(GpjcError, match=reason):
            later()


def test_the_control_messages_have_gadgetrons_layout():
    assert encode(protocol.ConfigName("a")) == b"\1\0a" + bytes(1023)
    assert encode(protocol.Text("é")) == b"\5\0\2\0\0\0\xc3\xa9"
    assert encode(protocol.Query(3, "q")) == struct.pack("<HQQQ", 6, 0, 3, 1) + b"q"
    assert encode(protocol.Response(3, "r")) == struct.pack("<HQQ", 7, 3, 1) + b"r"
    assert encode(protocol.Error("e")) == struct.pack("<HQ", 8, 1) + b"e"
    reply = encode(protocol.DependencyReply({"status": ["failed"]}))
    assert struct.unpack_from("<HQ", reply) == (1019, len(reply) - 10)
    assert ismrmrd.Meta.deserialize(reply[10:].decode()) == {"status": "failed"}


def test_a_counted_trailing_nul_is_dropped():
    data = b"".join(struct.pack("<HI", message_id, 5) + b"<a/>\0" for message_id in (2, 3, 5))
    assert decode(data) == [protocol.ConfigText("<a/>"), protocol.Header("<a/>"), protocol.Text("<a/>")]


def test_a_compressed_readout_is_decoded_and_loses_its_flag():
    body = struct.pack("<QfB4b", 4, 2.0, 8, 2, -4, 6, 1)
    head = message(
        1008, ismrmrd.AcquisitionHeader, flags=NHLBI_BIT | 1, active_channels=1, number_of_samples=2
    )
    event, close = decode(head + struct.pack("<I", len(body)) + body + encode(protocol.Close()))
    assert (event.data.tolist(), event.head.flags, close) == ([[1 - 2j, 3 + 0.5j]], 1, protocol.Close())


def test_the_ismrmrd_library_reads_and_writes_the_same_bytes():
    ours = readout(n_dimensions=2)
    theirs = ismrmrd.Acquisition.from_bytes(encode(ours)[2:])
    np.testing.assert_array_equal(theirs.data, ours.data)
    np.testing.assert_array_equal(theirs.traj, ours.trajectory)
    assert theirs.idx.kspace_encode_step_2 == ours.head.idx.kspace_encode_step_2
    assert same(decode(struct.pack("<H", 1008) + theirs.to_bytes()), [ours])

    ours = waveform(3)
    theirs = ismrmrd.Waveform.from_bytes(encode(ours)[2:])
    np.testing.assert_array_equal(theirs.data, ours.data)
    assert same(decode(struct.pack("<H", 1026) + theirs.to_bytes()), [ours])


@pytest.mark.parametrize("dtype", ["u2", "i2", "u4", "f4", "f8", "c8", "c16"])  # the library mistakes i4
@pytest.mark.filterwarnings("ignore:This function currently returns")  # version 1.14 warns of its own code
def test_the_ismrmrd_library_agrees_on_images(dtype):
    ours = image(shape=(2, 3, 4, 5), dtype=dtype, meta={"Note": ["a < b"], "Direction": ["1", "0"]})
    theirs = ismrmrd.Image.from_bytes(encode(ours)[2:])
    assert (theirs.data.dtype, list(theirs.getHead().matrix_size)) == (dtype, [5, 4, 3])
    np.testing.assert_array_equal(theirs.data, ours.data)
    assert dict(theirs.meta) == {"Note": "a < b", "Direction": ["1", "0"]}
    assert same(decode(struct.pack("<H", 1022) + theirs.to_bytes()), [ours])


def test_an_image_is_encoded_by_value_whatever_its_layout():
    plain = image()
    awkward = Image(plain.head, np.asfortranarray(plain.data).astype(">f4"), {"empty": []})
    assert encode(awkward) == encode(plain)
    with pytest.raises(GpjcError, match="no pixel type for int64"):
        encode(image(dtype=np.int64))


def test_notices_are_one_line_and_keep_their_level():
    assert error_text("a\nb \x1b[31m") == "[gpjc] ERROR: a b ?[31m\n"
    assert read_notice(error_text("no ACS")) == ("error", "no ACS")
    assert read_notice(warning_text("[x] ERROR: y")) == ("warning", "[x] ERROR: y")
    assert read_notice("[Connection Main Thread] ERROR: map::at") == ("error", "map::at")
    assert read_notice("ERROR   Traceback") == ("error", "Traceback")
    assert read_notice("INFO    no ERROR here") == ("info", "INFO no ERROR here")
    assert describe_failure(MemoryError()) == "out of memory"
    assert describe_failure(FileNotFoundError(2, "No such file", "a.h5")) == "a.h5: No such file"
