"""The one kind of warning about an image."""

from __future__ import annotations

from enum import Enum

Code = Enum(
    "Code",
    "FILE HEADER SEQUENCE NOISE SPIKES INCOMPLETE REPEATS LATE_LINES OTHER_ACS PRESUMED_PLAIN STATES PERIOD "
    "FIELD WRAP PHASE UNEXPLAINED GFACTOR COMPRESSION SETTING",
)
"""The check that raised a doubt; docs/calibration.md explains each."""


class Doubt(str):
    """A line that says why an image may be wrong, and ends in its code, as in ``... [wrap]``.

    Being text, it keeps its code on the wire, in an image's comments, and in a saved calibration.
    """

    code: Code

    def __new__(cls, code: Code, text: str) -> Doubt:
        doubt = super().__new__(cls, f"{text} [{code.name.lower().replace('_', '-')}]")
        doubt.code = code
        return doubt

    def __getnewargs__(self) -> tuple[Code, str]:  # type: ignore[override]
        return self.code, self.text

    @property
    def text(self) -> str:
        return self.rpartition(" [")[0]
