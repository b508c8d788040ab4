"""The method on arrays, for one slice or volume: what a chain does, without ISMRMRD."""

from __future__ import annotations

from dataclasses import dataclass

from gpjc_stream._api.calibration import Calibration
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths import pipeline
from gpjc_stream._maths.calibrate.blocks import check_lines
from gpjc_stream._maths.calibrate.estimate import checked_on, estimate_field
from gpjc_stream._maths.compress.design import design_compression
from gpjc_stream._maths.compress.group import GroupModel
from gpjc_stream._maths.finish.shaping import Frame
from gpjc_stream._maths.model.encoding import Complex, Lines, Real
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._maths.spikes import SpikeCount


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The result of `reconstruct`.

    image: ``(z, y, x)`` complex64, in units of the noise of one fully sampled scan.
    gfactor: ``(z, y, x)``, if it was asked for and the sampling is regular.
    compression_factor, solver: those used.
    warnings: what is doubtful about the calibration or the image, a line each. Read them.
    """

    image: Complex
    gfactor: Real | None
    compression_factor: float
    solver: str
    warnings: tuple[str, ...]


def reconstruct(
    calibration: Calibration,
    imaging: Lines,
    *,
    compression: str = "joint",
    compression_factor: float | None = None,
    solver: str = "auto",
    iterations: int | None = None,
    lambda_tv: float | None = None,
    lambda_wavelet: float | None = None,
    lambda_l2: float | None = None,
    gfactor: bool = False,
    wavelet: str = "haar",
) -> Reconstruction:
    """Compress distinct imaging lines and solve for the image on the encoding's matrix.

    The options are the chain's properties of the same names, with None for ``auto``.
    """
    settings = SolverSettings(solver, iterations, lambda_tv, lambda_wavelet, lambda_l2, gfactor, wavelet)
    estimate, encoding = calibration._estimate, calibration._evidence.encoding
    check_lines(imaging, estimate.coils.whitener.shape[1], encoding, "imaging data")
    spikes = SpikeCount()
    imaging = spikes.clean_lines(imaging, encoding)
    with single_threaded_blas():
        if estimate.model is None:
            estimate = estimate_field(estimate, calibration._evidence.with_all(imaging))
        assert estimate.model is not None
        # As in a chain, the compression is designed before the field is checked.
        design = design_compression(estimate.model, imaging.k, compression, compression_factor)
        if estimate.is_unchecked:
            estimate = checked_on(imaging, estimate, estimate.model, is_alone=True) or estimate
    found = estimate.model
    assert found is not None
    parts = [GroupModel(found, design).compress(imaging, 1)]
    frame = Frame(encoding.matrix, (1, 1, 1), (1, 1, found.encoding.matrix[2] / encoding.matrix[2]))
    solution = pipeline.solve(parts, settings, frame, estimate.presumed_plain)
    factor = parts[0].group.compression.factor
    warnings = calibration._doubts + estimate.doubts + spikes.warnings + solution.warnings
    return Reconstruction(solution.image, solution.gfactor, factor, solution.solver, warnings)
