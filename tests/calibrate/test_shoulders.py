from dataclasses import replace

import numpy as np
import pytest

from gpjc_stream._maths import pipeline
from gpjc_stream._maths.calibrate.coil_fit import learn_coils
from gpjc_stream._maths.calibrate.estimate import Estimate, estimate_field
from gpjc_stream._maths.calibrate.evidence import Evidence
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.model.encoding import positions
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._simulation import Protocol, simulate
from gpjc_stream._simulation.phantom import head
from gpjc_stream._simulation.scan import scaled_error
from tests.calibrate.scans import whitener_of

ROOM = 2.0


def scan_with_shoulders(end):
    """end: -1 or 1 along x; at 9 they are out of sight."""

    def subject(z, y, x):
        y, x = ROOM * y, ROOM * x
        trunk = ((x - 0.62 * end) / 0.14) ** 2 + (y / 0.8) ** 2 < 1
        return head(z, y, x, 0.008) + 0.25 * trunk * (1 + 0.3 * np.sin(20 * y) * np.cos(31 * x))

    protocol = Protocol((1, 60, 48), n_coils=16, snr=300, head_size=(1, ROOM, ROOM))
    return simulate(protocol, subject=subject)


def head_error(scan, model):
    image = pipeline.solve(pipeline.compress([(model, scan.imaging)]), SolverSettings()).image
    first = image.shape[2] // 2 - 24
    alone = scan_with_shoulders(9)
    return scaled_error(np.abs(image[..., first : first + 48])[alone.head], alone.truth[alone.head])


@pytest.mark.parametrize(("end", "source"), [(-1, "modulated"), (1, "lattice")])
def test_shoulders_get_further_unknowns_in_their_planes_alone(end, source):
    scan = scan_with_shoulders(end)
    coils = learn_coils(scan.standard_acs, whitener_of(scan), scan.encoding)
    evidence = Evidence(scan.encoding, scan.standard_acs, scan.protocol.period)
    if source == "modulated":
        evidence = replace(evidence, modulated=scan.modulated_acs)
    estimate = estimate_field(Estimate(coils), evidence.with_all(scan.imaging))
    model = estimate.model

    assert (coils.wrap, coils.body.wrap.axes, estimate.doubts) == (None, (False, True), ())
    for each in model.further:
        x = positions(each.coils.soft_mask.shape[2])[(each.coils.soft_mask > 0).any((0, 1))] * coils.width
        assert (x * end > 0.35).all()
    assert head_error(scan, model) < 0.025
    assert design_compression(model, scan.imaging.k).foreseen[1] < 2
    assert head_error(scan, replace(model, further=model.further[:1])) > 0.04
