"""Features of Pulseq and twix files that move, spoil or mislabel an image if they are passed over."""

import hashlib
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness import conversation, running_server
from fuzz.scanner_files import LAST, Shot, measurement, packet, twix, write_seq
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.export.stacks import image_affine
from gpjc_stream._files.pulseq.plan import make_plan
from gpjc_stream._files.pulseq.seq_file import parse_seq
from gpjc_stream._files.scans import write_scan
from gpjc_stream._mrd.flags import ACS, SERVICE
from gpjc_stream._scan.lines.header import read_header
from tests.files.subject import error, lines, packets, recon, two_blocks, write
from tests.files.test_siemens import MATRIX, PLAIN, SMALL, WAVE, WAVED, read

PRISMA = '<ParamString."ManufacturersModelName">  { "Prisma"  }'
READ, PHASE, SLICE = np.diag([-1, 1, 1])
VOLUME = [Shot(y, z) for y in lines(8) for z in lines(6)]


def signed(text):
    body = text.partition("\n[SIGNATURE]")[0]
    return f"{body}\n[SIGNATURE]\nType md5\nHash {hashlib.md5(body.encode()).hexdigest()}\n"


def scan_of(folder, text, rows, **header):
    (folder / "meas.seq").write_text(text)
    (folder / "meas.dat").write_bytes(twix(measurement(rows, text.split()[-1], config=PRISMA, **header)))
    return folder / "meas.dat", folder / "meas.seq"


def blank(played, **head):
    return [packet(np.ones((2, each.k.shape[1])), **head) for each in played]


def spoiled(shots):
    return [replace(shot, phase=1.021 * n * (n + 1) % (2 * np.pi)) for n, shot in enumerate(shots)]


@pytest.mark.parametrize("options", [{"minor": 4}, {"spin_echo": True}, {"echoes": (-1, 1)}], ids=str)
@pytest.mark.parametrize("shift_mm", [(0, 0, 0), (31, -67, 12), (-120, 5, -130)])
def test_the_receiver_moves_an_encoded_axis_and_the_pulse_only_chooses_among_its_aliases(options, shift_mm):
    centre = [Shot(y, 0) for y in (-1, 1)]
    shots = [Shot(y, z) for y in lines(16, 2) for z in lines(6)] + centre
    shots = spoiled(replace(shot, slice_mm=shift_mm[2] + 20) for shot in shots)
    plan = make_plan(parse_seq(write_seq(shots, shift_m=np.divide(shift_mm, 1e3), **options)[0]))
    assert np.abs(plan.shift_mm - shift_mm).max() < 0.05
    assert plan.doubts == []


def test_a_wave_scan_that_its_sequence_moves_lies_where_the_subject_does(tmp_path):
    shift_m = np.array([0.03, -0.025, 0])
    text, played = write_seq(spoiled(two_blocks() + WAVED), 24, shift_m=shift_m, **WAVE)
    scan, sequence = scan_of(tmp_path, text, packets(played, MATRIX, 2, -shift_m, position=(1, 2, 3)))
    (image,) = recon(scan, "--sequence", sequence)
    assert image.head.position[:] == pytest.approx([1, 2, 3] - 30 * READ + 25 * PHASE, abs=0.3)
    assert (error(image, MATRIX) < 0.025, "ImageComments" in image.meta) == (True, False)


def test_the_phase_shape_is_taken_out_of_the_samples(tmp_path):
    shift_m = np.array([0.01, 0.04, 0])
    text, played = write_seq(WAVED, 24, shift_m=shift_m, **WAVE)
    rows = [packet(np.exp(1j * (2 * np.pi * shift_m @ each.k - each.receiver))[None]) for each in played]
    scan, sequence = scan_of(tmp_path, text, rows)
    assert np.abs([each.data - 1 for each in read(scan, sequence=sequence)[1]]).max() < 1e-4


def test_a_cpmg_train_moves_nothing(shared):
    plan = make_plan(parse_seq((shared / "data" / "pulseq" / "small" / "fast_spin_echo.seq").read_text()))
    assert (plan.shift_mm.any(), plan.doubts) == (False, [])


