"""Simulate a dual-ACS scan of a head phantom, and write it with its truth.

SCAN.h5 holds a noise scan, the two ACS blocks and the imaging lines. SCAN.truth.npz holds the noise-free
`image` and the `head` mask, both (z, y, x).

examples:
  gpjc simulate -o wave.h5
  gpjc simulate -o local.h5 --field local --coils 32 --acceleration 6
  gpjc simulate -o caipi.h5 --matrix 96x96x48 --sampling caipi --acceleration 3x2
  gpjc simulate -o cs.h5 --matrix 96x96x48 --field fronsac --sampling poisson --acceleration 8.5
  gpjc simulate -o hard.h5 --spikes 3 --motion 2 --motion-at -1
  gpjc simulate -o rehearsal.h5 --sequence scan.seq --coils 32
"""

import argparse
from dataclasses import fields
from pathlib import Path

from gpjc_stream._cli import options
from gpjc_stream._cli.options import sizes
from gpjc_stream._errors import GpjcError
from gpjc_stream._host.log import log

_WITH_SEQUENCE = "output", "overwrite", "sequence", "n_coils", "snr", "seed", "head_size", "head_offset"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def option(name: str, text: str, **details: object) -> None:
        shown = "" if details.get("default") is None else " (default: %(default)s)"
        parser.add_argument(name, help=text + shown, **details)  # type: ignore[arg-type]

    options.add_output(parser, "SCAN", ".h5, or .mrd for an MRD stream")
    option("--sequence", "a Pulseq file to play, which decides the scan", metavar="SEQ", type=Path)
    option(
        "--matrix", "voxels; X is the readout", metavar="XxY[xZ]", type=sizes(int, 2, 3), default="128x128"
    )
    option("--coils", "receive channels", dest="n_coils", metavar="N", type=int, default=16)
    option("--oversampling", "of the readout", metavar="N", type=int, default=8)
    option("--field", "the modulation", choices=("wave", "fronsac", "local", "none"), default="wave")
    option("--period", "ADC samples per cycle; need not be whole", metavar="SAMPLES", type=float, default=64)
    option("--strength", "the field's swing in k-space, peak to peak", metavar="LINES", type=float, default=6)
    option("--sampling", "the mask", choices=("regular", "caipi", "poisson"), default="regular")
    option(
        "--acceleration",
        "steps along y and z, or the Poisson disc's overall factor (default: 4, in 3D 2x2)",
        metavar="RY[xRZ]",
        type=sizes(float, 1, 2),
    )
    option(
        "--acs", "lines in each ACS block (default: 32, in 3D 24x24)", metavar="Y[xZ]", type=sizes(int, 1, 2)
    )
    option("--snr", "of the fully sampled image", type=float, default=100)
    option("--seed", "decides the coils, the mask and the noise", metavar="N", type=int, default=0)
    option("--full-centre", "central lines that are imaged too", metavar="Y[xZ]", type=sizes(int, 1, 2))
    option("--no-modulated-acs", "leave that block out", action="store_true")
    option("--other-contrast", "give the ACS another contrast than the image", action="store_true")
    courses = ("steady", "ramp", "settling", "chirp", "two-tone")
    option("--course", "of the waveform through the readout", choices=courses, default="steady")
    option("--states", "of the modulation, in turns", dest="n_states", metavar="N", type=int, default=1)
    option("--echoes", "for each line", dest="n_echoes", metavar="N", type=int, default=1)
    option("--bipolar", "read every second echo backwards", action="store_true")
    option("--readout-delay", "of its gradient", metavar="SAMPLES", type=float, default=0)
    option("--slices", "of a 2D scan (default: the multiband factor)", dest="n_slices", metavar="N", type=int)
    option("--multiband", "slices that are excited at once", metavar="N", type=int, default=1)
    option("--band-shift", "CAIPI cycles a line (default: 1 / multiband)", metavar="SHARE", type=float)
    option("--head-size", "above 1.1 the head wraps", metavar="Y[xZ]", type=sizes(float, 1, 2), default="1")
    option("--head-offset", "along y, in fields of view", metavar="SHARE", type=float, default=0)
    option("--motion", "one move: voxels along x and y, and degrees", metavar="SIZE", type=float, default=0)
    when = "the share of the imaging lines before the move; -1 is between the ACS blocks"
    option("--motion-at", when, metavar="SHARE", type=float, default=0)
    option("--pulsation", "add vessels, whose signal beats by this share", metavar="SHARE", type=float)
    option("--drift", "the field's gain in strength after the ACS", metavar="SHARE", type=float, default=0)
    option("--spikes", "in the imaging lines", metavar="N", type=int, default=0)


