import time
from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream import Context
from gpjc_stream._chain import waiting
from gpjc_stream._chain.config import load_chain
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.compress import virtual_maps
from gpjc_stream._maths.compress.group import GroupModel
from gpjc_stream._maths.model.sampling import foresee_lattice
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._maths.solving import Solving
from gpjc_stream._scan import growing
from gpjc_stream._scan.items import CompressedLine, ImageKey
from gpjc_stream._simulation import Protocol, simulate
from tests.simulation.truth import true_calibration

CAIPI = Protocol((16, 36, 32), 8, 4, 16, sampling="caipi", acceleration=(2, 2), refinement=1, snr=40)
POISSON = replace(CAIPI, sampling="poisson", acceleration=(2, 2), acs=(6, 6))


@pytest.fixture(autouse=True)
def _however_small(monkeypatch):
    monkeypatch.setattr(growing, "_LEAST_VALUES", 0)
    monkeypatch.setattr(virtual_maps, "_WORTH_COMPILING", 0)


def with_and_without(protocol, order=slice(None), n_late=3):
    """The scan, and its solutions after working ahead on all but the last lines, and from nothing."""
    scan, settings = simulate(protocol), SolverSettings()
    (part,) = pipeline.compress([(true_calibration(scan), scan.imaging)])
    image, foreseen = growing.GrowingImage(settings), foresee_lattice(part.k[:30], protocol.matrix)
    for count, (k, data) in enumerate(zip(part.k[order], part.data[order], strict=True)):
        image.add(CompressedLine(ImageKey(), 0, tuple(k), data))
        for _ in range(2 if count < len(part.k) - n_late else 0):
            image.work_ahead({0: part.group}, {0: foreseen})
    return (
        scan,
        pipeline.solve([part], settings, solving=image.solving),
        pipeline.solve(
            [replace(part, group=GroupModel(part.group.calibration, part.group.compression))], settings
        ),
        image,
    )


def test_systems_that_were_factored_during_the_scan_give_the_same_image():
    _, early, late, image = with_and_without(CAIPI)

    assert len(image._problem.parts[0].group.systems._factored) == 8
    assert np.linalg.norm(early.image - late.image) < 1e-4 * np.linalg.norm(late.image)


@pytest.mark.parametrize("worth_compiling", [0, np.inf])
def test_later_images_reuse_the_factors_of_the_second(monkeypatch, worth_compiling):
    monkeypatch.setattr(virtual_maps, "_WORTH_COMPILING", worth_compiling)
    scan = simulate(CAIPI)
    (part,) = pipeline.compress([(true_calibration(scan), scan.imaging)])
    first = pipeline.solve([part], SolverSettings())
    assert not part.group.systems._factored
    for turn in (1j, -1):
        later = pipeline.solve([replace(part, data=part.data * np.complex64(turn))], SolverSettings())
        assert len(part.group.systems._factored) == 8
        assert np.linalg.norm(later.image - turn * first.image) < 1e-4 * np.linalg.norm(first.image)
        assert later.convergence == pytest.approx(first.convergence, rel=1e-3)


def test_fista_that_ran_during_the_scan_ends_sooner_at_the_same_error():
    scan, early, late, _ = with_and_without(POISSON)

    assert len(early.convergence) < len(late.convergence) / 2
    assert scan.error(early.image) == pytest.approx(scan.error(late.image), abs=1e-3)


@pytest.mark.slow
def test_and_it_starts_anew_if_the_centre_comes_last():
    order = np.argsort(-np.hypot(*simulate(POISSON).imaging.k.T))

    scan, early, late, _ = with_and_without(POISSON, order)

    assert scan.error(early.image) == pytest.approx(scan.error(late.image), abs=1e-3)


def test_the_gadget_works_ahead_only_while_it_waits(monkeypatch):
    scan, calls, work_ahead = simulate(CAIPI), [], Solving.work_ahead
    monkeypatch.setattr(waiting, "_ENOUGH_S", 0.01)
    monkeypatch.setattr(Solving, "work_ahead", lambda *arguments: calls.append(0) or work_ahead(*arguments))

    def paused(readouts):
        yield from readouts[:-40]
        for readout in readouts[-40:]:
            time.sleep(0 if calls else 0.5)
            yield readout

    def image_of(readouts):
        return next(
            iter(list(run_chain(load_chain("default.xml"), Context(scan.header_xml()), readouts)))
        ).data

    slow = image_of(paused(list(scan.readouts())))

    assert calls
    np.testing.assert_allclose(slow, image_of(scan.readouts()), atol=1e-3 * slow.max())
