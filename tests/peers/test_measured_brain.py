"""The error on simulated modulation of measured coil data, by every route through the real peers."""

import runpy
import subprocess
import sys

import numpy as np
import pytest

from gpjc_stream._peers.gadgetron_chains import ROUTES
from tests.peers.real import cpp_scan, program, python_scan


@pytest.fixture(scope="module")
def check(shared, tmp_path_factory):
    program("GPJC_GADGETRON_CLIENT")
    scan = tmp_path_factory.mktemp("brain") / "measured-brain.h5"
    subprocess.run([sys.executable, shared / "reference" / "scans.py", "measured-brain", scan], check=True)
    score = runpy.run_path(str(shared / "reference" / "score.py"))["error"]

    def check(client, port, options):
        (image,), _ = client(port, scan, *options.split())
        with np.load(scan.with_suffix(".truth.npz")) as truth:
            error = score(image.data[0].T, truth)
        print(f"\n{client.__name__} {options}: {error:.2%}")
        assert error <= 0.043

    return check


@pytest.mark.parametrize("options", ["-c default.xml", "-c gpjc_scanner.xml"])
@pytest.mark.parametrize("client", [cpp_scan, python_scan])
def test_in_place_of_gadgetron(check, server, client, options):
    check(client, server.port, options)


@pytest.mark.parametrize("options", ["-P 16", "-P 16 -Z 1"])
def test_compressed_readouts(check, server, options):
    check(cpp_scan, server.port, options)


@pytest.mark.parametrize("route", ROUTES)
def test_inside_gadgetron(check, gadgetron, route):
    check(cpp_scan, gadgetron.port, f"-c gpjc_{route}.xml")