def test_a_receiver_that_does_not_follow_the_rf_spoiling_is_warned_of():
    text = write_seq(spoiled(PLAIN))[0]
    text = re.sub(r"(?m)^(\d+ 32 10000 100 0 0 \S+) \S+ 0$", r"\1 0 0", text)
    assert "receiver phase" in make_plan(parse_seq(text)).doubts[0]


@pytest.mark.parametrize(
    ("at_pulse", "at_adc", "position"), [(1, 1, [0, 0, 0]), (1, 0, [1, 2, 0]), (0, 0, [1, 2, 3])]
)
def test_nopos_leaves_the_image_at_the_isocentre(tmp_path, at_pulse, at_adc, position):
    text, played = write_seq([replace(shot, labels={"NOPOS": at_pulse}) for shot in PLAIN])
    if at_pulse != at_adc:
        text = re.sub(r"(?m)^(\d+ 52 .* 1) 0$", r"\1 2", text).replace(
            "[EXTENSIONS]", "[EXTENSIONS]\n2 1 2 0"
        )
        text = signed(text.replace("LABELSET 1", "LABELSET 1\n2 0 NOPOS"))
    scan, sequence = scan_of(tmp_path, text, blank(played, position=(1, 2, 3)))
    assert read(scan, sequence=sequence)[1][5].head.position[:] == pytest.approx(position, abs=1e-5)


def test_norot_is_warned_of():
    plan = make_plan(parse_seq(write_seq([replace(shot, labels={"NOROT": 1}) for shot in PLAIN])[0]))
    assert "NOROT" in plan.doubts[0]


@pytest.mark.parametrize(
    ("shots", "stated", "words"),
    [
        (PLAIN, (250, 200, 3), "200x160 mm, and the protocol has 250x200 mm"),
        (VOLUME, (200, 160, 120), "200x160x100 mm, and the protocol has 200x160x120 mm"),
        (VOLUME, (160, 200, 100), None),
        (VOLUME, (256, 256, 3), None),
    ],
)
def test_a_field_of_view_that_the_console_may_have_scaled(tmp_path, shots, stated, words):
    names = (f"sSliceArray.asSlice[0].d{name}" for name in ("ReadoutFOV", "PhaseFOV", "Thickness"))
    text, played = write_seq(shots)
    scan, sequence = scan_of(tmp_path, text, blank(played), values=dict(zip(names, stated, strict=True)))
    assert [words in each for each in read(scan, sequence=sequence)[2]] == [True] * bool(words)


def test_offline_lines_are_left_out_unless_they_calibrate_or_are_the_image():
    def flags(*parts):
        shots = [replace(shot, labels={"OFF": off, "REF": ref}) for part, off, ref in parts for shot in part]
        return (make_plan(parse_seq(write_seq(shots)[0])).flags & (SERVICE | ACS)).tolist()

    found = flags((PLAIN[6:10], 1, 1), (PLAIN[8:9] * 20, 1, 0), (PLAIN, 0, 0))
    assert (found[:4], all(each & SERVICE for each in found[4:24]), found[24:]) == ([ACS] * 4, True, [0] * 16)
    assert flags((PLAIN, 1, 0)) == [0] * 16


def test_only_an_unknown_required_extension_is_refused():
    parse_seq(write_seq(PLAIN, definitions={"RequiredExtensions": "LABELSET RF_SHIMS"})[0])
    with pytest.raises(GpjcError, match="requires the extension WARP"):
        parse_seq(write_seq(PLAIN, definitions={"RequiredExtensions": "DELAYS WARP"})[0])


@pytest.mark.parametrize(("block", "known"), [("2 60", set()), ("4 100", {"TE"})])
def test_times_that_the_console_sets_are_not_claimed(block, known):
    text = re.sub(rf"(?m)^({block} .*) 0$", r"\1 1", write_seq(PLAIN[8:] + PLAIN[:8])[0])
    text = text.replace("[SHAPES]", "[EXTENSIONS]\n1 2 1 0\nextension DELAYS 2\n1 0 0 1 T\n[SHAPES]")
    assert set(make_plan(parse_seq(text)).timing) == known | {"flipAngle_deg"}


