"""Siemens files and their sequences, from the bytes to the image."""

import base64
import gzip

import h5py
import numpy as np
import pytest

from benchmarks.harness import conversation, running_server
from fuzz.scanner_files import LAST, NOISE, SYNC, Shot, measurement, packet, service_packet, twix, write_seq
from gpjc_stream._batch.study import Study, find_scans
from gpjc_stream._batch.task import Task, reconstruct
from gpjc_stream._chain.config import load_chain
from gpjc_stream._cli.main import main
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.measurement import ACS, calibration_first
from gpjc_stream._files.pulseq.applying import sequence_for
from gpjc_stream._files.scans import open_scan, read_images, write_scan
from gpjc_stream._mrd.messages import flag_bits, ismrmrd
from gpjc_stream._scan.lines.header import read_header
from tests.files.subject import SIGMA, adjustment, error, lines, packets, recon, record, two_blocks, write

MATRIX, SMALL = (24, 24, 1), (16, 16, 1)
PLAIN = [Shot(line) for line in lines(16)]
WAVED = [Shot(line, waves=(1.5, 0)) for line in lines(24, 2)]
WAVE = {"oversampling": 4, "cycles": 6}


def read(path, **options):
    warnings = []
    with open_scan(path, warn=warnings.append, **options) as scan:
        return scan.header_xml, list(scan), warnings


@pytest.fixture(scope="module")
def wave(tmp_path_factory):
    """An unlabelled scan that calibrates last, and the error of its image."""
    scan, sequence = write(tmp_path_factory.mktemp("wave"), WAVED + two_blocks(), MATRIX, segments=2, **WAVE)
    return scan, sequence, error(recon(scan, "--sequence", sequence)[0], MATRIX)


def test_a_wave_scan_needs_nothing_but_its_sequence(wave):
    assert wave[2] < 0.025


def test_noise_and_calibration_come_first_unless_the_order_is_asked_for(wave):
    for as_acquired, kinds in ((False, [ACS] * 32 + [0] * 12), (True, [0] * 12 + [ACS] * 32)):
        _, readouts, warnings = read(wave[0], sequence=wave[1].parent, as_acquired=as_acquired)
        assert all(each.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT) for each in readouts[:8])
        assert ([each.head.flags & ACS for each in readouts[8:]], warnings) == (kinds, [])


@pytest.mark.parametrize(
    ("acquired", "wanted"),
    [("i0 i1 a1 n0", "n0 a1 i0 i1"), ("i0 a0 i1 i2 a2", "a0 i0 i1 a2 i2"), ("a0 a1 i0 i1", "a0 a1 i0 i1")],
)
def test_a_repetition_keeps_its_own_acs(acquired, wanted):
    words = acquired.split()
    heads = np.zeros(len(words), ismrmrd.hdf5.acquisition_header_dtype)
    heads["flags"] = [
        {"i": 0, "a": ACS, "n": flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)}[w[0]] for w in words
    ]
    heads["idx"]["repetition"] = [int(word[1]) for word in words]
    assert [words[row] for row in calibration_first(heads)] == wanted.split()


@pytest.mark.parametrize("where", ["apart", "before", "after", "unasked", "converted"])
def test_the_calibration_may_be_a_measurement_of_its_own(wave, tmp_path, where):
    sequence, imaging = record(tmp_path, "imaging", WAVED, MATRIX, **WAVE)
    own_sequence, calibration = record(
        tmp_path, "own", two_blocks(labelled=where == "unasked"), MATRIX, **WAVE
    )
    scan, other = tmp_path / "meas.dat", tmp_path / "own.dat"
    together = {
        "before": [calibration, imaging],
        "after": [imaging, calibration],
        "unasked": [calibration, imaging],
    }
    scan.write_bytes(twix(adjustment(), *together.get(where, [imaging])))
    other.write_bytes(twix(calibration))
    options = {"sequence": sequence} | ({} if where == "unasked" else {"calibration_sequence": own_sequence})
    header, whole, _ = read(wave[0], sequence=wave[1])
    if where == "converted":
        write_scan(other := tmp_path / "own.h5", header, whole)
        header, readouts, _ = read(scan, sequence=sequence)
        write_scan(scan := tmp_path / "meas.mrd", header, readouts)
        options = {}
    found, readouts, warnings = read(scan, calibration_scan=None if where in together else other, **options)
    assert (read_header(found).spaces[0], warnings) == (read_header(header).spaces[0], [])
    for ours, theirs in zip(readouts, whole, strict=True):
        assert (ours.head.flags, bytes(ours.head.idx)) == (theirs.head.flags, bytes(theirs.head.idx))
        assert np.abs(ours.data - theirs.data).max() < 10 * SIGMA


