"""From a request to a Pulseq file, or to the nearest request that can be met."""

import itertools
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output
from gpjc_stream._host.log import log
from gpjc_stream._host.progress import show_progress
from gpjc_stream._maths.model.encoding import Mask
from gpjc_stream._planning.gradient_echo import GradientEcho
from gpjc_stream._planning.gradient_file import Bands, read_gradient_file
from gpjc_stream._planning.readout import design_readout
from gpjc_stream._planning.request import HZ_PER_MT, Request, UnmetError, listed
from gpjc_stream._simulation import masks

_NOISE_LINES, _SETTLING_S, _MOST_TRIES = 16, 2.0, 200


def write_sequence(request: Request, gradient_file: Path | None, path: Path, overwrite: bool) -> None:
    """Noise, dummy scans, the standard ACS, the modulated ACS and the imaging lines."""
    nerves, forbidden = read_gradient_file(gradient_file) if gradient_file else (None, [])
    met, stimulation = _met(request, nerves, forbidden)
    readout = design_readout(met, forbidden)
    echo, mask = GradientEcho(met, readout, forbidden), _mask(met)
    sequence, acs = echo.sequence, masks.lines_of(masks.central_block(mask.shape, readout.acs[::-1])).tolist()
    for _ in range(_NOISE_LINES):
        echo.add_noise()
    parts = [
        ([(0, 0)] * math.ceil(_SETTLING_S / echo.tr_s), False, 0, {"NOISE": 0}),
        (acs, False, 1, {"REF": 1, "SET": 0}),
        (acs * any(readout.amplitudes), True, 1, {"SET": 1}),
        (masks.lines_of(mask).tolist(), True, met.echoes, {"REF": 0, "SET": 0}),
    ]
    done, total = itertools.count(1), sum(len(part[0]) for part in parts)
    for lines, waved, n_recorded, labels in parts:
        for index, k in enumerate(lines):
            echo.add_line(k, waved, n_recorded, () if index else echo.labels(**labels))
            show_progress("writing", next(done), total)
    for name, value in _definitions(echo).items():
        sequence.set_definition(name, value)
    with atomic_output(path, overwrite) as draft:
        sequence.write(str(named := draft.with_suffix(".seq")), check_timing=False)  # `_try` has checked it
        os.replace(named, draft)

    echo_times, seconds = (
        listed((1e3 * each for each in echo.te_s), 2),
        sum(sequence.block_durations.values()),
    )
    log.info("TE %s ms, TR %.2f ms, %.0f s in all", echo_times, 1e3 * echo.tr_s, seconds)
    adc = readout.n_samples, 1e6 * readout.dwell_s, 1 / readout.duration_s
    log.info("%d samples of %.1f us, %.0f Hz per pixel; ACS of %dx%d lines", *adc, *readout.acs)
    amplitudes = [each / HZ_PER_MT for each in readout.amplitudes]
    wave = readout.n_cycles, readout.n_cycles / readout.duration_s, *amplitudes, *readout.swings
    log.info("%d cycles at %.0f Hz of %.1f and %.1f mT/m along y and z, swinging %.1f and %.1f lines", *wave)
    if nerves:
        log.info("nerve stimulation %.0f%% of the limit, at up to %g T/m/s", stimulation, met.max_slew_t_m_s)
    else:
        log.info("nerve stimulation and acoustic resonances are unchecked without --gradient-file")
    log.info("wrote %s; no scanner has run these sequences, and your site's own safety checks apply", path)


def _met(request: Request, nerves: Any, forbidden: Bands) -> tuple[Request, float]:
    """The request, at a slew rate that the nerves bear, and their stimulation in percent.

    Any other change is only proposed, once all changes together are known to work.
    """
    changes: dict[str, Any] = {}
    reasons: dict[tuple[str, ...], str] = {}
    for _ in range(_MOST_TRIES):
        try:
            stimulation = _try(changed := replace(request, **changes), nerves, forbidden)
        except UnmetError as error:
            reasons.setdefault(tuple(error.changes), str(error))
            changes |= error.changes
            if 0 in changes.values():
                break
            continue
        if changes.keys() <= {"max_slew_t_m_s"}:
            return changed, stimulation
        nearest = " ".join(
            f"--{name.replace('_', '-')} " + "x".join(f"{each:g}" for each in np.ravel(value))
            for name, value in changes.items()
        )
        raise GpjcError(f"{'; '.join(reasons.values())}. The nearest that works: {nearest}")
    raise GpjcError(f"{'; '.join(reasons.values())}. Nothing near this request works")


def _try(request: Request, nerves: Any, forbidden: Bands) -> float:
    """Play the corners of k-space, whose lobes are the steepest."""
    echo = GradientEcho(request, design_readout(request, forbidden), forbidden)
    for k in itertools.product(*((-(n // 2), (n - 1) // 2) for n in request.matrix[:0:-1])):
        echo.add_line(k, True, request.echoes, brief=True)
    if faults := echo.sequence.check_timing()[1]:
        raise GpjcError(f"the sequence fails PyPulseq's timing check: {faults[0]}")
    percent = 100 * echo.sequence.calculate_pns(nerves, do_plots=False)[1].max() if nerves else 0
    if percent > request.max_stimulation:
        raise UnmetError(
            f"nerve stimulation would be {percent:.0f}% of the limit, above {request.max_stimulation:g}%",
            max_slew_t_m_s=int(request.max_slew_t_m_s * min(0.97, request.max_stimulation / percent)),
        )
    return float(percent)


def _mask(request: Request) -> Mask:
    shape, (step_y, step_z) = request.matrix[:0:-1], request.acceleration
    if request.sampling == "poisson":
        return masks.poisson_disc(shape, step_y * step_z, np.random.default_rng(0))
    shift = int(step_z) // 2 if request.caipi_shift is None else request.caipi_shift
    return masks.lattice(shape, int(step_z), int(step_y), shift)


def _definitions(echo: GradientEcho) -> dict[str, object]:
    request, readout = echo.request, echo.readout
    (fov_x, fov_y, fov_z), (n_x, n_y, n_z) = request.fov_m, request.matrix
    slices = {
        "SliceThickness": echo.thickness_m,
        "SliceGap": request.slice_gap_mm / 1e3,
        "SlicePositions": echo.positions_m,
    }
    return {
        "Name": "wave_gre",
        "FOV": [fov_x, fov_y, fov_z + np.ptp(echo.positions_m)],
        "Matrix": [n_x, n_y, n_z],
        "kSpaceCenterLine": n_y // 2,
        "kSpaceCenterPartition": n_z // 2,
        "ReadoutOversamplingFactor": readout.n_samples / n_x,
        "TE": echo.te_s,
        "TR": echo.tr_s,
        "FlipAngle": request.flip_deg,
        "WaveCycles": readout.n_cycles,
        "WaveAmplitude_mT_m": [each / HZ_PER_MT for each in readout.amplitudes],
        **(slices if n_z == 1 else {}),
    }