def test_an_unmarked_weak_refocusing_pulse_is_named(tmp_path):
    text, played = write_seq(PLAIN, minor=4, spin_echo=True)
    text = re.sub(r"(?m)^(2 )2500.0", r"\g<1>1000", text)
    text = re.sub(r"(?m)^(\d+ 60) 0 \d+ (\d+ \d+ 0 0\n\d+ 52 )", r"\1 0 0 \2", text)  # no second prephaser
    scan, sequence = scan_of(tmp_path, signed(text), blank(played))
    with pytest.raises(GpjcError, match=r"unmarked pulses under 91 degrees.*use='refocusing'"):
        read(scan, sequence=sequence)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_sequence_in_any_encoding_is_found_intact_beside_an_edited_copy(tmp_path, encoding, end):
    text, played = write_seq(PLAIN, definitions={"Name": "Müller"})
    text = signed(text.removeprefix("# Pulseq sequence file\n"))
    scan, sequence = scan_of(tmp_path, text, blank(played))
    sequence.write_bytes(text.replace("\n", end).encode(encoding))
    (copy := tmp_path / "meas - Copy.seq").write_text(text.replace("Müller", "Miller"))
    header, _, warnings = read(scan, sequence=tmp_path)
    assert (read_header(header).parameters["pulseqapplied"], warnings) == ("meas.seq", [])
    assert ["edited" in each for each in read(scan, sequence=copy)[2]] == [True]


