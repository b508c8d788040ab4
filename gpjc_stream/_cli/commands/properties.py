"""List the properties that --set and a chain's XML can set, with their types and defaults."""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--markdown", action="store_true", help="print Markdown tables")


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._chain import reference
    from gpjc_stream._chain.config import DEFAULT_CHAIN, load_chain
    from gpjc_stream._chain.registry import installed_gadgets

    first = [step.classname for step in load_chain(DEFAULT_CHAIN).steps]
    classnames = [*first, *sorted(installed_gadgets().keys() - set(first))]
    print((reference.as_markdown if args.markdown else reference.as_text)(classnames), end="")
