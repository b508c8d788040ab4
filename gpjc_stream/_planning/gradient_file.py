"""What a Siemens gradient system's ``.asc`` file forbids."""

from pathlib import Path
from typing import Any, TypeAlias

from pypulseq.utils.safe_pns_prediction import safe_hw_check
from pypulseq.utils.siemens.asc_to_hw import asc_to_acoustic_resonances, asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

from gpjc_stream._errors import GpjcError, failing_as

Bands: TypeAlias = list[tuple[float, float]]
"""The lowest and highest frequency of each acoustic resonance, in Hz."""


def read_gradient_file(path: Path) -> tuple[Any, Bands]:
    """PyPulseq's model of nerve stimulation, and the forbidden bands."""
    try:
        with failing_as(f"cannot read the gradient file {path}"):
            entries, _ = readasc(str(path))
        resonances = [(each["frequency"], each["bandwidth"]) for each in asc_to_acoustic_resonances(entries)]
        safe_hw_check(nerves := asc_to_hw(entries))
        return nerves, [(middle - width / 2, middle + width / 2) for middle, width in resonances]
    except KeyError as error:
        raise GpjcError(f"{path} lacks {error}; if it includes other files, join them into one") from None
    except (RuntimeError, TypeError, ValueError) as error:
        raise GpjcError(f"{path} is no Siemens gradient file: {str(error)[-100:]}") from None


def band_with(bands: Bands, hz: float) -> str:
    """Words for the band that holds a frequency; empty if none does."""
    held = (
        f"lies in the forbidden band of {low:g} to {high:g} Hz" for low, high in bands if low <= hz <= high
    )
    return next(held, "")
