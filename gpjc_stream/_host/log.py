"""The one logger of the product."""

import logging
from collections.abc import Callable

log = logging.getLogger("gpjc")


class Relay(logging.Handler):
    """Gives ``note`` the level, such as ``warning``, and the text of each record."""

    def __init__(self, note: Callable[[str, str], None], least: int = logging.NOTSET) -> None:
        super().__init__(least)
        self._note = note

    def emit(self, record: logging.LogRecord) -> None:
        self._note(record.levelname.lower(), record.getMessage())
