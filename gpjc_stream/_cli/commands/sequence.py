"""Write a Pulseq sequence: a spoiled wave gradient echo, with its noise scan and both ACS blocks first.

No scanner has run these sequences, and your site's own safety checks apply.
What cannot be met is refused, with the limit that binds and the nearest values that work.

examples:
  gpjc sequence -o head.seq --matrix 192x192x144 --fov-mm 230x230x172 --acceleration 3x3 --echoes 3
  gpjc sequence -o slices.seq --matrix 192x192 --fov-mm 230x230x4 --slices 20 --acceleration 4 --tr-ms 250
"""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from gpjc_stream._cli import options
from gpjc_stream._cli.options import argument, sizes

_count = argument("a whole number of at least 2", int, lambda value: value >= 2)
_gap = argument("a length from 0", float, lambda value: 0 <= value < math.inf)
_amplitudes = argument(
    "one or two numbers from 0, joined by x",
    lambda text: tuple(map(float, text.lower().split("x"))),
    lambda values: len(values) <= 2 and all(0 <= each < math.inf for each in values),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def option(name: str, metavar: str, kind: Any, text: str, default: object = None, **more: Any) -> None:
        text += f" (default: {default})" * (default is not None)
        group.add_argument(f"--{name}", metavar=metavar, type=kind, default=default, help=text, **more)

    options.add_output(parser, "SEQ", "the .seq file to write")
    group, number = parser.add_argument_group("geometry"), options.positive_number
    option("matrix", "XxY[xZ]", sizes(int, 2, 3), "voxels; X is the readout", required=True)
    option("fov-mm", "XxYxZ", sizes(float, 3, 3), "for slices, Z is the thickness", required=True)
    option("acceleration", "RY[xRZ]", sizes(float, 1, 2), "a Poisson disc takes their product", required=True)
    option("sampling", "MASK", str, "caipi or poisson", "caipi", choices=("caipi", "poisson"))
    option("caipi-shift", "N", int, "of kz from one sampled ky to the next (default: half of RZ)")
    option("acs", "Y[xZ]", sizes(int, 1, 2), "lines in each ACS block (default: to suit the wave)")
    option("slices", "N", options.positive_integer, "interleaved within a TR", 1)
    option("slice-gap-mm", "MM", _gap, "between them", 0)
    group = parser.add_argument_group("contrast (times are by default the shortest)")
    option("echoes", "N", options.positive_integer, "all read in one direction", 1)
    option("te-ms", "MS", number, "of the first echo")
    option("echo-spacing-ms", "MS", number, "from one echo to the next")
    option("tr-ms", "MS", number, "for all slices")
    option("flip-deg", "DEGREES", number, "the flip angle", 12)
    option("bandwidth-hz-px", "HZ", number, "for each pixel; it is rounded to fit the rasters", 200)
    group = parser.add_argument_group("wave (by default it suits the limits)")
    option("cycles", "N", _count, "in one readout")
    option("amplitude-mt-m", "Y[xZ]", _amplitudes, "0 gives the same scan without a wave")
    group = parser.add_argument_group("the scanner's limits")
    option("max-grad-mt-m", "G", number, "the strongest gradient, in any direction", 24)
    option("max-slew-t-m-s", "S", number, "the highest slew rate, in any direction", 100)
    option("gradient-file", "ASC", Path, "Siemens' file with the nerve model and the acoustic resonances")
    option("max-stimulation", "PERCENT", number, "of that file's limit; the slew rate is lowered to it", 80)


def run(args: argparse.Namespace) -> None:
    options.claim(args.output, (".seq",), args.overwrite)
    from gpjc_stream._planning.request import Request
    from gpjc_stream._planning.writing import write_sequence

    args.matrix, args.acceleration = (*args.matrix, 1)[:3], (*args.acceleration, 1)[:2]
    args.acs, wave = args.acs and (args.acs[0], args.acs[-1]), args.amplitude_mt_m
    args.amplitude_mt_m = wave and (wave[0], wave[-1] * (args.matrix[2] > 1))
    request = Request(**{each.name: getattr(args, each.name) for each in fields(Request)})
    write_sequence(request, args.gradient_file, args.output, args.overwrite)
