"""Foresee what a Pulseq sequence's scan will give, by rehearsing its calibration on a simulated head.

The exit status is 0 if the scan can be reconstructed. This is no safety check: your site's own apply.

example:
  gpjc check scan.seq -o plan.html
"""

import argparse
from pathlib import Path

from gpjc_stream._cli import options
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output
from gpjc_stream._host.log import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sequence", metavar="SEQ", type=Path, help="a Pulseq file")
    options.add_output(parser, "HTML", "a page that adds the pictures", default=None)
    coils = parser.add_mutually_exclusive_group().add_argument
    coils("--coils", metavar="N", type=options.positive_integer, default=16, help="simulated (default: 16)")
    coils("--calibration", metavar="FILE", type=Path, help="take the coils that save_calibration has saved")


def run(args: argparse.Namespace) -> None:
    if args.output:
        options.claim(args.output, (".html", ".htm"), args.overwrite)
    from gpjc_stream._host.threads import single_threaded_blas
    from gpjc_stream._planning.forecast import Forecast

    with single_threaded_blas():
        forecast = Forecast(args.sequence, args.coils, args.calibration)
    for topic, fact in forecast.facts.items():
        log.info("%s: %s", topic, fact)
    for doubt in forecast.doubts:
        log.warning("%s", doubt)
    if args.output:
        with atomic_output(args.output, args.overwrite) as draft:
            draft.write_text(forecast.html(args.sequence.name), "utf-8")
    if forecast.refusal:
        raise GpjcError(forecast.refusal)
    log.info("its scan can be reconstructed; your site's own safety checks apply")
