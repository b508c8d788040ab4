import json
import shutil
import subprocess

import nibabel
import numpy as np
import pytest

from gpjc_stream._cli.main import main
from gpjc_stream._files.export import export_images
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._simulation import Protocol, simulate
from tests.export.test_formats import CENTRE, OBLIQUE, every_series, flat, make_image

VALIDATOR = shutil.which("bids-validator-deno")


def header(timing="<TR>20</TR><TE>4</TE><TE>9.5</TE>", more=""):
    return f"<ismrmrdHeader><sequenceParameters>{timing}</sequenceParameters>{more}</ismrmrdHeader>"


def series(n_echoes=1, stamps=(0,), heights=(0, 4)):
    """Magnitude and phase, of the value ``echo + repetition / 10``."""
    return [
        make_image(
            flat(echo + repetition / 10),
            CENTRE + height * OBLIQUE[2],
            contrast=echo,
            repetition=repetition,
            acquisition_time_stamp=stamp + 3 * echo,
            image_type=kind,
            image_series_index=kind,
        )
        for repetition, stamp in enumerate(stamps)
        for echo in range(n_echoes)
        for height in heights
        for kind in (ismrmrd.IMTYPE_MAGNITUDE, ismrmrd.IMTYPE_PHASE)
    ]


def sidecar(path):
    return json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_bytes())


LAYOUTS = {
    "anat/sub-01_MEGRE.nii.gz": (series(2), 4, "sub-01_echo-2_part-phase_MEGRE"),
    "anat/sub-01_acq-one_MEGRE.nii": (series(), 2, "sub-01_acq-one_echo-1_part-phase_MEGRE"),
    "anat/sub-01_rec-a_acq-b_T1w.nii": (series(), 2, "sub-01_acq-b_rec-a_part-phase_T1w"),
    "anat/sub-01_T2w.nii": (series(1, (0, 9)), 4, "sub-01_run-2_part-phase_T2w"),
    "anat/sub-01_PDw.nii": (series(heights=(0, 5, 20)), 6, "sub-01_part-phase_chunk-3_PDw"),
    "anat/sub-01_T2starw.nii": (every_series()[2:3], 2, "sub-01_part-imag_T2starw"),
    "func/sub-01_task-a_bold.nii.gz": (series(2, (0, 800, 1600)), 4, "sub-01_task-a_echo-2_part-phase_bold"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_echo_and_part_has_its_name(tmp_path, name):
    images, n_files, last = LAYOUTS[name]
    paths = export_images(tmp_path / name[5:], images, header(), bids=True)
    assert (len(paths), paths[-1].name.partition(".")[0]) == (n_files, last)
    assert len(list(tmp_path.iterdir())) == 2 * n_files


@pytest.mark.skipif(not VALIDATOR, reason="bids-validator-deno is not installed")
def test_the_validator_accepts_every_layout(tmp_path):
    (tmp_path / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    for name, (images, *_) in LAYOUTS.items():
        (path := tmp_path / "sub-01" / name).parent.mkdir(parents=True, exist_ok=True)
        export_images(path, images, header(), bids=True)
    run = subprocess.run([VALIDATOR, "--ignoreWarnings", tmp_path], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(
    "stamps",
    [(7, 1159, 2311), (0, 9000, 10152, 11304), (34_559_000, 152, 1304)],
    ids=["even", "pause", "midnight"],
)
def test_a_time_series_has_its_time_between_frames(tmp_path, stamps):
    plain = export_images(tmp_path / "a.nii", series(1, stamps), header())[1]
    named = export_images(tmp_path / "sub-1_task-a_bold.nii", series(2, stamps), header(), bids=True)[3]
    for path, echo in ((plain, 0), (named, 1)):
        image, keys = nibabel.load(path), sidecar(path)
        assert (image.header["pixdim"][4], image.header.get_xyzt_units()) == (np.float32(2.88), ("mm", "sec"))
        np.testing.assert_allclose(image.dataobj[0, 0, 0], echo + np.arange(len(stamps)) / 10, rtol=1e-6)
        assert (keys["RepetitionTime"], keys["RepetitionTimeExcitation"]) == (2.88, 0.02)
        assert (keys["EchoTime"], keys["Units"]) == ((0.004, 0.0095)[echo], "rad")


@pytest.mark.parametrize("images", [series(2, (0, 800)), series(1, (0, 0))], ids=["echoes", "no stamps"])
def test_a_fourth_axis_that_is_not_known_as_time_has_no_unit(tmp_path, images):
    path = export_images(tmp_path / "a.nii", images, header())[0]
    assert nibabel.load(path).header.get_xyzt_units() == ("mm", "unknown")
    assert "Units" not in sidecar(path)


@pytest.mark.parametrize(
    ("tr", "parameter", "wanted"),
    [
        (2500, "PulseqApplied", [2.5, 0.0077, 2.5]),
        (2500, "Other", [2.5, None, 2.5]),
        (7, "Other", [0.007, 0.007, None]),
    ],
)
def test_with_inversions_each_repetition_time_has_its_key(tmp_path, tr, parameter, wanted):
    entry = f"<userParameterString><name>{parameter}</name><value>a</value></userParameterString>"
    timing = f"<TR>{tr}</TR><TI>1100</TI><echo_spacing>7.7</echo_spacing>"
    text = header(timing, f"<userParameters>{entry}</userParameters>")
    keys = sidecar(export_images(tmp_path / "a.nii", series(), text)[0])
    assert [keys.get(f"RepetitionTime{end}") for end in ("", "Excitation", "Preparation")] == wanted
    assert keys["InversionTime"] == 1.1


def test_what_the_validator_would_miss_is_told(tmp_path, caplog):
    export_images(tmp_path / "sub-1_MEGRE.nii", every_series(), header(""), bids=True)
    export_images(tmp_path / "sub-1_task-a_bold.nii", series(), header(), bids=True)
    assert all(word in caplog.text for word in (".bidsignore", "EchoTime", "time between frames"))


def test_the_command_writes_both_parts_and_replaces_nothing_unasked(tmp_path, capsys):
    simulate(Protocol(matrix=(1, 24, 24), field="none", n_echoes=2)).save(tmp_path / "scan.h5", False)
    command = ["recon", str(tmp_path / "scan.h5"), "--bids", "-o", str(tmp_path / "sub-01_MEGRE.nii.gz")]
    assert main(command) == 0
    names = [f"sub-01_echo-{n}_part-{part}_MEGRE.nii.gz" for n in (1, 2) for part in ("mag", "phase")]
    assert sorted(path.name for path in tmp_path.glob("*.gz")) == names
    capsys.readouterr()
    assert main(command) == 1
    output = capsys.readouterr()
    assert (output.out, "already exists" in output.err) == ("", True)
    assert main([*command, "--overwrite"]) == 0


@pytest.mark.parametrize("name", ["a.nii", "sub-01_T1w.h5", "sub-01_echo-1_MEGRE.nii", "sub-01_bold.nii"])
def test_a_name_that_bids_does_not_allow_is_refused_first(tmp_path, capsys, name):
    assert main(["recon", "absent.h5", "--bids", "-o", str(tmp_path / name)]) == 1
    assert "sub-01_task-rest_bold" in capsys.readouterr().err
