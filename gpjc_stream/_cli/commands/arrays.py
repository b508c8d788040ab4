"""Calibrate a scan, and write it as the maps, psf and kspace that `bart wave` and `gpjc wave` take.

Each image after the first gets files of its own, such as kspace_slice1_contrast2. Repeats are averaged.

example:
  gpjc arrays meas.dat --sequence wave.seq -o arrays && bart wave arrays/{maps,psf,kspace} image
"""

import argparse
from contextlib import closing

from gpjc_stream._cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scan(parser)
    options.add_output(parser, "FOLDER", "where the .cfl and .hdr files go")
    parser.add_argument("--whiten", action="store_true", help="mix the channels so that their noise is white")
    options.add_chain(parser)


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._chain.context import TerminalContext
    from gpjc_stream._chain.runner import run_chain
    from gpjc_stream._files.atomic import check_output
    from gpjc_stream._scan.as_arrays import write_arrays

    args.output.mkdir(exist_ok=True)
    for name in ("maps", "psf", "kspace"):
        check_output(args.output / f"{name}.cfl", args.overwrite)
    chain = options.chain_from(args).through_calibration()
    with options.scan_from(args) as scan:
        context = TerminalContext(scan.header_xml)
        with closing(run_chain(chain, context, scan, doubts=scan.doubts)) as items:
            write_arrays(items, context, args.output, args.whiten, args.overwrite)
