import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gpjc_stream._cli import commands
from gpjc_stream._files.scans import read_images
from tests.chain import toys
from tests.mrd.samples import readout


def test_recon_applies_settings_and_writes_every_output(gpjc):
    status, output, errors = gpjc("recon scan.h5 -c toy.xml --set gain@Scale=2 -o out.h5 -o out.png")
    assert (status, errors) == (0, [])
    assert "wrote 3 images to out.h5" in output
    for seed, image in enumerate(read_images("out.h5")):
        np.testing.assert_allclose(image.data[0, 0], 2 * np.abs(readout(seed).data), 1e-6)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("", "required: COMMAND"),
        ("recno", "invalid choice"),
        ("recon scan.h5", "required: -o"),
        ("recon scan.h5 -o out.h5 --set gain", "expected NAME=VALUE"),
        ("recon scan.h5 -o out.h5 -c nothing", "unknown chain 'nothing'; there are default.xml"),
        ("recon scan.h5 -o out.h5 -c no/thing.xml", "there is no file no/thing.xml"),
        ("recon scan.h5 -o out.h5 -c toy.xml --set gian=1", "unknown property 'gian'"),
        ("recon scan.h5 -o out.h5 -c toy.xml --set fail_at=0", "readout 0 is bad"),
        ("recon absent.h5 -o out.h5 -c toy.xml", "cannot read absent.h5: No such file"),
        ("recon toy.xml -o out.h5 -c toy.xml", "neither an HDF5 file nor an MRD stream"),
        ("recon scan.h5 -o out.jpg -c toy.xml", "cannot tell the format of out.jpg"),
        ("recon scan.h5 -o no/out.h5 -c toy.xml", "there is no folder no"),
        ("recon scan.h5 -o out.h5 -o ./out.h5 -c toy.xml", "named twice"),
        ("recon scan.h5 -o scan.h5 --overwrite -c toy.xml", "is the input scan.h5"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(gpjc, command, reason):
    status, _, (line,) = gpjc(command)
    assert status != 0
    assert line.startswith("gpjc: error: ")
    assert reason in line
    assert sorted(path.name for path in Path().iterdir()) == ["scan.h5", "toy.xml"]


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (MemoryError(), (1, "out of memory")),
        (KeyboardInterrupt(), (130, "interrupted")),
        (ValueError("two\nlines"), (1, "internal error (ValueError): two lines")),
    ],
)
def test_any_exception_is_one_line(gpjc, monkeypatch, error, expected):
    def fail(*_):
        raise error

    monkeypatch.setattr(toys.Scale, "run", fail)
    assert gpjc("recon scan.h5 -o out.h5 -c toy.xml")[::2] == (expected[0], [f"gpjc: error: {expected[1]}"])


def test_no_image_is_a_failure(gpjc):
    Path("toy.xml").write_text(toys.version_2(toys.gadget("Scale")))
    status, _, (line,) = gpjc("recon scan.h5 -o out.h5 -c toy.xml")
    assert (status, "gave no image" in line, Path("out.h5").exists()) == (1, True, False)


def test_an_existing_output_is_replaced_only_when_asked(gpjc):
    Path("out.h5").write_text("precious")
    status, _, (line,) = gpjc("recon scan.h5 -o out.h5 -c toy.xml --set fail_at=0")
    assert (status, "--overwrite" in line, Path("out.h5").read_text()) == (1, True, "precious")
    assert gpjc("recon scan.h5 -o out.h5 -c toy.xml --overwrite")[0] == 0
    assert len(read_images("out.h5")) == 3


def test_images_before_a_failure_are_kept_under_another_name(gpjc):
    for name in ("out.incomplete.h5", "out.incomplete2.h5"):
        status, _, errors = gpjc("recon scan.h5 -o out.nii.gz -c toy.xml --set fail_at=2")
        assert (status, errors) == (1, [f"gpjc: error: readout 2 is bad; kept 2 images in {name}"])
        assert len(read_images(name)) == 2
    assert not Path("out.nii.gz").exists()


def test_progress_is_drawn_on_a_terminal(gpjc, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, _, errors = gpjc("recon scan.h5 -o out.h5 -c toy.xml")
    assert status == 0
    assert any(line.startswith("reading:") for line in errors)


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(commands.__path__)])
def test_every_command_has_help(gpjc, capsys, name):
    with pytest.raises(SystemExit, match="0"):
        gpjc(f"{name} --help")
    assert capsys.readouterr().out.startswith(f"usage: gpjc {name}")


def test_the_version_comes_without_heavy_imports():
    command = [sys.executable, "-X", "importtime", "-m", "gpjc_stream", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert re.fullmatch(r"gpjc \d\S+\n", done.stdout)
    assert not re.findall(r"\| +(numba|scipy|h5py|matplotlib|distributed)$", done.stderr, re.MULTILINE)


def test_deferred_modules_load_at_their_first_use():
    code = """
import sys
from gpjc_stream._host.imports import defer_unused_imports
defer_unused_imports()
import numpy
assert "numpy.testing._private" not in sys.modules
from numpy.testing import assert_equal
assert assert_equal is numpy.testing.assert_equal
import io, ismrmrd, scipy.fft
assert not {"scipy.special._ufuncs", "xsdata"} & set(sys.modules)
assert numpy.isfinite(scipy.fft.fht(numpy.ones(8), 0.1, 0.5)).all()
conditions = ismrmrd.xsd.experimentalConditionsType(H1resonanceFrequency_Hz=123)
header = ismrmrd.xsd.ismrmrdHeader(experimentalConditions=conditions)
if hasattr(ismrmrd, "ProtocolSerializer"):
    ismrmrd.ProtocolSerializer(stream := io.BytesIO()).serialize(header)
    assert b">123<" in stream.getvalue()
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
