"""Speed, memory and error of gpjc, beside its peers and its last release. Run it on an idle machine."""

import argparse
import json
import platform
import re
import shutil
import statistics
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from benchmarks import arrays, ingest
from benchmarks.bart import BartProblem
from benchmarks.commands import CACHE, ROOT, TELLING_MEMORY, gpjc, make_ready, released
from benchmarks.harness import running_server
from benchmarks.limits import hot_loop
from benchmarks.others import sequences, series, wave
from benchmarks.scans import STAND_INS, Scans
from gpjc_stream._host.threads import n_threads

CS = "wave-3d-small-cs"
CALIBRATION = ("noise", "coil maps", "field")
_WAITED, _SENT = r"waited ([\d.]+) s", r"readouts in ([\d.]+) s"
_MANY_CORES = [sys.executable, ROOT / "benchmarks" / "many_cores.py"]
BART_WEIGHT = 0.009
BART_BEST = {"n_coils": 12, "oversampling": 2.0, "weight": 0.006, "iterations": 40}
BARTORCH_BEST = {"n_coils": 12, "oversampling": 2.0, "weight": 4e-6, "iterations": 48}
"""The quickest settings found that bring each to 5% error; `peer-search` tries their neighbours."""


def show(name, run):
    stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in run.stages.items())
    print(
        f"{name}: {run.error:.2f}% error, {run.factor:.1f}x, {run.seconds:.1f} s, {run.peak_gb:.2f} GB"
        f"\n  ({stages})"
    )


