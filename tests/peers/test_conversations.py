"""The byte sequences of the real peers, sent to ``gpjc serve`` where those peers are absent too."""

import struct

import pytest

from gadgets.noise import ShareNoiseGadget
from gpjc_stream._chain.context import Context
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.protocol import Close, Error, Readout, Response
from tests.peers import wire_bytes as wire
from tests.peers.scans import Scan, assert_same_images, one_slice, three_slices, with_noise_dependency


def send(server, config, scan, nul=False, parameters=None, data_message=wire.data_message):
    opening = [
        wire.text_message(2, config, nul) if config.startswith("<") else wire.name_message(config),
        wire.text_message(3, scan.header_xml, nul),
        *([wire.text_message(5, parameters, nul)] if parameters else []),
    ]
    answer = server.ask([*opening, *map(data_message, scan.items), wire.CLOSE])
    assert answer.closed
    return answer


@pytest.mark.parametrize("nul", [False, True])
def test_legacy_config(server, nul):
    answer = send(server, wire.LEGACY_CHAIN, one_slice(), nul)
    assert_same_images(answer.images, one_slice().images(compression="rf"))


def test_name_without_suffix_and_json_parameters(server):
    parameters = '{"parameters": {"config": "gpjc_scanner", "customconfig": "", "compression": "rf"}}'
    answer = send(server, "default", one_slice(), nul=True, parameters=parameters)
    assert_same_images(answer.images, one_slice().images("gpjc_scanner", compression="rf"))


@pytest.mark.parametrize("flag", [53, 54])
def test_compressed_readouts(server, flag):
    if flag == 53:
        pytest.importorskip("zfpy")

    def compressed(item):
        if not isinstance(item, Readout):
            return wire.data_message(item)
        body = wire.zfp(item.data, precision=22) if flag == 53 else wire.nhlbi(item.data, 16)[0]
        return wire.data_message(item, flag, body)

    answer = send(server, "default.xml", one_slice(), data_message=compressed)
    assert_same_images(answer.images, one_slice().images(), tolerance=1e-3)


@pytest.mark.parametrize(
    ("query", "reply"),
    [(b"gadgetron::version", "4.7.2"), (b"gadgetron::cuda::devices", "0"), (b"x", "Unknown query")],
)
def test_query(server, query, reply):
    answer = server.ask([struct.pack("<HQQQ", 6, 0, 7, len(query)) + query, wire.CLOSE])
    assert answer.events == [Response(7, reply), Close()]


def test_noise_dependency(server):
    noise, scan = with_noise_dependency(one_slice(), "1_2_3_4")

    def status():
        reply, _close = server.ask([wire.text_message(2, wire.noise_question("1_2_3_4")), wire.CLOSE]).events
        return reply.meta["status"]

    assert status() == ["failed"]
    assert send(server, wire.STOCK_NOISE_CHAIN, noise).events == [Close()]
    assert status() == ["success"]
    assert_same_images(send(server, "default.xml", scan).images, one_slice().images(), tolerance=1e-3)


@pytest.mark.parametrize("config", ['<?xml version="1.0"?>\n', wire.external_config(chain="default.xml")])
def test_connect_gets_images_and_no_text(server, config):
    _, scan = with_noise_dependency(one_slice(), "never stored, so a client would be warned")
    answer = send(server, config, scan)
    assert answer.events[1:] == [Close()]
    assert_same_images(answer.images, scan.images())


@pytest.mark.parametrize("config", [wire.external_config(), wire.WORKER_CONFIG])
def test_gadgetron_is_told_of_a_failure_by_error_message(server, config):
    error, _close = send(server, config, one_slice().without(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)).events
    assert isinstance(error, Error)
    assert "ACS" in error.text


def test_workers_give_the_single_servers_images(server):
    scan = three_slices()
    shared = list(ShareNoiseGadget(Context(scan.header_xml), {}).run(iter(scan.items)))
    parts = [tuple(each for each in shared if each.head.idx.slice == index) for index in range(3)]
    images = [
        i for part in parts for i in send(server, wire.WORKER_CONFIG, Scan(scan.header_xml, part)).images
    ]
    whole = send(server, "default.xml", scan).images
    assert_same_images(images, whole)
    assert [each.head.image_index for each in images] == [each.head.image_index for each in whole]
    assert [each.meta for each in images] == [each.meta for each in whole]
