"""Runs gpjc as a user would, and reads the figures off its log."""

import compileall
import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.scans import error_percent
from gpjc_stream._files.scans import read_images

RELEASED = "4f7d379"
ROOT = Path(__file__).resolve().parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "gpjc-bench")
GPJC = [sys.executable, "-m", "gpjc_stream"]
_TELLING_MEMORY = """
import sys
from gpjc_stream._chain.context import TerminalContext
from gpjc_stream._cli.main import main
TerminalContext.reserve_memory = lambda _, n_bytes: print("estimate", n_bytes / 1e9)
sys.exit(main())
"""
TELLING_MEMORY = [sys.executable, "-c", _TELLING_MEMORY]


@dataclass
class Run:
    seconds: float
    peak_gb: float
    cpu_seconds: float
    log: str
    error: float = 0.0
    factor: float = 0.0

    def number(self, pattern):
        return float(re.search(pattern, self.log)[1])

    @property
    def stages(self):
        stages = defaultdict(float)
        for name, seconds in re.findall(r"([a-z ]+) took ([\d.]+) s", self.log):
            stages[name.strip()] += float(seconds)
        return stages


def timed(command, environment=None):
    """Wall time and peak resident memory of a command, start-up included."""
    # A fresh interpreter stands between, since a child's peak starts at that of the process that forked it.
    with tempfile.NamedTemporaryFile("r") as figures:
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, figures.name, *map(str, command)],
            cwd=tempfile.gettempdir(),  # or the package in the working folder would be the one that runs
            env={**os.environ, **(environment or {})},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        if done.returncode:
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stdout}")
        return Run(*map(float, figures.read().split()), done.stdout)


_MEASURE = """
import resource, subprocess, sys, time
start = time.monotonic()
status = subprocess.call(sys.argv[2:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(sys.argv[1], "w") as file:
    print(time.monotonic() - start, peak / 1e9, used.ru_utime + used.ru_stime, file=file)
sys.exit(status)
"""


@cache
def released():
    """The environment in which GPJC is the last release, checked out beside the scans' cache."""
    folder = CACHE / RELEASED
    if not folder.is_dir():
        archive = subprocess.run(
            ["git", "archive", RELEASED], cwd=ROOT, capture_output=True, check=True
        ).stdout
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return make_ready(folder)


def make_ready(folder):
    """Compile a checkout's bytecode and kernels, as an installation has them. Returns its environment."""
    compileall.compile_dir(folder / "gpjc_stream", quiet=1)
    environment = {"PYTHONPATH": str(folder), "GPJC_SOURCE": str(folder)}
    timed(
        [sys.executable, "-c", "from gpjc_stream._maths.warm import warm_kernels; warm_kernels()"],
        environment,
    )
    return environment


def gpjc(command, scan_path, *flags, environment=None, program=GPJC, **settings):
    """``gpjc recon`` or ``gpjc replay`` on a scan, scored against its truth."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "images.h5")
        properties = [word for name, value in settings.items() for word in ("--set", f"{name}={value}")]
        run = timed([*program, command, scan_path, "-o", output, *flags, *properties], environment)
        image = read_images(output)[0]
    run.error, run.factor = error_percent(image.data[0], scan_path), float(image.meta["CompressionFactor"][0])
    return run