@pytest.mark.parametrize("first", [1, -1])
def test_bipolar_echoes_of_descending_lines_in_two_slices(tmp_path, first):
    shots = [Shot(-line, labels={"REV": 1}, slice_mm=mm) for line in lines(16) for mm in (5, -5)]
    scan, sequence = write(tmp_path, shots, SMALL, echoes=(first, -first), minor=4)
    images = recon(scan, "--sequence", sequence)
    assert sorted((each.head.contrast, each.head.slice) for each in images) == [
        (0, 0),
        (0, 1),
        (1, 0),
        (1, 1),
    ]
    for image in images:
        slice_mm = 10 * image.head.slice - 5
        assert image.head.position[:] == pytest.approx([0, 0, -slice_mm], abs=1e-3)
        assert error(image, SMALL, echo=image.head.contrast, slice_mm=slice_mm) < 0.02


def test_a_sagittal_volume_lies_along_the_sequences_axes(tmp_path):
    matrix = (12, 12, 10)
    shots = [Shot(-y, -z, labels={"LIN": y + 6, "PAR": z + 5}) for y in lines(12) for z in lines(10)]
    scan, sequence = write(tmp_path, shots, matrix, axes=(2, 1, 0), definitions={"OrientationMapping": "SAG"})
    (image,) = recon(scan, "--sequence", sequence)
    assert error(image, matrix) < 0.03
    directions = [image.head.read_dir[:], image.head.phase_dir[:], image.head.slice_dir[:]]
    assert directions == pytest.approx(np.diag([-1, 1, -1]), abs=1e-6)


@pytest.mark.parametrize("old", [False, True])
def test_a_vendors_scan_is_read_by_its_header_whatever_lies_between_its_readouts(tmp_path, old):
    data = np.random.default_rng(0).standard_normal((7, 2, 64)).view(complex).astype(np.complex64)
    rows = [packet(data[0, :, :10], NOISE, old=old), service_packet(SYNC, b"of an unknown kind", old)]
    rows += [
        packet(row, LAST * (n == 6), [2 * n], (8, 0), old=old, position=(1, 2, 3))
        for n, row in enumerate(data)
    ]
    values = {"sKSpace.lBaseResolution": 16, "sKSpace.lPhaseEncodingLines": 16, "alTE[0]": 4500}
    measured = measurement(
        rows, name="gre", values=values | {"sKSpace.dPhaseOversamplingForDialog": 0.25}, old=old
    )
    (tmp_path / "meas").write_bytes(measured if old else twix(measured, sized=False))
    header, readouts, warnings = read(tmp_path / "meas")
    (space,) = read_header(header).spaces
    assert (space.encoded.matrix, space.encoded.fov_mm, space.recon.matrix) == (
        (1, 16, 32),
        (3, 200, 400),
        (1, 13, 16),
    )
    assert (space.acceleration, warnings) == (2, [])
    assert all(text in header for text in ("<value>---<", "<TE>4.5<", "<patientPosition>HFS<"))
    assert np.array_equal([each.data for each in readouts[1:]], data)
    head = readouts[2].head
    assert (head.idx.kspace_encode_step_1, head.sample_time_us, head.position[:]) == (2, 10, [1, 2, 3])
    assert [*head.read_dir, *head.phase_dir] == pytest.approx([-1, 0, 0, 0, 1, 0], abs=1e-6)


def test_the_adjustments_noise_is_taken_in_the_scans_channels(tmp_path):
    rows = np.arange(3)[:, None] * np.ones(8)
    noise = [packet(rows[:2], NOISE, channels=[0, 1]), packet(rows, NOISE, channels=[5, 9, 7])]
    scan = [packet(rows[:2], LAST, [n], channels=[7, 5]) for n in range(4)]
    (tmp_path / "meas.dat").write_bytes(
        twix(measurement(noise, name="AdjCoilSens"), measurement(scan, name="gre"))
    )
    readouts = read(tmp_path / "meas.dat")[1]
    assert (len(readouts), readouts[0].data[:, 0].tolist()) == (5, [2, 0])


def test_noise_in_an_hdf5_group_of_its_own_is_used(wave, tmp_path):
    header, readouts, _ = read(wave[0], sequence=wave[1])
    write_scan(tmp_path / "noise.h5", header, readouts[:8])
    write_scan(tmp_path / "scan.h5", header, readouts[8:])
    with h5py.File(tmp_path / "scan.h5", "r+") as file, h5py.File(tmp_path / "noise.h5") as other:
        file.move("dataset", "dataset_2")
        other.copy("dataset", file, "dataset_1")
    for found, wanted in zip(read(tmp_path / "scan.h5")[1], readouts, strict=True):
        assert np.array_equal(found.data, wanted.data)


