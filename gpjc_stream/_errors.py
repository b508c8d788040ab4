"""The one kind of failure that users are meant to read."""


class GpjcError(Exception):
    """A failure caused by the input, the settings or the machine.

    The message is one line that names the cause and, where there is one, the property that settles it.
    """
