"""Reconstruct a scan from a file, in this process.

examples:
  gpjc recon meas.dat --sequence wave.seq -o images.nii.gz
  gpjc recon scan.h5 -o images.h5 -o images.png
  gpjc recon scan.h5 -o sub-01/anat/sub-01_MEGRE.nii.gz --bids
  gpjc recon full.h5 -o images.png --undersample 4x3 --caipi 1 --set gfactor=true
  gpjc recon scan.h5 -o images.nii.gz -c gpjc_fista --set compression_factor=12
"""

import argparse
import gc
import time
from contextlib import closing

from gpjc_stream._chain.context import TerminalContext
from gpjc_stream._cli import options
from gpjc_stream._host.imports import defer_unused_imports
from gpjc_stream._host.log import log
from gpjc_stream._host.progress import with_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scan(parser)
    options.add_images(parser)
    options.add_chain(parser)
    options.add_undersampling(parser)


def run(args: argparse.Namespace) -> None:
    start = time.monotonic()
    gc.set_threshold(50_000)  # at Python's default of 700, it collects over and over while the libraries load
    defer_unused_imports()
    from gpjc_stream._files.export.sidecar import RunNotes
    from gpjc_stream._files.outputs import ImageFiles

    chain = options.chain_from(args)
    files = ImageFiles(args.output, args.overwrite, notes := RunNotes(chain.settings()), args.bids)
    files.claim()
    from gpjc_stream._chain.runner import run_chain

    saves = bool(chain.values().get("save_calibration"))
    with notes.listening(), options.scan_from(args) as scan:
        context = TerminalContext(scan.header_xml)
        items = with_progress("reading", scan, scan.fraction_read, context.progress)
        with closing(run_chain(chain, context, items, doubts=scan.doubts)) as results:
            files.write(results, scan.header_xml, lambda: saves)
    context.sum_up()
    log.info("finished in %.2f s", time.monotonic() - start)
