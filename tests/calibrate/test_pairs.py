"""Imperfections two at a time, through the chain and through the arrays."""

import numpy as np
import pytest

import gpjc_stream as gpjc
from gpjc_stream._scan.events import Solved
from tests.scan.harness import rewrite, run, scan_of


def test_arrays_and_the_chain_widen_a_long_object_alike():
    scan = scan_of(matrix=(1, 48, 72), period=48, fov_mm=(5, 220, 330), announce_period=False)
    narrow = rewrite(scan.header_xml(), reconSpace__matrixSize__x=36, reconSpace__fieldOfView_mm__x=165)
    solved = next(event for event in run(narrow, scan.readouts()).events if isinstance(event, Solved))
    assert solved.frame.encoded_fov_mm[2] > 200

    encoding = gpjc.Encoding((1, 48, 36), 288, 144, 8)
    ours = gpjc.calibrate(encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise)._estimate.model

    assert ours.encoding == solved.calibration.encoding
    np.testing.assert_allclose(ours.coils.values, solved.calibration.coils.values, atol=1e-3)
    for first, words in (
        (scan.standard_acs, "swapped"),
        (scan.modulated_acs, "both ACS blocks are modulated"),
    ):
        with pytest.raises(gpjc.GpjcError, match=words):
            gpjc.calibrate(scan.encoding, scan.modulated_acs, first, noise=scan.noise)
