"""The types that a property can have."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

from gpjc_stream._chain.gadget import Kind

_Value = TypeVar("_Value")
_Number = TypeVar("_Number", int, float)


def choice(*words: str) -> Kind[str]:
    """One of a few words, in any letter case."""
    return Kind(" | ".join(words), lambda text: words[words.index(text.lower())])


def integer(minimum: int, maximum: int) -> Kind[int]:
    """A whole number within inclusive bounds."""
    return Kind(f"a whole number from {minimum} to {maximum}", _bounded(int, minimum, maximum))


def number(minimum: float, maximum: float = math.inf) -> Kind[float]:
    """A finite number within inclusive bounds."""
    bounds = f"of at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
    return Kind(f"a number {bounds}", _bounded(float, minimum, maximum))


def auto_or(kind: Kind[_Value]) -> Kind[_Value | None]:
    """The word ``auto``, read as None, or a value of ``kind``."""
    return Kind(
        f"auto or {kind.description}", lambda text: None if text.lower() == "auto" else kind.parse(text)
    )


def _bounded(convert: Callable[[str], _Number], minimum: float, maximum: float) -> Callable[[str], _Number]:
    def parse(text: str) -> _Number:
        value = convert(text)
        if not minimum <= value <= maximum or value == math.inf:
            raise ValueError(text)
        return value

    return parse


BOOLEAN = Kind("true | false", lambda text: ("false", "true", "0", "1").index(text.lower()) % 2 == 1)
TEXT = Kind("text", str)


def parse_sizes(text: str, convert: Callable[[str], _Number], fewest: int, most: int) -> tuple[_Number, ...]:
    """The positive numbers of a size such as ``128x128x64``, as written. Raises ValueError."""
    sizes = tuple(map(convert, re.split(r"\s*[x,]\s*|\s+", text.lower())))
    if not fewest <= len(sizes) <= most or not all(0 < size < math.inf for size in sizes):
        raise ValueError(text)
    return sizes
