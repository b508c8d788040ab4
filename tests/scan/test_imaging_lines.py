"""A chain that calibrates on its imaging lines, while they arrive."""

import threading

import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._scan.events import Fitted
from gpjc_stream._scan.lines import waiting
from gpjc_stream._scan.lines.readouts import Acquired, Role, State
from tests.scan.harness import Recorder, difference, parts_of, run, scan_of

TALL = {"matrix": (1, 160, 32), "acceleration": (1, 4), "period": 16, "n_coils": 12}


def sources(context):
    return [event.fit.source for event in context.events if isinstance(event, Fitted)]


@pytest.mark.parametrize(
    ("protocol", "wanted"),
    [
        ({}, ["the modulated ACS"]),
        ({"modulated_acs": False, "other_contrast": True}, ["the imaging lines"]),
        ({"motion": (0, 1, 1, 4), "motion_at": -1}, ["the modulated ACS"]),
        ({"drift": 0.1}, ["the modulated ACS", "the modulated ACS, refined on the imaging lines"]),
    ],
)
def test_the_chain_names_the_fields_source_and_agrees_with_arrays(protocol, wanted):
    scan = scan_of(**protocol)
    result = run(scan.header_xml(), scan.readouts())
    modulated = scan.modulated_acs if scan.protocol.modulated_acs else None
    found = gpjc.calibrate(scan.encoding, scan.standard_acs, modulated, noise=scan.noise, period_samples=24)
    assert sources(result) == wanted
    assert difference(result.image, gpjc.reconstruct(found, scan.imaging).image) < 1e-5
    assert scan.error(result.image) < 0.02


def test_states_whose_steady_phases_differ_get_fields_and_a_warning():
    scan = scan_of(n_states=2, modulated_acs=False, n_coils=12, one_sided=True)
    result = run(scan.header_xml(), scan.readouts(), state_counter="user0")
    assert sources(result) == ["the imaging lines"] * 2
    assert "unexplained" in " ".join(result.warnings)


def test_the_field_is_known_before_the_last_lines_arrive():
    scan = scan_of(modulated_acs=False, **TALL)
    parts, context = parts_of(scan), Recorder(scan.header_xml())

    def readouts():
        yield from parts.calibration + parts.imaging[:-2]
        assert context.fitted.wait(60)
        yield from parts.imaging[-2:]

    context.fitted, observe = threading.Event(), context.observe
    context.observe = lambda event: (observe(event), isinstance(event, Fitted) and context.fitted.set())
    assert scan.error(run(context, readouts()).image) < 0.1


def test_far_lines_wait_in_a_third_of_their_size_and_come_back(monkeypatch):
    monkeypatch.setattr(waiting, "_EXACT_BYTES", -1)
    data = np.random.default_rng(0).normal(size=(4, 500)).astype(np.float32).view(np.complex64)
    data[1] = 0
    queue = waiting.WaitingLines()
    for k in ((0, 0), (0, 40)):
        queue.add(
            Acquired(Role.IMAGING, None, 0, State(), k, data, None, False, None), max(map(abs, k)) <= 32
        )
    assert queue.n_bytes < 1.33 * data.nbytes
    near, far = queue.take()
    assert near.data is data
    assert np.linalg.norm(far.data - data) < 0.01 * np.linalg.norm(data)
