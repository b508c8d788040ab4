"""The largest messages that are accepted, from the wire and from files. Each is far above any real scan's."""

from gpjc_stream._errors import GpjcError

MAX_TEXT_BYTES = 16 << 20
"""A header, a config, a text, a query or an image's meta attributes."""

MAX_XML_TAGS = 200_000

MAX_CHANNELS = 1024
"""As many as a readout's channel mask can name."""

MAX_READOUT_BYTES = 64 << 20
"""The samples of a readout or a waveform, or a trajectory: 128 channels of the longest possible readout."""

MAX_IMAGE_BYTES = 2 << 30


def check_size(what: str, n_bytes: int, limit: int) -> None:
    """Refuse an announced size before anything is allocated for it."""
    if n_bytes > limit:
        raise GpjcError(f"{what} announces {n_bytes} bytes; the limit is {limit >> 20} MiB")


def check_readout(n_coils: int, n_samples: int, n_dimensions: int) -> None:
    """Refuse a readout whose head announces more than the limits."""
    if n_coils > MAX_CHANNELS:
        raise GpjcError(f"a readout announces {n_coils} channels; the limit is {MAX_CHANNELS}")
    check_size("a readout", 8 * n_coils * n_samples, MAX_READOUT_BYTES)
    check_size("a readout's trajectory", 4 * n_dimensions * n_samples, MAX_READOUT_BYTES)
