"""The one kind of failure that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager


class GpjcError(Exception):
    """A failure caused by the input, the settings or the machine.

    The message is one line that names the cause and, where there is one, the property that settles it.
    """


@contextmanager
def failing_as(words: str) -> Iterator[None]:
    """Turn an OSError into a GpjcError of these words and the system's reason."""
    try:
        yield
    except OSError as error:
        raise GpjcError(f"{words}: {error.strerror}") from None
