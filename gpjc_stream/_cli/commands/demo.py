"""Simulate a scan, stream it through a server, and save a picture of the result.

The server runs on a free loopback port and stops afterwards. A second run replaces the first one's files.
"""

import argparse
from pathlib import Path

from gpjc_stream._errors import GpjcError, failing_as
from gpjc_stream._host.log import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        default=Path("demo-output"),
        help="the folder for the picture, the scan and the image (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._client import Client, opening_messages
    from gpjc_stream._evidence.demo import local_server, picture
    from gpjc_stream._files.atomic import atomic_output, check_output
    from gpjc_stream._files.scans import write_images, write_scan
    from gpjc_stream._simulation import Protocol, simulate

    with failing_as(f"cannot make the folder {args.output}"):
        args.output.mkdir(parents=True, exist_ok=True)
    paths = [args.output / name for name in ("demo.png", "demo-scan.h5", "demo-images.h5")]
    picture_path, scan_path, images_path = paths
    for path in paths:
        check_output(path, overwrite=True)
        if path.exists():
            log.info("replacing %s from an earlier demo", path)

    with local_server() as await_port:
        log.info("simulating a 192x192 slice: 32 coils, wave gradients, 8x oversampled, 1 line in 6")
        scan = simulate(
            Protocol(
                matrix=(1, 192, 192),
                n_coils=32,
                oversampling=8,
                period=64,
                strength=8,
                acceleration=(1, 6),
                acs=(1, 40),
                snr=150,
            )
        )
        header_xml, readouts = scan.header_xml(), scan.readouts()
        write_scan(scan_path, header_xml, readouts, overwrite=True)
        port = await_port()
        log.info("streaming %d readouts to gpjc serve at 127.0.0.1:%d", len(readouts), port)
        client = Client("127.0.0.1", port)
        images = list(client.exchange(opening_messages("default", header_xml, {}), readouts))
    if not images:
        raise GpjcError("the demo's server returned no image")
    write_images(images_path, images, header_xml, overwrite=True)
    image, factor = images[0].data[0, 0], float(images[0].meta["CompressionFactor"][0])
    with atomic_output(picture_path, overwrite=True) as draft:
        picture(scan, image, factor).savefig(draft)
    log.info(
        "error against the truth: %.2f%%, with the data compressed %.1fx", 100 * scan.error(image), factor
    )
    log.info("picture: %s", picture_path)
    log.info("scan: %s; image: %s", scan_path, images_path)
    log.info("next, try: gpjc report %s -o report.html", scan_path)
