"""Options that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpjc_stream._chain.chain import Chain


def add_scan(parser: argparse.ArgumentParser) -> None:
    """``SCAN`` and ``--group``, as ``args.scan`` and ``args.group``."""
    parser.add_argument("scan", metavar="SCAN", type=Path, help="an ISMRMRD HDF5 file or an MRD stream file")
    parser.add_argument("--group", metavar="NAME", help="the HDF5 group to read, if several hold a scan")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """``--overwrite``."""
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")


def add_outputs(parser: argparse.ArgumentParser) -> None:
    """``-o``, any number of times, as ``args.outputs``; and ``--overwrite``."""
    parser.add_argument(
        "-o",
        "--output",
        dest="outputs",
        metavar="OUT",
        type=Path,
        action="append",
        required=True,
        help="where the images go: .h5 (ISMRMRD), .png, .nii, .nii.gz, .dcm, or a name with no suffix for a "
        "DICOM folder; may be repeated",
    )
    add_overwrite(parser)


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
        action="append",
        default=[],
        help="override a property; may be repeated. `gpjc properties` lists them",
    )


def chain_from(args: argparse.Namespace) -> Chain:
    """The chain that the options of ``add_chain`` ask for."""
    from gpjc_stream._chain.config import load_chain_or_file

    return load_chain_or_file(args.chain).with_settings(dict(args.settings))


def positive_number(text: str) -> float:
    """An argument type."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a positive number, not {text!r}")


def positive_integer(text: str) -> int:
    """An argument type."""
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def port_number(text: str) -> int:
    """An argument type."""
    if not (text.isdecimal() and int(text) <= 0xFFFF):
        raise argparse.ArgumentTypeError(f"expected a port from 0 to 65535, not {text!r}")
    return int(text)


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value