def run(args: argparse.Namespace) -> None:
    from gpjc_stream._host.progress import show_progress
    from gpjc_stream._simulation import Protocol, SimulatedScan, simulate
    from gpjc_stream._simulation.played import PlayedScan
    from gpjc_stream._simulation.scan import check_memory, check_paths

    n_x, n_y, n_z = (*args.matrix, 1)[:3]
    step_y, step_z = (*(args.acceleration or ((4,) if n_z == 1 else (2, 2))), 1)[:2]
    acs = args.acs or (32 if n_z == 1 else 24,)
    centre, (size_y, size_z) = args.full_centre or (0,), (*args.head_size, 1)[:2]
    settings = {each.name: getattr(args, each.name) for each in fields(Protocol) if each.name in args}
    settings.update(
        matrix=(n_z, n_y, n_x),
        n_slices=args.multiband if args.n_slices is None else args.n_slices,
        acceleration=(step_z, step_y),
        acs=(acs[-1], acs[0]),
        full_centre=(centre[-1], centre[0]),
        head_size=(size_z, size_y, 1),
        head_offset=(0, args.head_offset, 0),
        motion=(0, args.motion, args.motion, args.motion),
    )
    protocol = Protocol(
        **settings, refinement=1.5 if n_z == 1 else 1.25, modulated_acs=not args.no_modulated_acs
    )
    if n_z == 1 and (step_z != 1 or args.sampling == "caipi"):
        raise GpjcError("a slice has no kz to undersample or shift; give --matrix a third size")
    if args.sampling == "caipi" and step_z == 1:
        raise GpjcError("CAIPI sampling needs a step along z too, as in --acceleration 3x2")
    truth_path = check_paths(args.output, args.overwrite)
    if args.sequence:
        add_arguments(parser := argparse.ArgumentParser())
        usual = vars(parser.parse_args(["-o", ""]))
        if any(value != getattr(args, name) for name, value in usual.items() if name not in _WITH_SEQUENCE):
            raise GpjcError("--sequence decides the scan, and takes only --coils, --snr, --seed and --head-*")
        scan: SimulatedScan = PlayedScan(args.sequence, protocol, log.warning)
        scan.save(args.output, args.overwrite)
        log.info("wrote the scan to %s, and its truth to %s", args.output, truth_path)
        return
    n_lines = n_z * n_y / (step_z * step_y) + (1 + args.n_states) * min(n_z, acs[-1]) * min(n_y, acs[0])
    check_memory(protocol, (1 + args.n_echoes) * n_lines * n_x * args.oversampling * protocol.n_slices)
    show_progress("simulating", 0, 3)
    scan = simulate(protocol)
    for done, block in enumerate(("standard_acs", "imaging"), 1):
        show_progress("simulating", done, 3)
        getattr(scan, block)
    scan.save(args.output, args.overwrite)
    show_progress("simulating", 3, 3)
    n_readouts, acceleration = len(scan.readouts()), n_z * n_y / len(scan.imaging.k)
    log.info("wrote %d readouts, %.1fx undersampled, to %s", n_readouts, acceleration, args.output)
    log.info("wrote the truth to %s", truth_path)
