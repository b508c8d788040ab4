"""Compare no, RF-only and joint compression over a range of factors on one scan.

The scan is calibrated once. The reference is the image from all its lines without compression. The table
goes to the terminal; a page adds the images, the differences and the g-factor maps.

examples:
  gpjc compare scan.h5 -o compare.html
  gpjc compare full.h5 --undersample 4x3 --caipi 1 --joint 12,18,24 --rf 4 -o compare.csv
  gpjc compare full.h5 --poisson 10.5 --set iterations=70 -o compare.html
"""

import argparse

from gpjc_stream._cli import options
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import atomic_output
from gpjc_stream._host.log import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scan(parser)
    text = "a page (.html) or a table (.csv); may be repeated"
    options.add_output(parser, "OUT", text, action="append", default=[])
    for method, name, default in (
        ("joint", "joint", "auto,8,12,16,24,32,48,72"),
        ("rf", "RF-only", "2,4,8,16"),
    ):
        text = f"the factors of {name} compression; empty for none (default: %(default)s)"
        parser.add_argument(f"--{method}", metavar="F,F,...", type=_factors, default=default, help=text)
    parser.add_argument(
        "--slice", metavar="N", type=int, help="the slice to use (default: the first acquired)"
    )
    options.add_chain(parser)
    options.add_undersampling(parser)


def _factors(text: str) -> list[float | None]:
    words = text.lower().replace(",", " ").split()
    return list(dict.fromkeys(None if word == "auto" else options.factor(word) for word in words))


def run(args: argparse.Namespace) -> None:
    for path in dict.fromkeys(args.output):
        options.claim(path, (".html", ".htm", ".csv"), args.overwrite)
    if {"compression", "compression_factor"} & {name.partition("@")[0] for name, _ in args.settings}:
        raise GpjcError("compare sets the compression itself; give the factors with --joint and --rf")
    chain = options.chain_from(args)
    options.warn_of_unused(args, "output", "gfactor", "gfactor_replicas")
    from gpjc_stream._chain.context import TerminalContext
    from gpjc_stream._evidence import comparison, sweep
    from gpjc_stream._evidence.recording import Recording
    from gpjc_stream._evidence.undersampling import Undersampling
    from gpjc_stream._maths.memory import SolverSize
    from gpjc_stream._maths.solvers.settings import SolverSettings
    from gpjc_stream._scan.memory import LIBRARY_BYTES

    undersampling = Undersampling(TerminalContext(""), chain.values())
    with options.scan_from(args) as file:
        context = Recording(file.header_xml)
        whole = sweep.measure(chain, context, file, args.slice)
    model = whole.calibration
    scan = whole.undersampled(undersampling.mask(model.encoding.matrix[:2])) if undersampling else whole
    settings = SolverSettings.among(chain.values() | {"gfactor": False, "gfactor_replicas": None})
    size = SolverSize.foreseen(
        model.encoding, len(model.whitener), model.field.period if model.field else None, "none", None
    )
    TerminalContext(context.header_xml).reserve_memory(LIBRARY_BYTES + size.n_bytes(len(whole.k)))

    about = f"The reference is the uncompressed image from all {len(whole.k)} lines of the scan."
    print(about, comparison.text_line(comparison.HEADINGS), sep="\n", flush=True)
    reference = None if scan is whole else sweep.run_trial(whole, "none", None, SolverSettings()).image
    rows = []
    for method, factors in (("none", [None]), ("rf", args.rf), ("joint", args.joint)):
        for factor in factors:
            trial = sweep.run_trial(scan, method, factor, settings)
            reference = trial.image if reference is None else reference
            rows.append(comparison.Row.of(trial, reference))
            print(comparison.text_line(rows[-1].cells()), flush=True)
    assert reference is not None
    doubts = list(dict.fromkeys([*context.warnings, *scan.end.doubts, *rows[0].trial.warnings]))
    for doubt in doubts:
        log.warning("%s", doubt)
    for path in dict.fromkeys(args.output):
        if path.suffix.lower() == ".csv":
            text = comparison.to_csv(rows)
        else:
            text = comparison.to_html(args.scan.name, scan, reference, about, rows, doubts)
        with atomic_output(path, args.overwrite) as draft:
            draft.write_text(text, "utf-8")
        log.info("wrote %s", path)