def test_memory_follows_what_is_played():
    unused = "".join(f"{1000 + n} {n} 0 0 {900 + n % 60} 0 0\n" for n in range(300))
    shapes = "".join(f"shape_id {900 + n}\nnum_samples 1000000\n0\n0\n999998\n" for n in range(60))
    text = write_seq(PLAIN)[0].replace("[GRADIENTS]\n", "[GRADIENTS]\n" + unused)
    tracemalloc.start()
    plan = make_plan(parse_seq(text.replace("[SHAPES]\n", "[SHAPES]\n" + shapes)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (plan.spaces[0].recon, peak < 4e6) == (SMALL, True)


@pytest.mark.parametrize(("old", "table"), [(False, -1630015), (True, 13800)])
def test_a_twix_files_corrections_table_and_lines_that_are_not_for_the_image(tmp_path, old, table):
    factors = (
        '<ParamDouble."dRawDataCorrectionFactorIm"> { } } { } } {\n{ { "A" } { 8.5 } { 2.0 } { -0.25 } }'
    )
    factors += '{{ "B" }{ 9 }{ 3.0 }{ }} } { { { "BC" } { 1 } { 7 } { } } }'
    rows = [packet(np.ones((2, 8)), mask, old=old, table=table) for mask in (0, 1 << 10, 1 << 60, LAST)]
    for config, wanted, n_warnings in ((factors, [2 - 0.25j, 3], 0), ("", [1, 1], 1)):
        measured = measurement(rows, name="gre", old=old, config=config)
        (tmp_path / "meas.dat").write_bytes(measured if old else twix(measured))
        _, readouts, warnings = read(tmp_path / "meas.dat")
        assert ([e.data[:, 0].tolist() for e in readouts[:2]], len(warnings)) == (
            [[1, 1], wanted],
            n_warnings,
        )
    assert [bool(each.head.flags & SERVICE) for each in readouts] == [False, False, True, False]
    assert readouts[0].head.patient_table_position[:] == [0, 0, table]


def test_coils_are_named_in_the_order_of_their_channels(shared):
    labels = read_header(read(shared / "data" / "siemens" / "xa61_16ch.dat")[0]).coil_labels
    assert [label[-3:] for label in labels[:6]] == ["H12", "H11", "H14", "H13", "H32", "H31"]


@pytest.mark.parametrize(
    ("name", "place"), [("slab", (0, 0, 20)), ("adcshift", (40, 20, 0)), ("phasemod", (40, 20, 0))]
)
def test_a_blob_lies_where_it_was_put(shared, tmp_path, name, place):
    (scan := tmp_path / "meas.dat").symlink_to(shared / "data" / "blobs" / f"{name}.dat")
    (image,) = recon(scan, "--sequence", scan.resolve().with_suffix(".seq"))
    peak = np.unravel_index(image.data.argmax(), image.data.shape)[:0:-1]
    assert (image_affine(image) @ [*peak, 1])[:3] == pytest.approx(
        place @ np.array([READ, PHASE, SLICE]), abs=0.1
    )


def test_axis_signs_mirror_a_stack_of_slices_about_the_protocols_position(tmp_path):
    text, played = write_seq([Shot(line, slice_mm=mm) for line in lines(16) for mm in (4, 10)])
    scan, sequence = scan_of(tmp_path, text, packets(played, SMALL, position=(0, 0, 30)))
    for signs, places in (("auto", [26, 20]), ("++-", [34, 40])):
        images = recon(scan, "--sequence", sequence, "--set", f"axis_signs={signs}")
        assert [each.head.position[2] for each in images] == pytest.approx(places, abs=1e-3)


@pytest.mark.parametrize("suffix", [".dat", ".h5", ".mrd"])
def test_a_pulseq_scan_without_its_sequence_warns_until_its_geometry_is_given(tmp_path, suffix):
    scan = write(tmp_path, PLAIN, SMALL)[0]
    if suffix != ".dat":
        header, readouts, _ = read(scan)
        write_scan(scan := scan.with_suffix(suffix), header, readouts)
    assert "--sequence" in recon(scan)[0].meta["ImageComments"][0]
    assert "ImageComments" not in recon(scan, "--set", "matrix=16x16", "--set", "fov_mm=200x160")[0].meta


def test_a_table_that_moves_after_the_calibration_is_seen(tmp_path):
    scan, sequence = write(tmp_path, PLAIN, SMALL)
    text, played = write_seq(PLAIN)
    for path, table in ((scan, -1_600_000), (other := tmp_path / "other.dat", -1_650_000)):
        path.write_bytes(twix(measurement(packets(played, SMALL, table=table), text.split()[-1])))
    (image,) = recon(scan, "--sequence", sequence, "--calibration-scan", other)
    assert re.search(r"\b50(\.0)? mm", image.meta["ImageComments"][0])


def test_a_served_scan_outlives_its_sequence_and_bad_files_spoil_no_other(tmp_path, capsys):
    (folder := tmp_path / "sequences").mkdir()
    scan, sequence = write(folder, PLAIN[::2] + PLAIN[1::2], SMALL)
    scan = scan.rename(tmp_path / "meas.dat")
    header, readouts, _ = read(scan, sequence=sequence)
    with (folder / "huge.seq").open("wb") as huge:
        huge.truncate(2 << 30)
    flags = "--sequences", str(folder), "--spool", str(tmp_path / "spool"), "--metrics-port", "0"
    with running_server(tmp_path, *flags) as server:
        (served,) = recon(scan, "--port", server.port, command="replay")
        assert (error(served, SMALL) < 0.02, "warning" in capsys.readouterr().err) == (True, False)
        (stream,) = (tmp_path / "spool").glob("*[0-9a-f].mrd")
        named = "<a><measurementInformation><protocolName>huge</protocolName></measurementInformation></a>"
        refusal = server.ask(conversation(named, readouts)).error
        assert ("huge.seq is too large" in refusal, str(tmp_path) in refusal) == (True, False)
        sequence.write_text("edited")
        folder.rename(tmp_path / "sequences.gone")
        assert server.get("/health") == (503, "the folder of sequences cannot be read\n")
        (tmp_path / "spool").rename(tmp_path / "spool.gone")
        answer = server.ask(conversation(header.replace("ulseq", "x"), readouts))
        assert (len(answer.images), "spool cannot keep" in answer.warnings[0]) == (1, True)
        assert str(tmp_path) not in str(answer.warnings)
    stream = tmp_path / "spool.gone" / stream.name
    (again,) = recon(stream, "-c", stream.with_suffix(".chain.xml"))
    assert again.head.field_of_view[:] == served.head.field_of_view[:]
    assert np.allclose(again.data, served.data, atol=1e-3 * served.data.max())
