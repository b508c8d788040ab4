"""The wording of failures and warnings, on the wire and on the terminal."""

import re
from typing import Literal

from gpjc_stream._errors import GpjcError

Level = Literal["error", "warning", "info"]

_MAX_LINE = 1000
# "[place] ERROR: message" is also Gadgetron's form; python-ismrmrd-server starts with the bare level word.
_NOTICE = re.compile(r"(?:\[[^\n]{0,200}?\] *)?(ERROR|CRITICAL|WARNING)\b:? *(.*)", re.DOTALL)


def one_line(text: str) -> str:
    """``text`` on one line of bounded length, with nothing that a terminal or a log would act on."""
    line = " ".join(text[: 4 * _MAX_LINE].split())
    line = "".join(character if character.isprintable() else "?" for character in line)
    return line if len(line) <= _MAX_LINE else line[: _MAX_LINE - 3] + "..."


def describe_failure(error: BaseException) -> str:
    """The one line that tells a user why something failed."""
    if isinstance(error, GpjcError):
        return one_line(str(error))
    if isinstance(error, MemoryError):
        return one_line(f"out of memory: {error}" if str(error) else "out of memory")
    if isinstance(error, OSError):
        reason = error.strerror or str(error)
        return one_line(f"{error.filename}: {reason}" if error.filename else reason)
    return one_line(f"internal error ({type(error).__name__}): {error}")


def error_text(message: str) -> str:
    """The body of the TEXT message that reports a failure to a client."""
    return f"[gpjc] ERROR: {one_line(message)}\n"


def warning_text(message: str) -> str:
    """The body of the TEXT message that warns a client."""
    return f"[gpjc] WARNING: {one_line(message)}\n"


def read_notice(text: str) -> tuple[Level, str]:
    """The level and the message of a server's TEXT."""
    if notice := _NOTICE.match(text.strip()):
        return "warning" if notice[1] == "WARNING" else "error", one_line(notice[2])
    return "info", one_line(text)
