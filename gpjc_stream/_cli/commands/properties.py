"""List the properties that --set and a chain's XML can set, with their types and defaults."""

import argparse
import inspect
import textwrap
from collections.abc import Iterable

from gpjc_stream._chain.registry import find_gadget, installed_gadgets

_WIDTH = 100
_INTRODUCTION = """# Properties

Set a property with `--set NAME=VALUE`, in a chain's XML, or in a client's JSON parameters. A plain name
sets it in every gadget of the chain that has it, and `NAME@Gadget` in that gadget only.
`gpjc properties --markdown` makes this page from the gadgets' declarations.
"""


def _as_markdown(classnames: Iterable[str]) -> str:
    """A page with a table for each gadget."""
    lines = [_INTRODUCTION]
    for classname in classnames:
        lines += [f"## {classname}", "", _summary(classname), ""]
        if properties := find_gadget(classname).properties().values():
            lines += ["| Property | Values | Default | Meaning |", "|---|---|---|---|"]
            for each in properties:
                default = each.default and f"`{each.default}`"
                cells = f"`{each.name}`", each.kind.description, default, each.help
                row = " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells)
                lines.append(f"| {row} |")
            lines.append("")
    return "\n".join(lines)


def _as_text(classnames: Iterable[str]) -> str:
    """The same for a terminal."""
    lines = []
    for classname in classnames:
        lines += textwrap.wrap(f"{classname}: {_summary(classname)}", _WIDTH)
        for each in find_gadget(classname).properties().values():
            lines.append(f"  {each.name}={each.default}  ({each.kind.description})")
            lines += textwrap.wrap(each.help, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
        lines.append("")
    return "\n".join(lines)


def _summary(classname: str) -> str:
    return " ".join((inspect.getdoc(find_gadget(classname)) or "").partition("\n\n")[0].split())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--markdown", action="store_true", help="print Markdown tables")


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._chain.config import DEFAULT_CHAIN, load_chain

    first = [step.classname for step in load_chain(DEFAULT_CHAIN).steps]
    classnames = [*first, *sorted(installed_gadgets().keys() - set(first))]
    print((_as_markdown if args.markdown else _as_text)(classnames), end="")
