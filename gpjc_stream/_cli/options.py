"""Options that several commands share."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpjc_stream._chain.kinds import parse_sizes
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.atomic import claim_output
from gpjc_stream._host.log import log

if TYPE_CHECKING:
    from gpjc_stream._chain.chain import Chain
    from gpjc_stream._files.scans import Scan

_COMPANIONS = {
    "sequence": "the Pulseq .seq that made the scan, or a folder that has it",
    "calibration_scan": "a separate measurement that holds the calibration",
    "calibration_sequence": "the .seq of the calibration, if that is a measurement of its own",
}


def add_scan(parser: argparse.ArgumentParser) -> None:
    """``SCAN`` and the options that say how to read it, for ``scan_from``."""
    parser.add_argument(
        "scan", metavar="SCAN", type=Path, help="a Siemens .dat, ISMRMRD HDF5 or MRD stream file"
    )
    parser.add_argument(
        "--group", metavar="NAME", help="the HDF5 group, or the number of the .dat's measurement, to read"
    )
    add_companions(parser)


def add_companions(parser: argparse.ArgumentParser) -> None:
    """The files that go with a scan, for ``companions_from``."""
    for name, text in _COMPANIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), metavar="FILE", type=Path, help=text)


def companions_from(args: argparse.Namespace) -> dict[str, Path]:
    """Those that are given, by the names of ``open_scan``'s arguments."""
    return {name: path for name in _COMPANIONS if (path := getattr(args, name)) is not None}


def scan_from(
    args: argparse.Namespace, warn: Callable[[str], None] = log.warning, as_acquired: bool = False
) -> AbstractContextManager[Scan]:
    """Open the scan that the options of ``add_scan`` ask for."""
    from gpjc_stream._files.scans import open_scan

    return open_scan(args.scan, args.group, warn, as_acquired=as_acquired, **companions_from(args))


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """``--overwrite``."""
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")


def add_output(parser: argparse.ArgumentParser, metavar: str, text: str, **details: Any) -> None:
    """``-o`` as ``args.output``, required unless it has a default; and ``--overwrite``."""
    needed = "default" not in details
    parser.add_argument("-o", "--output", metavar=metavar, type=Path, required=needed, help=text, **details)
    add_overwrite(parser)


def add_images(parser: argparse.ArgumentParser) -> None:
    """The same for image files, as a list."""
    formats = ".h5 (ISMRMRD), .png, .nii, .nii.gz, .dcm, or a name with no suffix for a DICOM folder"
    add_output(parser, "OUT", f"where the images go: {formats}; may be repeated", action="append")
    text = "make sub-01_MEGRE.nii.gz a file for each echo and part; magnitude and phase unless output is set"
    parser.add_argument("--bids", action="store_true", help=text)


def settings_from(args: argparse.Namespace) -> dict[str, str]:
    """Those of ``--set``, over the one that ``--bids`` implies."""
    return ({"output": "magnitude,phase"} if getattr(args, "bids", False) else {}) | dict(args.settings)


def claim(path: Path, suffixes: Sequence[str], overwrite: bool) -> None:
    """Refuse, before any work, an output that has none of these suffixes or could not be written."""
    if path.suffix.lower() not in suffixes:
        raise GpjcError(f"cannot tell the format of {path}: use {' or '.join(suffixes)}")
    claim_output(path, overwrite)


def add_chain(parser: argparse.ArgumentParser) -> None:
    """``-c`` and ``--set``, as ``args.chain`` and the pairs ``args.settings``."""
    parser.add_argument(
        "-c",
        "--chain",
        default="default.xml",
        help="a chain's name, such as gpjc_lsqr or gpjc_fista, or its XML file (default: %(default)s)",
    )
    parser.add_argument(
        "--set",
        dest="settings",
        metavar="NAME=VALUE",
        type=_setting,
        action="extend",
        default=[],
        help="override a property; may be repeated. `gpjc properties` lists them",
    )


def add_undersampling(parser: argparse.ArgumentParser) -> None:
    """Options that are short for ``--set`` with the property of their name."""
    group = parser.add_argument_group("retrospective undersampling of a full scan")
    for name, form, text in (
        ("undersample", "RY[xRZ]", "keep a lattice"),
        ("caipi", "SHIFT", "the lattice's kz shift per ky"),
        ("poisson", "R", "keep a variable-density Poisson disc"),
        ("mask", "FILE", "keep the lines that are 1 in a NumPy or BART array (y, z)"),
    ):
        pair = partial(lambda *both: both, name)
        group.add_argument("--" + name, dest="settings", metavar=form, type=pair, action="append", help=text)


def chain_from(args: argparse.Namespace) -> Chain:
    """The chain that the options of ``add_chain`` ask for."""
    from gpjc_stream._chain.config import load_chain_or_file

    return load_chain_or_file(args.chain).with_settings(settings_from(args))


def argument(description: str, parse: Callable[[str], Any], holds: Callable[[Any], object]) -> Any:
    """An argument type: what ``parse`` makes of the text, if that raises no ValueError and ``holds``."""

    def checked(text: str) -> Any:
        with suppress(ValueError):
            if holds(value := parse(text)):
                return value
        raise argparse.ArgumentTypeError(f"expected {description}, not {text!r}")

    return checked


def sizes(convert: Callable[[str], float], fewest: int, most: int) -> Any:
    """The argument type of sizes such as ``128x128x64``."""
    kind = f"{fewest} or {most} {'whole ' * (convert is int)}numbers of at least 1, joined by x"
    return argument(kind, lambda text: parse_sizes(text, convert, fewest, most), lambda each: min(each) >= 1)


positive_number = argument("a positive number", float, lambda value: 0 < value < math.inf)
positive_integer = argument("a positive whole number", int, lambda value: value > 0)
port_number = argument("a port from 0 to 65535", int, lambda value: 0 <= value <= 0xFFFF)
factor = argument("a factor of at least 1", float, lambda value: 1 <= value < math.inf)
_setting = argument("NAME=VALUE", re.compile(r"(?s)^\s*([^=\s][^=]*?)\s*=(.*)").findall, bool)


def warn_of_unused(args: argparse.Namespace, *names: str) -> None:
    """Say so if ``--set`` gives any of these properties, which the command decides itself."""
    for name in sorted({key.partition("@")[0] for key, _ in args.settings} & set(names)):
        log.warning("%s has no effect on this command", name)