@pytest.mark.parametrize(
    ("shots", "options", "hashed", "reason"),
    [
        (PLAIN[::-1], {}, True, "not the sequence that made the scan: its hash is"),
        (PLAIN[1:], {}, False, "it has 15 readouts, and the scan has more"),
        (PLAIN * 2, {}, False, "it has 32 readouts, and the scan has 16"),
        (PLAIN, {"oversampling": 1}, False, "readout 1 has 16 samples, and the scan's 32"),
        (
            [Shot(y, labels={"LIN": 7 - y}) for y in lines(16)],
            {},
            False,
            "readout 1 has LIN 15, and the scan's 1",
        ),
    ],
)
def test_another_sequence_is_refused(tmp_path, shots, options, hashed, reason):
    text, played = write_seq([Shot(y, labels={"LIN": y + 9}) for y in lines(16)])
    (tmp_path / "meas.dat").write_bytes(twix(measurement(packets(played, SMALL), text.split()[-1] * hashed)))
    (tmp_path / "other.seq").write_text(write_seq(shots, **options)[0])
    with pytest.raises(GpjcError, match=reason):
        read(tmp_path / "meas.dat", sequence=tmp_path / "other.seq")


@pytest.mark.parametrize("end", [True, False])
def test_an_aborted_scan_is_read_with_a_warning(tmp_path, end):
    text, played = write_seq(PLAIN)
    (tmp_path / "meas.seq").write_text(text)
    (tmp_path / "meas.dat").write_bytes(
        twix(measurement(packets(played, SMALL)[:12], text.split()[-1], end=end))
    )
    for sequence in (tmp_path / "meas.seq", None):
        _, readouts, warnings = read(tmp_path / "meas.dat", sequence=sequence)
        assert (len(readouts), sum("aborted" in each for each in warnings)) == (12, 1)


_WHOLE = measurement([packet(np.ones((2, 64)), counters=[n]) for n in range(8)])
_NIFTI = bytes(344) + b"n+1\0"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("meas.dat", twix(_WHOLE)[:-3000], r"only [\d,]+ of its [\d,]+ bytes; wait until it has been copied"),
        ("meas.dat", twix(_WHOLE, sized=False)[:-3000], "cut short.*copy it from the scanner again"),
        ("meas.dat", twix(_WHOLE)[:-3000] + bytes(3000), "cut short"),
        ("meas.dat", twix(_WHOLE)[:100], "cut short"),
        ("meas.dat", twix(measurement([])), "aborted before the first"),
        ("k.cfl", bytes(64), "BART array.*gpjc wave"),
        ("k.h5", b"MATLAB 7.3 MAT-file", "MATLAB file"),
        ("P12345.7", b"\x00\x00\xe0\x41" * 99, "GE P-file.*ge_to_ismrmrd"),
        ("scan.lab", bytes(64), "Philips.*philips_to_ismrmrd"),
        ("IM1", bytes(128) + b"DICM", "DICOM file.*no raw data"),
        ("t1", _NIFTI, "NIfTI"),
        ("t1.nii.gz", gzip.compress(_NIFTI), "NIfTI"),
        ("wave.seq", write_seq(PLAIN)[0].encode(), "Pulseq sequence.*--sequence"),
    ],
    ids=range(13),
)
def test_a_cut_or_foreign_file_is_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(GpjcError, match=words):
        read(tmp_path / name)


def test_a_damaged_sequence_is_named(wave, tmp_path):
    (tmp_path / "cut.seq").write_text(wave[1].read_text().partition("[ADC]")[0])
    with pytest.raises(GpjcError, match=r"cut\.seq is damaged or cut short"):
        read(wave[0], sequence=tmp_path / "cut.seq")


def test_a_study_finds_its_scans_and_notices_a_changed_sequence(tmp_path):
    (folder := tmp_path / "study" / "anna").mkdir(parents=True)
    scan, sequence = write(folder, PLAIN, SMALL)
    chain, companions = load_chain("default"), {"sequence": folder.parent}

    def study():
        return Study([scan], folder, ".h5", chain, companions)

    (first := study()).claim(scan, False)
    first.save()
    assert (
        reconstruct(Task(scan, first.outputs[scan], chain, folder, False, companions), 10**11).failure is None
    )
    assert error(read_images(first.outputs[scan])[0], SMALL) < 0.02
    assert find_scans([folder.parent], None) == [scan]
    write(folder.parent, PLAIN[::-1], SMALL, "another")
    assert study().is_finished(scan)
    sequence.write_text(sequence.read_text().replace("FOV 0.2", "FOV 0.4"))
    assert not study().is_finished(scan)


