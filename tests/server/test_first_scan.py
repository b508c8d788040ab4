"""The tutorial's commands, with the tests' common server in place of its own."""

import re
from pathlib import Path

import pytest

from gpjc_stream._cli.main import build_parser, main
from gpjc_stream._files.scans import read_images
from tests.planning.test_rehearsal import error, gfactors, mean_gfactor

TUTORIAL = Path(__file__).parents[2] / "docs" / "first-scan.md"


def test_the_tutorial(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```sh\n(.*?)^```", TUTORIAL.read_text(), re.M | re.S)
    *planning, serve, replay = (line.split()[1:] for line in "".join(blocks).splitlines())
    assert build_parser().parse_args(serve[:-1]).serves
    for command in (*planning, [*replay, "--port", str(server.port), "--set", "gfactor=true"]):
        assert main(command) == 0
    (output, warnings), images = capsys.readouterr(), read_images("images.h5")

    assert not warnings
    assert error(images[:1], "rehearsal") < 0.03
    with_wave, without = gfactors(output)
    assert with_wave == pytest.approx(mean_gfactor(images), 0.03)
    assert without > 1.2 * with_wave
    assert Path("plan.html").read_text().count("<img") == 3
