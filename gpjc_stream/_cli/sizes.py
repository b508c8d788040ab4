"""The argument type of sizes such as ``128x128x64``."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from contextlib import suppress


def sizes(convert: Callable[[str], float], fewest: int, most: int) -> Callable[[str], tuple[float, ...]]:
    """From ``fewest`` to ``most`` numbers of at least 1, joined by ``x``."""

    def parse(text: str) -> tuple[float, ...]:
        with suppress(ValueError):
            values = tuple(map(convert, text.lower().split("x")))
            if fewest <= len(values) <= most and all(1 <= value < math.inf for value in values):
                return values
        kind = "whole numbers" if convert is int else "numbers"
        raise argparse.ArgumentTypeError(
            f"expected {fewest} or {most} {kind} of at least 1, joined by x, not {text!r}"
        )

    return parse