def test_a_server_finds_the_sequence_by_hash_or_by_the_protocols_name(tmp_path):
    (folder := tmp_path / "sequences").mkdir()
    scan, sequence = write(folder, PLAIN[::2] + PLAIN[1::2], SMALL, segments=2)
    header, readouts, _ = read(scan)
    converted = (
        header.partition("<userParameters>")[0] + "</ismrmrdHeader>"
    )  # the stock converter keeps no hash
    named = converted.replace(">pulseq<", ">Meas<")
    with running_server(tmp_path, "--sequences", str(folder)) as server:
        assert error(recon(scan, "--port", server.port, command="replay")[0], SMALL) < 0.02
        assert error(server.ask(conversation(named, readouts)).images[0], SMALL) < 0.02
        assert "does not match" in server.ask(conversation(named, readouts[:-2])).error
        assert "none of the server's sequences" in server.ask(conversation(converted, [])).warnings[0]
    appended = base64.b64encode(scan.read_bytes()).decode()
    buffer = f"<userParameterBase64><value>{appended}</value></userParameterBase64>"
    assert sequence_for(f"<a><userParameters>{buffer}</userParameters></a>", folder, print).proven
    assert sequence_for(read(scan, sequence=sequence)[0], folder, print) is None


def test_readouts_that_the_scanner_adds_do_not_count_against_the_sequence(tmp_path):
    text, played = write_seq([Shot(0, labels={"NOISE": 1}), Shot(-8, labels={"NOISE": 0}), *PLAIN[1:]])
    rows, data = packets(played, SMALL), np.ones((6, 32))
    rows[:1] = [packet(data[:, :8], NOISE), packet(data, NOISE), packet(data[:, :4], 1 << 1)]
    (tmp_path / "meas.seq").write_text(text)
    (tmp_path / "meas.dat").write_bytes(twix(measurement(rows, text.split()[-1])))
    _, readouts, warnings = read(tmp_path / "meas.dat", sequence=tmp_path / "meas.seq")
    assert ([each.head.idx.kspace_encode_step_1 for each in readouts[3:]], warnings) == (list(range(16)), [])


@pytest.mark.parametrize(
    ("name", "sequenced", "n_echoes", "mirrored"),
    [
        ("ve11_bipolar", True, 3, ()),
        ("ve12_reflected", True, 1, (1,)),
        ("ve12_reflected", False, 1, (1,)),
        ("ve11_product_gre", False, 1, (1, 2)),
        ("xa61_16ch", False, 1, ()),
    ],
)
def test_real_files_give_the_images_of_a_plain_fft(shared, tmp_path, name, sequenced, n_echoes, mirrored):
    (scan := tmp_path / "meas.dat").symlink_to(shared / "data" / "siemens" / f"{name}.dat")
    images = recon(scan, *["--sequence", scan.resolve().with_suffix(".seq")] * sequenced)
    assert [image.head.contrast for image in images] == list(range(n_echoes))
    for echo, image in enumerate(images):
        k = np.stack([each.data for each in read(scan)[1][echo::n_echoes]], 1)[..., :: -1 if echo % 2 else 1]
        plain = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(k, (1, 2))), (1, 2))
        plain = np.linalg.norm(np.roll(np.flip(plain, mirrored), 1, mirrored) if mirrored else plain, axis=0)
        found = image.data[0, 0]
        plain = plain[:, (plain.shape[1] - found.shape[1]) // 2 :][:, : found.shape[1]]
        inside = plain > 0.3 * np.percentile(plain, 99)
        assert np.corrcoef(found[inside], plain[inside])[0, 1] > 0.98


@pytest.mark.parametrize("swing", [0, 1.5])
def test_a_segmented_gradient_echo_is_one_image_and_epi_is_refused(tmp_path, capsys, swing):
    matrix, options = (16, 30, 1), {"echoes": (1, -1, 1), "oversampling": 4}
    acs = [
        Shot(line, waves=(swing * n, 0), labels={"REF": 1, "SET": n})
        for n in (0, 1)
        for line in range(-15, -5)
    ]
    shots = [Shot(line, waves=(swing, 0), labels={"REF": 0, "SET": 0}) for line in range(-15, -5)]
    scan, sequence = write(tmp_path, acs * bool(swing) + shots, matrix, blip=10, **options)
    (image,) = recon(scan, "--sequence", sequence)
    assert error(image, matrix) < 0.02
    scan, sequence = write(tmp_path, [Shot(line) for line in range(-15, 15, 3)], matrix, blip=1, **options)
    assert main(["recon", str(scan), "--sequence", str(sequence), "-o", str(tmp_path / "epi.h5")]) == 1
    assert "echo-planar" in capsys.readouterr().err
