"""Write a Pulseq sequence: a spoiled wave gradient echo, with its noise scan and both ACS blocks first.

No scanner has run these sequences, and your site's own safety checks apply.
What cannot be met is refused, with the limit that binds and the nearest values that work.

examples:
  gpjc sequence -o head.seq --matrix 192x192x144 --fov-mm 230x230x172 --acceleration 3x3 --echoes 3
  gpjc sequence -o slices.seq --matrix 192x192 --fov-mm 230x230x4 --slices 20 --acceleration 4 --tr-ms 250
"""

from __future__ import annotations

import argparse
import math
from dataclasses import fields
from pathlib import Path

from gpjc_stream._cli import options
from gpjc_stream._cli.options import argument, positive_integer, positive_number, sizes
from gpjc_stream._errors import GpjcError

_count = argument("a whole number of at least 2", int, lambda value: value >= 2)
_shift = argument("a whole number from 0", int, lambda value: value >= 0)
_gap = argument("a length from 0", float, lambda value: 0 <= value < math.inf)
_amplitudes = argument(
    "one or two numbers from 0, joined by x",
    lambda text: tuple(map(float, text.lower().split("x"))),
    lambda values: len(values) <= 2 and all(0 <= each < math.inf for each in values),
)
_REQUIRED = object()
_OPTIONS = {
    "geometry": [
        ("matrix", "XxY[xZ]", sizes(int, 2, 3), _REQUIRED, "voxels; X is the readout"),
        (
            "fov-mm",
            "XxYxZ",
            sizes(float, 3, 3),
            _REQUIRED,
            "the field of view; for slices Z is the thickness",
        ),
        ("slices", "N", positive_integer, 1, "interleaved within a TR"),
        ("slice-gap-mm", "MM", _gap, 0, "between them"),
        ("acceleration", "RY[xRZ]", sizes(float, 1, 2), _REQUIRED, "a Poisson disc takes their product"),
        (
            "sampling",
            "caipi|poisson",
            argument("caipi or poisson", str, {"caipi", "poisson"}.__contains__),
            "caipi",
            "the mask",
        ),
        ("caipi-shift", "N", _shift, None, "of kz from one sampled ky to the next (default: half of RZ)"),
        ("acs", "Y[xZ]", sizes(int, 1, 2), None, "lines in each ACS block (default: to suit the wave)"),
    ],
    "contrast": [
        ("echoes", "N", positive_integer, 1, "all read in one direction"),
        ("te-ms", "MS", positive_number, None, "of the first echo (default: the shortest)"),
        ("echo-spacing-ms", "MS", positive_number, None, "(default: the shortest)"),
        ("tr-ms", "MS", positive_number, None, "(default: the shortest)"),
        ("flip-deg", "DEGREES", positive_number, 12, "the flip angle"),
        ("bandwidth-hz-px", "HZ", positive_number, 200, "for each pixel; it is rounded to fit the rasters"),
    ],
    "wave (by default it suits the limits)": [
        ("cycles", "N", _count, None, "in one readout"),
        ("amplitude-mt-m", "Y[xZ]", _amplitudes, None, "0 gives the same scan without a wave"),
    ],
    "the scanner's limits": [
        ("max-grad-mt-m", "G", positive_number, 24, "the strongest gradient, in any direction"),
        ("max-slew-t-m-s", "S", positive_number, 100, "the highest slew rate, in any direction"),
        (
            "gradient-file",
            "ASC",
            Path,
            None,
            "Siemens' file with the nerve model and the acoustic resonances",
        ),
        (
            "max-stimulation",
            "PERCENT",
            positive_number,
            80,
            "of that file's limit; the slew rate is lowered to it",
        ),
    ],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "SEQ", "the .seq file to write")
    for title, rows in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, metavar, kind, default, text in rows:
            shown = "" if default in (None, _REQUIRED) else f" (default: {default})"
            needed = default is _REQUIRED
            group.add_argument(
                f"--{name}", metavar=metavar, type=kind, default=default, required=needed, help=text + shown
            )


def run(args: argparse.Namespace) -> None:
    if args.output.suffix != ".seq":
        raise GpjcError(f"cannot tell the format of {args.output}: use .seq")
    options.claim(args.output, (".seq",), args.overwrite)
    from gpjc_stream._planning.request import Request

    matrix, acs, wave = (*args.matrix, 1)[:3], args.acs, args.amplitude_mt_m
    settings = {each.name: getattr(args, each.name) for each in fields(Request)}
    settings.update(
        matrix=matrix,
        acceleration=(*args.acceleration, 1)[:2],
        acs=acs and (acs[0], acs[-1]),
        amplitude_mt_m=wave and (wave[0], wave[-1] * (matrix[2] > 1)),
    )
    request = Request(**settings)
    from gpjc_stream._planning.writing import write_sequence

    write_sequence(request, args.gradient_file, args.output, args.overwrite)
