"""Send a scan from a file to a server, as a scanner would, and save the images that come back.

A chain given by name is the server's; one given as a file is sent. --set travels as JSON parameters.

examples:
  gpjc replay scan.h5 -o images.h5
  gpjc replay scan.h5 -o images.h5 --host recon.example.org --realtime --tls-ca ca.pem
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from gpjc_stream._cli import options
from gpjc_stream._host.log import log
from gpjc_stream._host.progress import with_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scan(parser)
    options.add_images(parser)
    options.add_chain(parser)
    parser.add_argument("--host", default="127.0.0.1", help="the server's address (default: %(default)s)")
    parser.add_argument("--port", type=options.port_number, default=9002, help="its port (default: 9002)")
    parser.add_argument("--realtime", action="store_true", help="pace the readouts by their time stamps")
    parser.add_argument(
        "--timeout",
        metavar="SECONDS",
        type=options.positive_number,
        default=900.0,
        help="give up when the server neither reads nor answers for this long (default: 900)",
    )
    tls = parser.add_argument_group("TLS", "Any of these switches TLS on.")
    tls.add_argument("--tls-ca", metavar="PEM", type=Path, help="who signed the server's certificate")
    tls.add_argument("--tls-cert", metavar="PEM", type=Path, help="this client's certificate")
    tls.add_argument("--tls-key", metavar="PEM", type=Path, help="its key, unless the certificate has it")


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._client import Client, opening_messages, tls_context
    from gpjc_stream._files.export.sidecar import RunNotes
    from gpjc_stream._files.outputs import ImageFiles
    from gpjc_stream._mrd.messages import Readout, Waveform, ismrmrd

    settings, only_noise = options.settings_from(args), True
    files = ImageFiles(args.output, args.overwrite, notes := RunNotes(settings), args.bids)
    files.claim()
    tls = tls_context(args.tls_ca, args.tls_cert, args.tls_key)
    client = Client(args.host, args.port, timeout_s=args.timeout, tls=tls)
    with notes.listening(), options.scan_from(args, as_acquired=True) as scan:

        def items() -> Iterator[Readout | Waveform]:
            nonlocal only_noise
            for item in with_progress("sending", scan, scan.fraction_read):
                if isinstance(item, Readout):
                    only_noise = only_noise and item.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
                yield item

        def is_preparation() -> bool:
            return only_noise or bool(settings.get("save_calibration"))

        opening = opening_messages(args.chain, scan.header_xml, settings)
        with closing(client.exchange(opening, items(), args.realtime)) as images:
            files.write(images, scan.header_xml, is_preparation)

    timing = client.timing
    lag = f", at most {timing.lag_s:.2f} s behind their time stamps" if args.realtime else ""
    log.info("sent %d readouts in %.2f s%s", timing.n_readouts, timing.sending_s, lag)
    if timing.wait_s:
        log.info("waited %.2f s from the last readout to the last image", timing.wait_s)
