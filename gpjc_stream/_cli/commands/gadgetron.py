"""Install the configs by which Gadgetron runs our chain.

Writes four configs, which Gadgetron's clients then ask for by name:
  gpjc_execute.xml        Gadgetron starts one Python module that runs the chain
  gpjc_execute_split.xml  Gadgetron starts a module for each of the three gadgets
  gpjc_connect.xml        Gadgetron hands the scan to `gpjc serve`
  gpjc_distributed.xml    Gadgetron shares the slices among several `gpjc serve`

The configs name the chain, so -c takes the name of one that ships with gpjc, and no file.

examples:
  gpjc gadgetron $CONDA_PREFIX/share/gadgetron/config
  gpjc gadgetron configs --server recon-host:9020 -c gpjc_scanner --prefix inline
"""

import argparse
from pathlib import Path

from gpjc_stream._cli import options
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="Gadgetron's share/gadgetron/config")
    parser.add_argument(
        "--server",
        metavar="HOST:PORT",
        type=_address,
        default="127.0.0.1:9020",
        help="where Gadgetron finds `gpjc serve` (default: %(default)s)",
    )
    options.add_chain(parser)
    parser.add_argument("--prefix", default="gpjc", help="how the files' names start (default: %(default)s)")
    parser.add_argument(
        "--compressed",
        action="store_true",
        help="accept NHLBI- and ZFP-compressed readouts; needs Gadgetron's standard gadgets",
    )
    options.add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._chain.config import load_chain
    from gpjc_stream._files.atomic import atomic_output, check_output
    from gpjc_stream._peers.gadgetron_chains import ROUTES, gadgetron_config

    settings = dict(args.settings)
    load_chain(args.chain).with_settings(settings)
    configs = {}
    for route in ROUTES:
        path = args.folder / f"{args.prefix}_{route}.xml"
        check_output(path, args.overwrite)
        try:
            configs[path] = gadgetron_config(route, args.chain, settings, args.server, args.compressed)
        except GpjcError as reason:
            log.warning("%s is not written: %s", path.name, reason)
    for path, config in configs.items():
        with atomic_output(path, args.overwrite) as draft:
            draft.write_text(config, encoding="utf-8")
        log.info("wrote %s", path)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host:
        raise argparse.ArgumentTypeError(f"expected HOST:PORT, not {text!r}")
    return host.strip("[]"), options.port_number(port)
