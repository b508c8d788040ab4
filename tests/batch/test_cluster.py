"""`gpjc batch` as a process, on real Dask schedulers and workers on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from gpjc_stream._files.scans import read_images, write_scan
from tests.chain import toys
from tests.mrd.samples import image, readout, same

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs process groups")


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts ``python -m ...`` where the Probe gadget is installed, and ends all that is left of it."""
    monkeypatch.chdir(tmp_path)
    Path("probe-1.dist-info").mkdir()
    Path("probe-1.dist-info/METADATA").write_text("Name: probe\nVersion: 1\n")
    Path("probe-1.dist-info/entry_points.txt").write_text(
        "[gpjc_stream.gadgets]\nProbe=tests.batch.probe:Probe"
    )
    Path("probe.xml").write_text(toys.version_2(toys.gadget("Probe")))
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(Path(__file__).parents[2])]))
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(tmp_path))
    processes = []

    def start(command, errors=subprocess.PIPE):
        arguments = [sys.executable, "-m", *command.split()]
        streams = {"stdout": subprocess.PIPE, "stderr": errors, "text": True}
        processes.append(subprocess.Popen(arguments, start_new_session=True, **streams))
        return processes[-1]

    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job's is ignored
    yield start
    signal.signal(signal.SIGINT, inherited)
    for process in processes:
        with process, suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def scan(name, n_readouts=1, hold=False, **orders):
    orders = {"name": name, "folder": str(Path.cwd()), **orders}
    write_scan(f"{name}.h5", json.dumps(orders), [readout()] * n_readouts)
    if hold:
        Path(f"{name}.hold").touch()


def pids(name):
    return [int(path.name.split(".")[1]) for path in Path().glob(f"{name}.*.started")]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_study_survives_a_killed_worker_and_lists_what_failed(start):
    address = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --scheduler-file address.json"
    start(f"distributed.cli.dask_scheduler --port 0 {address}", subprocess.DEVNULL)
    for _ in range(2):
        start(f"distributed.cli.dask_worker --no-nanny --memory-limit 2GB {address}", subprocess.DEVNULL)
    scan("a", 1, hold=True)
    scan("b", 2, hold=True)
    scan("huge", memory=5 * 10**9)
    Path("broken.h5").write_text("not a scan")
    scan("c", 3)
    wait_for(lambda: Path("address.json").exists() and Path("address.json").read_text().endswith("}"))
    scheduler = json.loads(Path("address.json").read_text())["address"]
    batch = start(
        f"gpjc_stream batch a.h5 b.h5 huge.h5 broken.h5 c.h5 -o out -c probe.xml --scheduler {scheduler}"
    )

    wait_for(lambda: pids("a") and pids("b"))
    (victim,), (survivor,) = pids("a"), pids("b")
    os.kill(victim, signal.SIGKILL)
    for name in "ab":
        Path(f"{name}.hold").unlink()
    _, errors = batch.communicate(timeout=120)

    assert (batch.returncode, sorted(pids("a")), pids("huge")) == (1, sorted([victim, survivor]), [])
    for n_readouts, name in enumerate("abc", 1):
        assert same(read_images(f"out/{name}.h5"), [image(n_readouts)])
    assert "huge.h5: not enough memory: it needs about 5.4 GB" in errors
    assert "neither an HDF5 file nor an MRD stream" in errors
    assert "c.h5: c is doubtful" in errors
    assert "2 of 5 scans failed" in errors.splitlines()[-1]
    assert all(line.startswith("gpjc: ") for line in errors.splitlines())


@pytest.mark.slow
def test_a_local_study_stays_on_loopback_and_resumes_after_ctrl_c(start):
    scan("a", 1)
    scan("b", 2, hold=True)
    command = "gpjc_stream batch a.h5 b.h5 -o out -c probe.xml --workers 1"
    batch = start(command)
    wait_for(lambda: pids("b"))
    family = [psutil.Process(batch.pid), *psutil.Process(batch.pid).children(recursive=True)]
    connections = [each for process in family for each in process.net_connections()]
    assert {each.laddr.ip for each in connections if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    os.killpg(batch.pid, signal.SIGINT)
    assert batch.communicate(timeout=120)[1].splitlines()[1:] == ["gpjc: error: interrupted"]
    assert (batch.returncode, Path("out/a.h5").exists(), Path("out/b.h5").exists()) == (130, True, False)

    Path("b.hold").unlink()
    batch = start(command)
    assert "1 of 2 scans are already finished" in batch.communicate(timeout=120)[0]
    assert (batch.returncode, len(pids("a")), len(pids("b"))) == (0, 1, 2)
    assert same(read_images("out/b.h5"), [image(2)])