def beside_the_release(name, repeats, *command):
    """This code and the last release on one scan, in turns."""
    pairs = [
        (gpjc(*command, program=TELLING_MEMORY), gpjc(*command, environment=released()))
        for _ in range(repeats)
    ]
    ours, theirs = (
        sorted(runs, key=lambda run: run.seconds)[repeats // 2] for runs in zip(*pairs, strict=True)
    )
    show(name, ours)
    print(
        f"  the release: {theirs.error:.2f}%, {theirs.seconds:.1f} s, {theirs.peak_gb:.2f} GB; "
        f"now {theirs.seconds / ours.seconds:.2f}x as fast. {memory_estimates(ours)}"
    )
    return ours


def memory_estimates(run):
    first, *_, last = [float(each) / run.peak_gb for each in re.findall(r"estimate ([\d.]+)", run.log) * 2]
    return f"Memory estimate over peak: {first:.2f} at first, {last:.2f} at last"


def median_run(repeats, *command, **settings):
    runs = sorted((gpjc(*command, **settings) for _ in range(repeats)), key=lambda run: run.seconds)
    return runs[repeats // 2]


def accuracy(scans, args):
    """The small scans with default settings, and with those that have a target of their own."""
    names = "measured-brain measured-phantom local-2d local-2d-280 wave-2d-7cycles wave-3d-small " + CS
    for name in filter(scans.has, names.split()):
        run = beside_the_release(name, 3, "recon", scans.path(name))
        whole = gpjc("recon", scans.path(name), compression="none")
        print(f"  {run.error / whole.error:.3f}x the uncompressed error of {whole.error:.2f}%")
    for settings in ({"solver": "lsqr"}, {"solver": "fista"}, {"compression_factor": 18}):
        show(f"local-2d {settings}", gpjc("recon", scans.path("local-2d"), **settings))


def bart(scans, args):
    """FISTA's iteration and the whole job, against BART as it comes, and it and bartorch at their best."""
    if not shutil.which("bart"):
        print("skipped: bart is not installed (Debian: apt install bart libopenblas0-pthread)")
        return
    path, n = scans.path(CS), args.bart_iterations
    short, long = (median_run(3, "recon", path, iterations=count).stages["solve"] for count in (10, 110))
    ours, job = (long - short) / 100, median_run(3, "recon", path)
    calibration, _, lines = arrays.load(path)
    with tempfile.TemporaryDirectory() as folder:
        problem = BartProblem(folder, path, calibration, lines)
        short, long = (problem.solve(count, BART_WEIGHT) for count in (1, n))
        theirs = (long.seconds - short.seconds) / (n - 1)
        print(f"iteration: ours {ours:.4f} s, BART {theirs:.2f} s: {theirs / ours:.0f}x")
        print(f"BART, {n} iterations: {long.seconds:.1f} s, {long.error:.2f}% error, {long.peak_gb:.2f} GB")
        show("our whole job", job)
        print(f"  {(long.seconds + (70 - n) * theirs) / job.seconds:.1f}x faster than 70 BART iterations")
    for peer, setting in _peers().items():
        best = _tuned(peer, path, calibration, lines, **setting)
        counts = (
            count for count in range(12, 60, 2) if gpjc("recon", path, iterations=count).error <= best.error
        )
        equal = median_run(3, "recon", path, iterations=(count := next(counts, 60)))
        show(f"our whole job at that error, {count} iterations", equal)
        print(f"  {best.seconds / equal.seconds:.1f}x faster than {peer} at its best")
        calibrated = sum(seconds for stage, seconds in equal.stages.items() if stage not in CALIBRATION)
        print(
            f"  {best.seconds / calibrated:.1f}x for the stages after calibration, which is all that it does"
        )


def peer_search(scans, args):
    """The neighbours of each peer's best setting."""
    path = scans.path(CS)
    calibration, _, lines = arrays.load(path)
    for peer, best in _peers().items():
        for name, value in best.items():
            for scale in (0.8, 1.25):
                _tuned(peer, path, calibration, lines, **{**best, name: type(value)(value * scale)})


def _peers():
    return {"BART": BART_BEST} | ({"bartorch": BARTORCH_BEST} if find_spec("bartorch") else {})


def _tuned(peer, path, calibration, lines, n_coils, oversampling, weight, iterations):
    with tempfile.TemporaryDirectory() as folder:
        problem = BartProblem(folder, path, calibration, lines, n_coils, oversampling)
        run = (problem.solve if peer == "BART" else problem.solve_in_bartorch)(iterations, weight)
    print(
        f"{peer} with {n_coils} coils, {oversampling:g}x oversampling, weight {weight:g}, "
        f"{iterations} iterations: {run.seconds:.1f} s, {run.error:.2f}% error"
    )
    return run


def limits(scans, args):
    """The hot loop beside its parts."""
    for name, milliseconds in hot_loop(*arrays.load(scans.path(CS))).items():
        print(f"{name}: {milliseconds:.1f} ms")


def server(scans, args):
    """A slice on a warm server beside the release's, and the local-coil volumes in real time."""
    with (
        tempfile.TemporaryDirectory() as folder,
        running_server(folder, warm=True) as ours,
        running_server(Path(folder, "released"), warm=True, environment=released()) as theirs,
    ):
        path = scans.path("local-2d")
        turns = [[gpjc("replay", path, "--port", each.port) for each in (ours, theirs)] for _ in range(7)]
        now, then = (
            statistics.median(run.number(_SENT) + run.number(_WAITED) for run in runs)
            for runs in zip(*turns, strict=True)
        )
        print(f"local-2d, first readout to image: {now:.2f} s; the release {then:.2f} s: {then / now:.2f}x")
        for name in ("local-3d", "local-3d-cs"):
            in_real_time(name, ours, scans.path(name))


def in_real_time(name, running, *scan):
    run = gpjc("replay", *scan, "--port", running.port, "--realtime")
    wait, duration = run.number(_WAITED), run.number(_SENT)
    print(
        f"{name} in real time: {wait:.2f} s after a scan of {duration:.1f} s ({wait / duration:.1%}), "
        f"{run.error:.2f}% error; the sender lagged by {run.number(r'at most ([0-9.]+) s'):.2f} s at most"
    )


def receiving(scans, args):
    """Receiving and compressing readouts of 32 x 1440 samples, with the sender on the same cores."""
    for name, spool, environment in (
        ("without a spool", False, {}),
        ("the release, without a spool", False, released()),
        ("with a spool", True, {}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            flags = ["--spool", Path(folder, "spool")] if spool else []
            with running_server(folder, *flags, warm=True, environment=environment) as running:
                times, lag = ingest.measure(running, scans.path("local-3d"))
        seconds = statistics.median(times)
        print(
            f"{name}: {1e3 * seconds:.2f} ms a readout ({1e3 * times[0]:.2f} to {1e3 * times[-1]:.2f}), "
            f"{ingest.TR_S / seconds:.1f}x faster than TR 5 ms; "
            f"at that TR the sender lagged {1e3 * lag:.0f} ms at most"
        )


def large(scans, args):
    """The paper's sizes."""
    for name in filter(scans.has, ["local-3d", "local-3d-cs", "local-3d-230", "wave-3t", "wave-3t-cs"]):
        if name in (args.cases or [name]):
            beside_the_release(name, 1, "recon", scans.path(name))


def played(scans, args):
    """The public Pulseq wave sequences from .dat files; then the MPRAGE in real time."""
    if scans.simulated:
        print("skipped: the sequences are among the acceptance data")
        return
    for name in ("wave_gre", "wave_mprage"):
        beside_the_release(name, 1, "recon", *scans.played(name))
    with tempfile.TemporaryDirectory() as folder, running_server(folder, warm=True) as running:
        in_real_time("wave_mprage", running, *scans.played("wave_mprage"))


def chirp(scans, args):
    """Waves whose cycles differ beside the steady one, at wave-3d-small's size. A ramp is a taper."""
    steady, first = STAND_INS["wave-3d-small"], None
    for course in ("steady", "ramp", "chirp"):
        show(course, run := gpjc("recon", scans.path(course, replace(steady, course=course))))
        first = first or run
        print(
            f"  {run.error / first.error:.2f}x the error, in {run.seconds / first.seconds:.1f}x the time "
            f"and {run.peak_gb / first.peak_gb:.1f}x the memory"
        )


def threads(scans, args):
    """The share of each stage that runs on one thread, and what more cores should give."""
    for name in (CS, "local-3d", "local-3d-cs"):
        path, estimates = scans.path(name), []
        for n in (n_threads(), 16, 64):
            run = gpjc("recon", path, program=_MANY_CORES, environment={"GPJC_THREADS": str(n)})
            stages = {
                key: Counter(each) for key, each in json.loads(run.log.rpartition("seconds")[2]).items()
            }
            whole = stages["the whole job"] = sum(stages.values(), Counter())
            estimates.append(f"{n} cores {whole['all'] - whole['loops'] + whole['dealt']:.1f} s")
            if n == n_threads():
                shares = {key: 1 - s["loops"] / s["all"] for key, s in stages.items() if s["all"] > 0.2}
        print(f"{name}:", ", ".join(f"{stage} {share:.0%}" for stage, share in shares.items()))
        print(f"  estimate: {', '.join(estimates)}; measured {median_run(3, 'recon', path).seconds:.1f} s")


def scaling(scans, args):
    """Ten times the voxels, and ten times the readouts, at a fixed compression and 30 iterations."""
    base = replace(STAND_INS[CS], matrix=(32, 64, 80), acceleration=(1, 10), acs=(20, 20))
    protocols = {
        "base": base,
        "10x voxels": replace(base, matrix=(80, 128, 160)),
        "10x readouts": replace(base, sampling="regular", acceleration=(1, 1)),
    }
    first = None
    for name, protocol in protocols.items():
        path = scans.path(name.replace(" ", "-"), protocol)
        run = gpjc("recon", path, solver="fista", iterations=30, compression_factor=20)
        first = first or run
        show(name, run)
        print(f"  time {run.seconds / first.seconds:.1f}x, memory {run.peak_gb / first.peak_gb:.1f}x")


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        accuracy,
        bart,
        wave,
        sequences,
        series,
        limits,
        server,
        receiving,
        scaling,
        large,
        played,
        chirp,
        threads,
        peer_search,
    )
}


def _processor():
    facts = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    return next(iter(re.findall(r"model name\s*: (.*)", facts)), platform.machine())


def main():
    parser = argparse.ArgumentParser(prog="make bench BENCH=", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all but the last)")
    parser.add_argument(
        "--scans", default=CACHE, help="where scans are kept, 12 GB of them (default: %(default)s)"
    )
    parser.add_argument("--bart-iterations", type=int, default=70, help="fewer are extrapolated to 70")
    parser.add_argument(
        "--cases", nargs="+", help="only these, in the parts wave, sequences, series and large"
    )
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    if args.bart_iterations < 2:
        parser.error("--bart-iterations must be at least 2")
    scans = Scans(args.scans)
    kind = "our own simulated" if scans.simulated else "the acceptance"
    print(f"{_processor()}, {n_threads()} cores; {kind} scans")
    make_ready(ROOT)
    for name in args.parts or list(PARTS)[:-1]:
        print(f"\n== {name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name](scans, args)


if __name__ == "__main__":
    main()
