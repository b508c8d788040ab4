import logging
import sys

import pytest

from gpjc_stream._chain.context import Stage, TerminalContext
from gpjc_stream._scan.items import ImageKey
from gpjc_stream._simulation import Protocol, simulate
from tests.scan.harness import run


def play(n_slices, n_repetitions):
    limits = "".join(
        f"<{name}><maximum>{n - 1}</maximum></{name}>"
        for name, n in (("slice", n_slices), ("repetition", n_repetitions))
    )
    context = TerminalContext(
        f"<ismrmrdHeader><encoding><encodingLimits>{limits}</encodingLimits></encoding></ismrmrdHeader>"
    )
    for repetition in range(n_repetitions):
        for index in range(n_slices):
            for done in (1, 2):
                context.progress("solve", done, 2)
            context.observe(Stage("solve", 0, 0.5, str(ImageKey(repetition, slice=index))))
    context.sum_up()


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO, "gpjc")


def test_a_short_series_names_each_image(caplog):
    play(2, 2)
    assert len(caplog.messages) == 4
    assert caplog.messages[-1] == "solve took 0.50 s (slice 1, repetition 1)"


def test_a_long_series_gets_one_bar_and_a_sum(caplog, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    play(16, 20)
    assert caplog.messages == ["solve took 0.50 s (slice 0)", "solve took 159.50 s (319 more times, in all)"]
    assert {line.partition(":")[0] for line in capsys.readouterr().err.splitlines() if line.strip()} == {
        "images"
    }


def test_a_doubt_about_a_later_image_names_it():
    scan = simulate(Protocol(matrix=(1, 24, 24), field="none", oversampling=2, n_echoes=2))
    readouts = list(scan.readouts())
    for readout in [each for each in readouts[-24:] if each.head.idx.contrast][::2]:
        readout.data[...] *= -1
    warnings = run(scan.header_xml(), readouts, modulation="off").warnings
    assert warnings
    assert all(each.startswith("first in slice 0, contrast 1: ") for each in warnings)
