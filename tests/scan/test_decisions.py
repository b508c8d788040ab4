"""The decisions of a slice's calibration, as tables: one outcome for each stage of the scan."""

import inspect
import itertools

import numpy as np
import pytest
from gpjc_stream._scan.acs.decisions import (
    Progress,
    field_source,
    judge_borrowing,
    judge_imaging,
    slice_progress,
    take_of_block,
)

import gpjc_stream as gpjc
from gpjc_stream._scan.events import Solved
from tests.scan.harness import rewrite, run, scan_of

# The facts that hold, and the outcomes while lines arrive, when an image is whole and when the scan is over.
TABLE = [
    (slice_progress, "", "ARRIVING IMAGE_WHOLE SCAN_OVER"),
    (slice_progress, "in_acs has_fallback", "ARRIVING ARRIVING SCAN_OVER"),
    (slice_progress, "has_fallback", "ARRIVING SCAN_OVER SCAN_OVER"),
    (take_of_block, "", "NOTHING NOTHING REMAINS"),
    (take_of_block, "whole solid", "BLOCK BLOCK BLOCK"),
    (take_of_block, "solid", "NOTHING BLOCK BLOCK"),
    (take_of_block, "embedded", "WITH_IMAGING WITH_IMAGING WITH_IMAGING"),
    (judge_borrowing, "", "USE USE USE"),
    (judge_borrowing, "suspect", "WAIT WAIT REFUSE"),
    (judge_borrowing, "suspect has_blocks", "REFUSE REFUSE REFUSE"),
    (field_source, "", "WAIT WAIT IMAGING"),
    (field_source, "plain labelled usable", "NONE NONE NONE"),
    (field_source, "projections", "WAIT WAIT PROJECTIONS"),
    (field_source, "projections has_imaging", "PROJECTIONS PROJECTIONS PROJECTIONS"),
    (field_source, "labelled usable", "BLOCKS BLOCKS BLOCKS"),
    (field_source, "labelled has_imaging", "WAIT WAIT IMAGING"),
    (field_source, "has_imaging", "IMAGING IMAGING IMAGING"),
    (judge_imaging, "", "WAIT PLAIN_IN_DOUBT PLAIN_IN_DOUBT"),
    (judge_imaging, "agree has_centre", "PLAIN PLAIN PLAIN"),
    (judge_imaging, "agree announced", "WAIT WAIT PLAIN_IN_DOUBT"),
    (judge_imaging, "announced", "WAIT WAIT MODULATED"),
    (judge_imaging, "suspect", "WAIT WAIT MODULATED"),
    (judge_imaging, "suspect has_centre", "FIT_CENTRE FIT_CENTRE FIT_CENTRE"),
]


def facts_of(decide):
    return list(inspect.signature(decide).parameters)[1:]


@pytest.mark.parametrize(("decide", "true", "outcomes"), TABLE)
def test_each_decision(decide, true, outcomes):
    facts = dict.fromkeys(facts_of(decide), False) | dict.fromkeys(true.split(), True)
    assert [decide(progress, **facts).name for progress in Progress] == outcomes.split()


@pytest.mark.parametrize("decide", dict.fromkeys(row[0] for row in TABLE))
def test_nothing_waits_once_the_scan_is_over(decide):
    names = facts_of(decide)
    for values in itertools.product([False, True], repeat=len(names)):
        outcome = decide(Progress.SCAN_OVER, **dict(zip(names, values, strict=True)))
        assert outcome.name not in ("WAIT", "NOTHING", "ARRIVING")


def test_arrays_and_the_chain_widen_a_long_object_alike():
    scan = scan_of(matrix=(1, 48, 72), period=48, fov_mm=(5, 220, 330), announce_period=False)
    narrow = rewrite(scan.header_xml(), reconSpace__matrixSize__x=36, reconSpace__fieldOfView_mm__x=165)
    solved = next(event for event in run(narrow, scan.readouts()).events if isinstance(event, Solved))
    assert solved.frame.encoded_fov_mm[2] > 200

    encoding = gpjc.Encoding((1, 48, 36), 288, 144, 8)
    ours = gpjc.calibrate(encoding, scan.standard_acs, scan.modulated_acs, noise=scan.noise)._model

    assert ours.encoding == solved.calibration.encoding
    np.testing.assert_allclose(ours.coils.values, solved.calibration.coils.values, atol=1e-3)
    assert (
        gpjc.calibrate(encoding, scan.standard_acs, None, noise=scan.noise)._model.encoding == ours.encoding
    )
    for first, words in (
        (scan.standard_acs, "swapped"),
        (scan.modulated_acs, "both ACS blocks are modulated"),
    ):
        with pytest.raises(gpjc.GpjcError, match=words):
            gpjc.calibrate(scan.encoding, scan.modulated_acs, first, noise=scan.noise)
