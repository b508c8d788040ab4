"""Reconstruct a scan, and write one page that shows whether the result can be trusted.

The page opens with a verdict, and shows the image, the calibration, what compression keeps and what it costs.
It needs no other file and holds no patient fields. A refused scan still gets a page, and the exit status 1.

example:
  gpjc report scan.h5 -o report.html --set compression_factor=18
"""

import argparse

from gpjc_stream._cli import options
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output
from gpjc_stream._host.log import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scan(parser)
    options.add_output(parser, "HTML", "the page to write")
    options.add_chain(parser)
    options.add_undersampling(parser)
    parser.add_argument(
        "--slice", metavar="N", type=int, help="the slice to show in detail (default: the brightest)"
    )
    parser.add_argument("--realtime", action="store_true", help="pace the readouts by their time stamps")


def run(args: argparse.Namespace) -> None:
    options.claim(args.output, (".html", ".htm"), args.overwrite)
    chain = options.chain_from(args)
    options.warn_of_unused(args, "output")
    if "output" in chain.values():
        chain = chain.with_settings({"output": "magnitude,phase"})
    from gpjc_stream._evidence.recording import Recording
    from gpjc_stream._evidence.report import write_report

    recording = Recording("")
    with options.scan_from(args, recording.warn, as_acquired=args.realtime) as scan:
        recording.header_xml = scan.header_xml
        recording.run(chain, scan, args.realtime)
    by_slice = {each.key.slice: each for each in sorted(recording.solved, key=lambda each: each.key)[::-1]}
    slices = sorted(by_slice)
    if args.slice not in (None, *slices) and recording.refusal is None:
        raise GpjcError(f"the scan has no slice {args.slice}; it has {', '.join(map(str, slices))}")
    brightest = max(by_slice.values(), key=lambda each: abs(each.solution.image).sum(), default=None)
    shown = by_slice.get(args.slice, brightest)

    html, headline, doubts = write_report(args.scan.name, recording, shown)
    with atomic_output(args.output, args.overwrite) as draft:
        draft.write_text(html, "utf-8")
    if recording.refusal is not None:
        raise GpjcError(f"{recording.refusal} (see {args.output})")
    for doubt in doubts:
        log.warning("%s", doubt)
    log.info("%s; wrote %s", headline.lower(), args.output)
