"""Other people's arrays and sequences, from the acceptance scripts, beside `bart wave`."""

import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.bart import ENVIRONMENT
from benchmarks.commands import GPJC, released, timed
from benchmarks.scans import GENERATOR

_CG, _FISTA = ["-i", 40, "-t", 0], ["-w", "-f", "-r", 5e-3, "-i", 50, "-t", 0]
_ARRAYS = {
    **dict.fromkeys(("small", "two-sets", "noisy-psf", "odd-cycles", "slices"), _CG),
    **dict.fromkeys(("random", "random-measured"), _FISTA),
}
_SEQUENCES = [
    *("five-sets", "two-blocks", "gre", "twofold", "partial", "mprage", "fast-spin-echo", "multi-echo"),
    *(f"{layout}-{kind}" for kind in ("shoulders", "breathing") for layout in ("two-blocks", "five-sets")),
]


def _script(name, *words):
    command = [sys.executable, GENERATOR.with_name(name), *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _cases(names, scans, args):
    if scans.simulated or not shutil.which("bart"):
        print("skipped: it needs bart and the acceptance scripts")
        return []
    return [name for name in names if name in (args.cases or names)]


def _percent(text):
    return float(re.search(r"([\d.]+) ?%", text)[1])


def wave(scans, args):
    """`gpjc wave` and `bart wave` on the same files with the same flags, and BART again with -e."""
    for name in _cases(_ARRAYS, scans, args):
        if not (folder := scans.folder / f"arrays-{name}").joinpath("truth.npz").exists():
            _script("for_bart.py", name, folder)
        words = ["wave", *_ARRAYS[name]]
        files = [folder / each for each in ("maps", "psf", "kspace", "image")]
        ours = sorted((timed([*GPJC, *words, *files]) for _ in range(3)), key=lambda run: run.seconds)[1]
        ours.error = _percent(_script("for_bart.py", "--score", files[-1], folder))
        size_gb = (folder / "kspace.cfl").stat().st_size / 1e9
        print(
            f"{name}: {ours.error:.2f}% error, {ours.seconds:.1f} s, {ours.peak_gb:.2f} GB "
            f"for {size_gb:.2f} GB of k-space {ours.log}",
            flush=True,
        )
        flags = []
        for _ in range(2):
            theirs = timed(["bart", *words, *flags, *files], ENVIRONMENT)
            print(
                f"  BART {flags}: {_percent(_script('for_bart.py', '--score', files[-1], folder)):.2f}%, "
                f"{theirs.seconds:.1f} s, {theirs.peak_gb:.2f} GB: {theirs.seconds / ours.seconds:.1f}x",
                flush=True,
            )
            flags = ["-e", theirs.number(r"Max eval: (\S+)")]


def sequences(scans, args):
    """Small public sequences under a measured gradient response, beside the release's time on five-sets."""
    unit = None
    for name in _cases(_SEQUENCES, scans, args):
        with tempfile.TemporaryDirectory() as folder:
            image = Path(folder, "image.h5")
            if unit is None:
                command = [*GPJC, "recon", *_played(scans, "five-sets"), "-o", image, "--overwrite"]
                unit = sorted(timed(command, released()).seconds for _ in range(3))[1]
                files = [Path(folder, each) for each in ("maps", "psf", "kspace", "bart")]
                timed([*GPJC, "arrays", *_played(scans, "five-sets"), "-o", folder])
                bart = timed(["bart", "wave", *_CG, *files], ENVIRONMENT).seconds
                print(f"the unit: {unit:.1f} s; bart wave -i 40 on our arrays of five-sets: {bart:.1f} s")
            scan = _played(scans, name)
            run = timed([*GPJC, "recon", *scan, "-o", image, "--overwrite"])
            error = _percent(_script("score.py", image, scan[0].with_suffix(".truth.npz")))
        codes = sorted(set(re.findall(r"warning: .*\[([a-z-]+)\]$", run.log, re.M)))
        print(
            f"{name}: {error:.2f}% error, {run.seconds:.1f} s or {run.seconds / unit:.1f} units, "
            f"{run.peak_gb:.2f} GB, {bart / run.seconds:.1f}x as fast as BART; warnings {codes}",
            flush=True,
        )


def series(scans, args):
    """Many slices, a time series, and the echoes of one slice, in turns with the release."""
    for name in _cases(("slices", "time-series", "echoes"), scans, args):
        if not (path := scans.folder / f"series-{name}.h5").with_suffix(".truth.npz").exists():
            _script("series.py", name, path)
        with tempfile.TemporaryDirectory() as folder:
            image = Path(folder, "image.h5")
            command = [*GPJC, "recon", path, "-o", image, "--overwrite", "--set", "output=complex"]
            turns = [(timed(command, released()).seconds, timed(command).seconds) for _ in range(3)]
            score = _script("series.py", "--score", image, path).strip()
        then, now = map(statistics.median, zip(*turns, strict=True))
        print(f"{name}: {score}, {now:.2f} s; the release {then:.2f} s: {then / now:.2f}x", flush=True)


def _played(scans, name):
    path = scans.folder / f"bore-{name}.dat"
    if not (note := path.with_suffix(".txt")).exists():
        note.write_text(_script("bore.py", name, path).split()[-1])
    return path, "--sequence", note.read_text()
