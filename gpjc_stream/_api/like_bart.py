"""What `gpjc wave` computes: BART's image of three arrays, and whether they agree with each other."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpjc_stream._api.wave import WaveScan
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._host.threads import single_threaded_blas
from gpjc_stream._maths.model.encoding import Complex
from gpjc_stream._maths.model.given import GivenMaps
from gpjc_stream._maths.solvers.like_bart import WaveSettings, solve_like_bart
from gpjc_stream._maths.thresholds import GIVEN_DOUBTFUL

_TRIAL = WaveSettings(iterations=10)
_OTHER_PSFS: dict[str, Callable[[Complex], Complex]] = {
    "conjugate": np.conj,
    "mirror along y": lambda psf: _mirrored(psf, 1),
    "mirror along z": lambda psf: _mirrored(psf, 0),
    "mirror along the readout": lambda psf: _mirrored(psf, 2),
    "conjugate mirror along the readout": lambda psf: _mirrored(psf, 2).conj(),
}


def wave_image(
    scan: WaveScan,
    settings: WaveSettings,
    compression: tuple[str | None, float | None] = (None, None),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[Complex, Doubt | None]:
    """The ``(set, z, y, x)`` image in BART's scale and phase, and a doubt if it leaves much unexplained."""
    data = scan.lines.data
    data /= np.abs(data[:, :, ::7]).max() or 1  # so that squares are in range
    data /= math.sqrt(sum(float(np.vdot(line, line).real) for line in data))
    image, left = _solved(scan, settings, compression, progress)
    if left < GIVEN_DOUBTFUL:
        return image, None
    text = f"the image leaves {left:.0%} of the data unexplained: "
    own = _solved(scan, _TRIAL, compression)[1]
    for name, change in _OTHER_PSFS.items() if own > GIVEN_DOUBTFUL else ():
        if (other := _solved(replace(scan, psf=change(scan.psf)), _TRIAL, compression)[1]) < own / 2:
            return image, Doubt(Code.UNEXPLAINED, f"{text}the PSF's {name} would leave only {other:.0%}")
    cause = (
        "the maps or the PSF are not this scan's" if own > GIVEN_DOUBTFUL else "-i is too low, or -r too high"
    )
    return image, Doubt(Code.UNEXPLAINED, text + cause)


def _solved(
    scan: WaveScan,
    settings: WaveSettings,
    compression: tuple[str | None, float | None],
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[Complex, float]:
    """The image of lines of unit norm, and what it leaves of them beyond the noise, as a fraction."""
    problem = scan.problem(*compression)
    operator, data = problem.operator, problem.data
    gain = np.array([each.coils.gain for each in scan.model.map_sets if isinstance(each.coils, GivenMaps)])
    top = float(gain.max())
    gain = (gain / top).reshape(operator.image_shape)
    scale = top * float(np.abs(scan.psf).max()) * math.sqrt(scan.psf.size)  # BART's FFTs are not scaled
    with single_threaded_blas():
        weight = settings.weight and settings.weight / scale
        image = solve_like_bart(operator, data, gain, replace(settings, weight=weight), progress)
        predicted = operator.forward(gain * image)
    left = np.square(np.abs(predicted - data)).sum((1, 2)) / float(np.vdot(data, data).real)
    noise = np.quantile(left, 0.1) * len(left)  # it is the same in all lines, and signal is not
    beyond = (left.sum() - noise) / max(1 - noise, 0.1)
    n_z, n_y, n_x = matrix = scan.model.encoding.matrix
    # BART centres its transforms by a modulation, of which a constant phase stays in the image.
    turns = sum(
        by * (n // 2) ** 2 / n for by, n in ((1, n_z), (1, n_y), (1.5, scan.psf.shape[2]), (-0.5, n_x))
    )
    image *= np.complex64(np.exp(2j * np.pi * turns) / scale)
    return image.reshape(-1, *matrix), math.sqrt(max(0, beyond))


def _mirrored(psf: Complex, axis: int) -> Complex:
    """About the index ``n // 2``."""
    n = psf.shape[axis]
    return np.asarray(psf.take(np.minimum(n // 2 * 2 - np.arange(n), n - 1), axis))
