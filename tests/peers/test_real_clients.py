"""Gadgetron's C++ client and python-ismrmrd-server's client, against ``gpjc serve``."""

import json
import os

import numpy as np
import pytest

from gpjc_stream._chain.config import load_chain
from gpjc_stream._mrd.messages import ismrmrd
from tests.peers.real import cpp_client, cpp_scan, python_scan
from tests.peers.scans import assert_same_images, one_slice, three_slices, with_noise_dependency
from tests.peers.wire_bytes import LEGACY_CHAIN, STOCK_NOISE_CHAIN

pytestmark = pytest.mark.skipif(
    not {"GPJC_GADGETRON_CLIENT", "GPJC_PYTHON_CLIENT"} & os.environ.keys(),
    reason="needs a real client: set GPJC_GADGETRON_CLIENT or GPJC_PYTHON_CLIENT to its program",
)
both_clients = pytest.mark.parametrize("client", [cpp_scan, python_scan])


@pytest.fixture
def scan(tmp_path):
    return one_slice().write(tmp_path / "scan.h5")


@both_clients
@pytest.mark.parametrize("chain", ["default", "gpjc_scanner.xml"])
def test_chain_by_name(server, tmp_path, client, chain):
    images, _ = client(server.port, three_slices().write(tmp_path / "scan.h5"), "-c", chain)
    assert_same_images(images, three_slices().images(chain))


@both_clients
@pytest.mark.parametrize("legacy", [True, False])
def test_chain_as_text(server, scan, client, legacy):
    config = scan.with_name("chain.xml")
    config.write_text(
        LEGACY_CHAIN if legacy else load_chain("default").with_settings({"compression": "rf"}).to_xml()
    )
    assert_same_images(client(server.port, scan, "-C", config)[0], one_slice().images(compression="rf"))


def test_json_parameters_and_waveforms(server, scan):
    scan.with_name("default.json").write_text(json.dumps({"parameters": {"compression": "rf"}}))
    images, _ = python_scan(server.port, scan, "-c", "default", "-w")
    assert_same_images(images, one_slice().images(compression="rf"))


@pytest.mark.parametrize("options", ["-P 16", "-P 22 -Z 1", "-T 0.00001", "-T 0.00001 -Z 1"])
def test_compressed_readouts(server, scan, options):
    if "-Z" in options and "--ZFP" not in cpp_client(server.port, "--help"):
        pytest.skip("this client was built without ZFP")
    images, printed = cpp_scan(server.port, scan, *options.split())
    assert "Compression ratio" in printed
    assert_same_images(images, one_slice().images(), tolerance=1e-3)


def test_query(server):
    assert "-- Version            : 4.7.2" in cpp_client(server.port, "-q", "-Q", "gadgetron::info")


@both_clients
@pytest.mark.parametrize("stock_text", [False, True])
def test_noise_dependency(server, tmp_path, client, stock_text):
    noise, scan = with_noise_dependency(one_slice(), f"1_2_3_{client.__name__}{stock_text}")
    scan_file, config = scan.write(tmp_path / "scan.h5"), tmp_path / "noise.xml"
    images, printed = client(server.port, scan_file, "-c", "default.xml")
    assert len(images) == 1
    assert "has not been stored" in printed

    config.write_text(STOCK_NOISE_CHAIN)
    options = ("-C", config) if stock_text else ("-c", "default_measurement_dependencies.xml")
    images, printed = client(server.port, noise.write(tmp_path / "noise.h5"), *options)
    assert (images, "ERROR" in printed) == ([], False)

    images, printed = client(server.port, scan_file, "-c", "default.xml")
    assert_same_images(images, one_slice().images(), tolerance=1e-3)
    if client is cpp_scan:
        sigma = np.sqrt(np.mean(np.abs(np.hstack([each.data for each in noise.items])) ** 2, axis=1))
        assert float(printed.split("Min sigma = ")[1].split(",")[0]) == pytest.approx(sigma.min(), rel=1e-4)


@both_clients
def test_failures_are_printed(server, scan, client):
    images, printed = client(server.port, scan, "-c", "absent.xml")
    assert (images, "ERROR: unknown chain 'absent.xml'" in printed) == ([], True)
    no_acs = one_slice().without(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION).write(scan.with_name("no-acs.h5"))
    images, printed = client(server.port, no_acs, "-c", "default.xml")
    assert images == []
    assert "ACS" in printed.partition("[gpjc] ERROR: ")[2]
