"""The rules for a period, whichever lines it was measured on."""

from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError

SHORTEST_PERIOD = 3
FEWEST_CYCLES = 2


def check_period(period: float | None, n_samples: int) -> None:
    """Refuse an announced period that cannot be."""
    if period is not None and not SHORTEST_PERIOD <= period <= n_samples:
        raise GpjcError(f"period_samples must be from {SHORTEST_PERIOD} to {n_samples}, not {period:g}")


def simple_periods(period: float, n_samples: int) -> tuple[float, float]:
    """The nearest with whole samples in a cycle, and with whole cycles in the readout."""
    return float(round(period)), n_samples / max(round(n_samples / period), FEWEST_CYCLES)


def other_period(measured: float, announced: float) -> Doubt:
    """For lines that repeat, but not as announced."""
    return Doubt(
        Code.PERIOD,
        f"the modulation repeats every {measured:.6g} samples, not every {announced:g}; the measured period "
        "is used (correct period_samples or the header's ModulationPeriodSamples)",
    )
