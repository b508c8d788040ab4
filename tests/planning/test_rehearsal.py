import re
from pathlib import Path

import numpy as np
import pytest

from fuzz.scanner_files import FOV_M, Shot, write_seq
from gpjc_stream._files.scans import read_images
from gpjc_stream._mrd.flags import NOISE
from gpjc_stream._simulation import Protocol
from gpjc_stream._simulation.played import PlayedScan
from gpjc_stream._simulation.scan import scaled_error
from tests.files.subject import lines


def error(images, name):
    truth = np.load(f"{name}.truth.npz")
    found = np.concatenate([np.abs(each.data[0]) for each in images])
    return scaled_error(found[truth["head"]], truth["image"][truth["head"]])


def gfactors(output):
    return [float(each) for each in re.findall(r"mean ([\d.]+)", output)]


def mean_gfactor(images):
    values = next(each for each in images if each.head.image_series_index == 4).data
    return values[values > 0].mean()


@pytest.mark.parametrize("options", [{"axes": (2, 1, 0)}, {"echoes": (1, -1), "pieces": 2}], ids=str)
def test_each_sample_is_the_plain_sum_at_its_designed_place(tmp_path, options):
    text, played = write_seq([Shot(y, z, (2, 1)) for y in lines(8) for z in lines(4)], **options)
    (tmp_path / "scan.seq").write_text(text)
    scan = PlayedScan(tmp_path / "scan.seq", Protocol(n_coils=2, snr=1e9), pytest.fail)
    readouts = [each for each in scan.readouts() if not each.head.flags & NOISE]

    axes = scan._axes
    for readout, designed in list(zip(readouts, played, strict=True))[::7]:
        kx, ky, kz = (designed.k * np.array(FOV_M)[:, None])[..., None, None, None]
        z, y, x = np.ix_(*axes)
        images = scan._coil_images(scan._view._replace(echo=designed.echo))
        wanted = np.einsum("czyx,tzyx->ct", images, np.exp(-2j * np.pi * (kx * x + ky * y + kz * z)))
        wanted /= np.prod([1 / (axis[1] - axis[0]) for axis in axes])
        assert np.linalg.norm(readout.data - wanted) < 1e-3 * np.linalg.norm(wanted)


def test_slices_and_echoes_and_the_coils_of_a_saved_calibration(gpjc):
    plan = "sequence -o scan.seq --overwrite --matrix 48x48 --fov-mm 220x220x4 --acceleration 4 --tr-ms 200"
    gpjc(f"{plan} --slices 3 --slice-gap-mm 20 --echoes 2")
    gpjc("simulate --sequence scan.seq -o scan.h5 --coils 7 --snr 400 --seed 3")
    assert not gpjc("recon scan.h5 -o images.h5 --set gfactor=true --set save_calibration=own")[1]
    images = read_images("images.h5")
    first = [each for each in images if each.head.image_series_index != 4 and not each.head.contrast]

    assert error(first, "scan") < 0.03
    assert [each.head.position[2] for each in first] == pytest.approx([-24, 0, 24], abs=0.01)
    output, warnings = gpjc("check scan.seq --calibration own")
    own = gfactors(output)
    assert own[0] == pytest.approx(mean_gfactor([each for each in images if each.head.slice == 1]), 0.03)
    assert ("3 slices, 2 contrasts" in output, "coils: 7" in output, warnings) == (True, True, "")
    gpjc(f"{plan} --amplitude-mt-m 0.5 --cycles 4")
    weaker, without = gfactors(gpjc("check scan.seq --calibration own")[0])
    assert own[0] < weaker < without == pytest.approx(own[1], 0.03)


def blocks(swing):
    return [Shot(y, waves=(swing * n, 0), labels={"REF": 1, "SET": n}) for n in (0, 1) for y in lines(24)]


def imaging(swing):
    return [Shot(y, waves=(swing, 0), labels={"REF": 0, "SET": 0}) for y in lines(96, 2)]


@pytest.mark.parametrize(
    ("shots", "oversampling", "status", "words"),
    [
        (blocks(2) + imaging(2), 4, 0, r"\A\Z"),
        (imaging(2) + blocks(2), 4, 0, "100% of the lines would wait.*; begin with"),
        (blocks(2.7) + imaging(2.7), 2, 0, r"of the receiver's band.*; take 1\.\d+ times"),
        (imaging(2), 4, 1, "no (standard )?ACS.*; begin with"),
        ([Shot(y * abs(y) ** 0.3) for y in lines(16)], 2, 1, "not Cartesian"),
    ],
    ids=["healthy", "late", "narrow band", "no ACS", "uneven"],
)
def test_the_verdict_on_other_peoples_sequences(gpjc, shots, oversampling, status, words):
    Path("scan.seq").write_text(write_seq(shots, 32, oversampling, cycles=4)[0])

    assert re.search(words, gpjc("check scan.seq --coils 8", status)[1])


def test_peaks_and_the_wave_are_those_that_were_written(gpjc):
    plan = (
        "--matrix 96x16x8 --fov-mm 200x200x200 --acceleration 2 --cycles 12 --amplitude-mt-m 4x2 --tr-ms 99"
    )
    gpjc(f"sequence -o scan.seq {plan} --max-grad-mt-m 10 --max-slew-t-m-s 70")
    output, warnings = gpjc("check scan.seq --coils 6")

    peaks = np.array(re.findall(r"[\d.]+", re.search("peaks: (.*)", output)[1]), float).reshape(2, 3)
    assert (peaks.max(1) / (10, 70) > 0.8).all()
    assert (peaks.max(1) <= (10, 70)).all()
    assert peaks[1, 1] == pytest.approx(2 * np.pi * 2400 * 4e-3, 0.03)
    assert re.search(r"0.0, 4.0, 2.0 mT/m .* swinging 0.0, 4.5, 2.3 lines, in 12 cycles\n", output)
    assert not warnings


def test_the_outer_lines_that_are_not_played_raise_no_doubt(gpjc):
    gpjc("sequence -o scan.seq --matrix 16x96x8 --fov-mm 200x200x200 --acceleration 2 --echoes 2 --tr-ms 99")

    assert not gpjc("check scan.seq --coils 6")[1]


def test_a_sequence_excludes_the_options_that_it_decides(gpjc):
    assert "takes only" in gpjc("simulate --sequence scan.seq -o scan.h5 --field local", 1)[1]
