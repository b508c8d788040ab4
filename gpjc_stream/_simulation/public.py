"""The simulator as users see it."""

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from gpjc_stream._errors import GpjcError
from gpjc_stream._maths.model.encoding import Complex, Encoding, Lines, Real
from gpjc_stream._simulation import scan as private
from gpjc_stream._simulation.protocol import Protocol


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of `simulate`. The arrays hold the first echo, and the first state's ACS; `save` writes all.

    noise: ``(line, coil, sample)``.
    modulated_acs: None if the scan has none.
    truth: ``(z, y, x)``, the magnitude that a full scan without noise or modulation shows.
    """

    encoding: Encoding
    noise: Complex
    standard_acs: Lines
    modulated_acs: Lines | None
    imaging: Lines
    truth: Real
    _scan: private.SimulatedScan

    def error(self, image: NDArray[Any]) -> float:
        """The relative error of a ``(z, y, x)`` image's magnitude within the head, at the best scale."""
        if image.squeeze().shape != self.truth.squeeze().shape:
            raise GpjcError(f"the image must have the truth's shape {self.truth.shape}, not {image.shape}")
        return self._scan.error(image)

    def score(self, echoes: NDArray[Any]) -> tuple[float, float]:
        """The errors of complex ``(echo, z, y, x)`` images: of magnitude at their own scale, and of phase.

        The second is in radians, for the worst echo against the first, weighted by the signal's power.
        """
        if echoes.shape[1:] != self.truth.shape:
            raise GpjcError(f"each echo needs the truth's shape {self.truth.shape}, not {echoes.shape[1:]}")
        return self._scan.score(echoes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the scan as ISMRMRD (``.h5``) or an MRD stream (``.mrd``), and ``.truth.npz`` beside it."""
        self._scan.save(Path(path), overwrite)


def simulate(**settings: Any) -> Simulation:
    """Simulate a dual-ACS scan of a head: by default a 48x48 slice under a wave, with 8 coils, at 2x.

    docs/simulation.md lists the settings, such as ``matrix=(1, 96, 96), n_coils=16, acceleration=(1, 4)``.
    """
    known = [each.name for each in fields(Protocol)]
    if unknown := sorted(settings.keys() - known):
        raise GpjcError(f"simulate has no setting {unknown[0]!r}; it has {', '.join(known)}")
    scan = private.simulate(Protocol(**settings))
    modulated = scan.modulated_acs if scan.has_modulated_acs else None
    return Simulation(scan.encoding, scan.noise, scan.standard_acs, modulated, scan.imaging, scan.truth, scan)
