import logging
from types import SimpleNamespace

import pytest

from gpjc_stream._host import progress


@pytest.mark.parametrize(("step_s", "told"), [(0.5, []), (2, [(3, 3.2), (18, 2.7), (33, 2.2)])])
def test_a_long_task_says_so_early_and_then_twice_a_minute(monkeypatch, caplog, step_s, told):
    steps = []
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 500 + step_s * len(steps)))
    report = progress.forecasting("solve", lambda *step: steps.append(step))
    with caplog.at_level(logging.INFO, "gpjc"):
        for done in range(1, 41):
            report(done, 100)
    assert steps[-1] == ("solve", 40, 100)
    assert caplog.messages == [
        f"solve: step {n} of at most 100; up to {left} minutes are left" for n, left in told
    ]
