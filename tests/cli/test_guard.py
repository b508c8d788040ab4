"""No command destroys a user's file."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpjc_stream import GpjcError
from gpjc_stream._files import atomic
from gpjc_stream._files.atomic import FileKind, atomic_output, claim_output, is_free, one_run
from gpjc_stream._files.scans import write_scan
from tests.scan.harness import scan_of


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def real(gpjc):
    scan = scan_of(matrix=(1, 24, 24), n_coils=4, oversampling=2, period=8, strength=2, acs=(1, 12))
    write_scan("real.h5", scan.header_xml(), scan.readouts())
    Path("notes.txt").write_text("mine")
    return gpjc


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("source", ["scan.h5", "toy.xml"])
@pytest.mark.parametrize(
    "command", ["recon -o a.h5", "recon -o ./sub/../a.h5", "report -o a.html", "compare -o a.csv"]
)
def test_no_input_is_overwritten_under_another_name(gpjc, command, source, link):
    Path("sub").mkdir()
    link(source, Path(command.split()[-1]).name)
    before = contents()
    status, _, (error,) = gpjc(f"{command} scan.h5 -c toy.xml --overwrite")
    assert (status, f"is the input {source}" in error, contents()) == (1, True, before)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("recon real.h5 -o a.h5 --overwrite --set save_calibration=real.h5", "is the input"),
        ("recon real.h5 -o a.h5 --overwrite --set save_calibration=notes.txt", "not a saved calibration"),
        ("recon real.h5 -o a.h5 --set save_calibration=./a.h5", "named twice"),
        ("compare real.h5 --set save_calibration=scan.h5", "not a saved calibration"),
        ("report real.h5 -o a.html --set save_calibration=real.h5", "is the input"),
        ("batch real.h5 scan.h5 -o out --set save_calibration=a", "to one file"),
    ],
)
def test_a_property_replaces_no_file_of_another_kind(real, command, reason):
    before = contents()
    status, _, errors = real(command)
    assert (status, reason in errors[-1]) == (1, True), errors
    assert before.items() <= contents().items()


def test_a_loaded_calibration_is_an_input(real):
    assert real("recon real.h5 -o a.h5 --set save_calibration=cal.h5")[0] == 0
    before = contents()
    for outputs in ("-o cal.h5", "-o a.h5 --set save_calibration=cal.h5"):
        status, _, (error,) = real(f"recon real.h5 --overwrite --set load_calibration=cal.h5 {outputs}")
        assert (status, "is the input cal.h5" in error, contents()) == (1, True, before)


def test_a_further_series_takes_the_name_of_no_input_and_no_other_output(real):
    os.link("real.h5", "a_phase.png")
    scan = Path("real.h5").read_bytes()
    assert real("recon a_phase.png -o a.png -o a_phase2.png --set output=magnitude,phase --overwrite")[0] == 0
    assert Path("a_phase.png").read_bytes() == scan
    assert len(list(Path().glob("*.png"))) == 9


def test_a_run_writes_a_file_once_unless_it_is_of_a_kind(tmp_path):
    text = FileKind("a text", lambda path: path.read_text().isalpha())
    with one_run():
        claim_output(tmp_path / "b")
        for overwrite in (False, text):
            with atomic_output(tmp_path / "a", overwrite) as draft:
                draft.write_text("new")
        with pytest.raises(GpjcError, match="named twice"), atomic_output(tmp_path / "a", True):
            pass
        assert [is_free(tmp_path / name, True) for name in "abc"] == [False, False, True]
    assert is_free(tmp_path / "a", True)


@pytest.mark.parametrize("has_exchange", [True, False])
def test_a_folder_replaces_a_file(tmp_path, monkeypatch, has_exchange):
    if not has_exchange:
        monkeypatch.setattr(atomic, "ctypes", None)
    (path := tmp_path / "a.dcm").write_text("old")
    with atomic_output(path, True) as draft:
        draft.mkdir()
        (draft / "1").write_text("new")
    assert (list(tmp_path.iterdir()), (path / "1").read_text()) == ([path], "new")


def test_a_crash_in_the_midst_of_writing_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a").write_text("old")
    code = "with a.atomic_output(a.Path(sys.argv[1]), True) as draft: draft.write_text('half'); os._exit(9)"
    command = [sys.executable, "-c", f"import os, sys, {atomic.__name__} as a\n{code}", path]
    assert (subprocess.run(command).returncode, path.read_text()) == (9, "old")


def test_files_in_the_working_folder_hide_no_module(tmp_path):
    for name in ("gadgets", "config_xml", "numpy", "argparse"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('hidden')")
    done = subprocess.run(
        [sys.executable, "-m", "gpjc_stream", "properties"], cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stderr, b"lambda_tv" in done.stdout) == (0, b"", True)
