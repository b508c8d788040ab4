"""Calibrated lines as BART's three arrays."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gpjc_stream._chain.context import Context
from gpjc_stream._doubts import Code, Doubt
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.cfl import write_array
from gpjc_stream._host.log import log
from gpjc_stream._maths.model.calibration import SignalModel
from gpjc_stream._maths.model.encoding import Complex, Real, grid_axes, phasor
from gpjc_stream._maths.model.given import GivenPsf
from gpjc_stream._maths.thresholds import CLEAN, REFUSED
from gpjc_stream._scan.items import Calibrated, ImageComplete, ImageKey, Line


def write_arrays(
    items: Iterable[object], context: Context, folder: Path, whiten: bool, overwrite: bool
) -> None:
    """Those of each image among the items of the calibration gadget."""
    models: dict[int, SignalModel] = {}
    lines: defaultdict[ImageKey, list[Line]] = defaultdict(list)
    for item in items:
        if isinstance(item, Calibrated):
            models[item.calibration_id] = item.calibration
        elif isinstance(item, Line):
            lines[item.key].append(item)
        elif isinstance(item, ImageComplete):
            if len({line.calibration_id for line in lines[item.key]}) > 1:
                raise GpjcError(f"{item.key} has several states of the modulation, which one PSF cannot hold")
            if item.bands:
                raise GpjcError("multiband slices have a PSF each, which one array cannot hold")
            suffix = "".join(f"_{name}{value}" for name, value in vars(item.key).items() if value)
            paths = [folder / f"{name}{suffix}.cfl" for name in ("maps", "psf", "kspace")]
            doubts = _write(models[item.calibration_id], lines.pop(item.key), paths, whiten, overwrite)
            for doubt in (*item.doubts, *doubts):
                context._doubt(doubt, of_the_scan=False)
            log.info("wrote %s", ", ".join(map(str, paths)))
    if not models:
        raise GpjcError("the scan has no imaging lines")


def _write(
    model: SignalModel, lines: list[Line], paths: list[Path], whiten: bool, overwrite: bool
) -> list[Doubt]:
    encoding = model.encoding
    n_z, n_y, n_x = encoding.matrix
    if abs((width := n_x * encoding.oversampling) - (n_wide := round(width))) > 0.01:
        raise GpjcError(f"the readout spans {width:.2f} voxels, and BART needs a whole number")
    samples = np.arange(n_wide) - n_wide // 2 + round(encoding.center_sample)  # its echo is in the middle
    held = (samples >= 0) & (samples < encoding.n_samples)
    psf, spread = _psf(model, samples.clip(0, encoding.n_samples - 1) * 1.0)
    text = f"the field varies along x by {spread:.2f} radians, which a PSF cannot hold"
    if spread > REFUSED:
        raise GpjcError(f"{text}; only wave gradients fit BART's model (gpjc.problems takes any field)")
    doubts = [Doubt(Code.FIELD, text)] * (spread > CLEAN)
    if any(any(each.beyond) for each in model.further):
        doubts.append(
            Doubt(Code.WRAP, "tissue wraps, and BART gives it the PSF of the place where it appears")
        )
    axes, whitener = grid_axes(encoding.matrix), model.whitener.astype(np.complex64)
    unmixing = np.linalg.pinv(whitener, 1e-5)

    def maps(index: int) -> Complex:
        coils = model.map_sets[index].coils
        values = coils.at(axes) if whiten else np.tensordot(unmixing, coils.at(axes), 1)
        return np.asarray(values * (coils.support(axes) / np.linalg.norm(values, axis=0).clip(1e-30)))

    z, y = (np.array([line.k for line in lines]) + np.array([n_z, n_y]) // 2).T
    counts = np.bincount(z * n_y + y)[z * n_y + y]

    def kspace(coil: int) -> Complex:
        values = np.zeros((n_z, n_y, n_wide), np.complex64)
        for line, *at, count in zip(lines, z, y, counts, strict=True):
            values[at[0], at[1], held] += (whitener[coil] @ line.data if whiten else line.data[coil])[
                samples[held]
            ] / count
        return values

    n_coils = len(whitener) if whiten else whitener.shape[1]
    write_array(paths[0], (len(model.map_sets), n_coils, n_z, n_y, n_x), maps, overwrite)
    write_array(paths[1], psf.shape, psf.__getitem__, overwrite)
    write_array(paths[2], (n_coils, n_z, n_y, n_wide), kspace, overwrite)
    return doubts


def _psf(model: SignalModel, samples: Real) -> tuple[Complex, float]:
    """``(z, y, sample)`` amid each row of the object, and the radians by which the field varies along x."""
    z, y, x = axes = grid_axes(model.encoding.matrix)
    if (field := model.field) is None:
        return np.ones((len(z), len(y), len(samples)), np.complex64), 0.0
    if isinstance(field, GivenPsf):
        return np.moveaxis(field.psf(samples, (z, y, x[:1]))[..., 0], 0, -1), 0.0
    inside, maps, waveforms = model.coils.support(axes), field.maps(axes), field.waveforms(samples)
    means = np.average(maps, -1, np.broadcast_to(inside + 1e-6, maps.shape))
    left = (maps - means[..., None])[:, inside]
    spread = np.vdot(left @ left.T, waveforms @ waveforms.T) / (left.shape[1] * len(samples))
    return phasor(-np.tensordot(means, waveforms, (0, 0))), float(np.sqrt(spread))
