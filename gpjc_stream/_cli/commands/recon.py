"""Reconstruct a scan from a file, in this process.

examples:
  gpjc recon meas.dat --sequence wave.seq -o images.nii.gz
  gpjc recon scan.h5 -o images.h5 -o images.png
  gpjc recon scan.h5 -o images.nii.gz -c gpjc_fista --set compression_factor=12
"""

from __future__ import annotations

import argparse
import gc
import time
from collections.abc import Iterator
from contextlib import closing

from gpjc_stream._chain.context import TerminalContext
from gpjc_stream._cli import options
from gpjc_stream._host.imports import defer_unused_imports
from gpjc_stream._host.log import log
from gpjc_stream._host.progress import show_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scan(parser)
    options.add_outputs(parser)
    options.add_chain(parser)


def run(args: argparse.Namespace) -> None:
    start = time.monotonic()
    gc.set_threshold(50_000)  # at Python's default of 700, it collects over and over while the libraries load
    defer_unused_imports()
    from gpjc_stream._files.export.sidecar import RunNotes
    from gpjc_stream._files.outputs import check_outputs, save_images

    check_outputs(args.outputs, args.overwrite, args.scan)
    chain = options.chain_from(args)
    from gpjc_stream._chain.runner import run_chain

    with RunNotes(chain.settings()).listening() as notes, options.scan_from(args) as scan:

        def items() -> Iterator[object]:
            for index, item in enumerate(scan):
                if index % 32 == 0:
                    show_progress("reading", scan.fraction_read(), 1)
                yield item
            show_progress("reading", 1, 1)

        def saves_calibration() -> bool:
            return bool(chain.values().get("save_calibration"))

        with closing(run_chain(chain, TerminalContext(scan.header_xml), items())) as results:
            save_images(results, args.outputs, scan.header_xml, args.overwrite, saves_calibration, notes)
    log.info("finished in %.2f s", time.monotonic() - start)
