"""Take the place of `bart wave`: reconstruct from your own coil maps and PSF.

The files, the model, the image's scale and phase, and the flags are BART's. Names may leave out .cfl, or end
in .npy. Shapes: MAPS (sx, sy, sz, coil, set), WAVE (wx, sy, sz), KSPACE (wx, sy, sz, coil) with zeros for
what is missing, OUTPUT (sx, sy, sz, 1, set). As in BART, OUTPUT is replaced.

example:
  gpjc wave -w -f -r 5e-3 -i 50 maps psf kspace image
"""

from __future__ import annotations

import argparse
import math

from gpjc_stream._cli import options
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.imports import defer_unused_imports
from gpjc_stream._host.log import log
from gpjc_stream._host.progress import forecasting, show_progress

_REFUSED = {"l": "locally low rank", "b": "the block size of -l", "v": "splitting real and imaginary parts"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, amount = parser.add_argument, options.argument("a number from 0", float, lambda x: 0 <= x < math.inf)
    for name in ("maps", "wave", "kspace", "output"):
        add(name, metavar=name.upper())
    add("-w", action="store_true", help="penalise wavelets; without it, conjugate gradients run")
    add("-f", action="store_true", help="with -w: FISTA in place of IST")
    add("-r", type=amount, default=1e-5, help="the wavelets' weight (default: %(default)s)")
    add("-i", type=options.positive_integer, default=300, help="the most iterations (default: %(default)s)")
    add("-t", type=amount, default=1e-3, help="stop at this relative gradient (default: %(default)s)")
    add("-s", type=options.positive_number, default=0.5, help="with -w: the step (default: %(default)s)")
    for flag in "ce":
        add(f"-{flag}", type=float, help="accepted, and not needed")
    for flag in "gH":
        add(f"-{flag}", action="store_true", help="accepted, and not needed")
    for flag in _REFUSED:
        add(f"-{flag}", action="store" if flag == "b" else "store_true", help=argparse.SUPPRESS)
    add("--compression", choices=("joint", "rf", "none"), help="default: joint if the PSF repeats, else rf")
    add("--compression-factor", type=options.factor, metavar="X", help="default: what adds under 3.5%% noise")


def run(args: argparse.Namespace) -> None:
    for flag, meaning in _REFUSED.items():
        if getattr(args, flag):
            raise GpjcError(f"-{flag} ({meaning}) is not supported; use -w, or bart wave")

    defer_unused_imports(("scipy.special",))
    import numpy as np

    from gpjc_stream._api.like_bart import wave_image
    from gpjc_stream._api.wave import WaveScan
    from gpjc_stream._files.atomic import claim_output
    from gpjc_stream._files.cfl import file_of, write_array
    from gpjc_stream._maths.solvers.like_bart import WaveSettings

    scan = WaveScan.read(args.maps, args.wave, args.kspace)
    claim_output(output := file_of(args.output), True)
    settings = WaveSettings(args.r if args.w else None, args.f, args.i, args.t, args.s)
    compression = args.compression, args.compression_factor
    image, doubt = wave_image(scan, settings, compression, forecasting("solve", show_progress))
    if not np.isfinite(image).all():
        raise GpjcError(f"the iteration diverged: the step -s {args.s:g} is too long")
    write_array(output, (len(image), 1, *image.shape[1:]), image.__getitem__, True)
    if doubt:
        log.warning("%s", doubt)
