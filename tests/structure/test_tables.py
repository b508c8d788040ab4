"""The manual's tables agree with the code."""

import re
from pathlib import Path

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._maths import thresholds

DOCS = Path(__file__).resolve().parents[2] / "docs"


def test_every_threshold_has_its_value_and_a_reason():
    rows = re.findall(r"^\| `(\w+)` \| ([\d.]+) \| .+ \| .+ \|$", (DOCS / "thresholds.md").read_text(), re.M)
    assert {name: float(value) for name, value in rows} == {
        name: value for name, value in vars(thresholds).items() if name.isupper()
    }


def test_every_code_of_a_doubt_is_explained():
    section = (DOCS / "calibration.md").read_text().partition("## Doubts")[2].partition("\n## ")[0]
    assert [f" [{code}]" for code in re.findall(r"^\| `([\w-]+)` \|", section, re.M)] == [
        Doubt(code, "") for code in Code
    ]
