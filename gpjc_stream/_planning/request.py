"""What the user asks of a sequence. The fields are named like the options of `gpjc sequence`."""

from collections.abc import Iterable
from dataclasses import dataclass

from gpjc_stream._errors import GpjcError

HZ_PER_MT = 42576.0
RASTER_S = 1e-5
"""Of gradients and blocks."""
FLAT_BAND = 0.8
"""The share of a receiver's band that its filter passes."""
ACS_PER_SWING = 2
_MARGIN = 0.99
"""The file rounds its amplitudes."""


def listed(values: Iterable[float], digits: int = 1, between: str = ", ") -> str:
    return between.join(f"{value:.{digits}f}" for value in values)


class UnmetError(GpjcError):
    """A limit that the request breaks. changes: the nearest values of its fields that keep that limit."""

    def __init__(self, reason: str, **changes: object) -> None:
        super().__init__(reason)
        self.changes = changes


@dataclass(frozen=True)
class Request:
    """Sizes are ``(x, y, z)`` or ``(y, z)``; a slice has one voxel along z. None is chosen to suit."""

    matrix: tuple[int, ...]
    fov_mm: tuple[float, ...]
    acceleration: tuple[float, ...]
    sampling: str
    caipi_shift: int | None
    acs: tuple[int, ...] | None
    slices: int
    slice_gap_mm: float
    echoes: int
    te_ms: float | None
    echo_spacing_ms: float | None
    tr_ms: float | None
    flip_deg: float
    bandwidth_hz_px: float
    cycles: int | None
    amplitude_mt_m: tuple[float, ...] | None
    max_grad_mt_m: float
    max_slew_t_m_s: float
    max_stimulation: float

    def __post_init__(self) -> None:
        (n_x, n_y, n_z), (step_y, step_z) = self.matrix, self.acceleration
        is_lattice = self.sampling == "caipi"
        rules = {
            "--matrix needs 16 to 1024 voxels along x and y, and 8 to 1024 along z": (
                min(n_x, n_y) >= 16 and max(self.matrix) <= 1024 and not 1 < n_z < 8
            ),
            "--slices needs a --matrix of two sizes": n_z == 1 or self.slices == 1,
            "a slice has no kz to undersample; give --matrix a third size": n_z > 1 or step_z == 1,
            "--acceleration must leave four lines along each axis": (
                not is_lattice or (4 * step_y <= n_y and (n_z == 1 or 4 * step_z <= n_z))
            ),
            "only --sampling poisson takes steps that are not whole": (
                not is_lattice or step_y % 1 == step_z % 1 == 0
            ),
            "--flip-deg must be at most 90": self.flip_deg <= 90,
        }
        for rule, holds in rules.items():
            if not holds:
                raise GpjcError(f"cannot write this sequence: {rule}")

    @property
    def fov_m(self) -> list[float]:
        return [size / 1e3 for size in self.fov_mm]

    @property
    def max_grad(self) -> float:
        """In Hz/m."""
        return _MARGIN * HZ_PER_MT * self.max_grad_mt_m

    @property
    def max_slew(self) -> float:
        """In Hz/m/s."""
        return _MARGIN * HZ_PER_MT * 1e3 * self.max_slew_t_m_s
