"""Simultaneous slices in a scanner's file, with and without a sequence."""

import numpy as np
import pytest

from benchmarks.harness import conversation, running_server
from fuzz.scanner_files import FOV_M, LAST, Shot, measurement, packet, twix, write_seq
from gpjc_stream._errors import GpjcError
from gpjc_stream._files.pulseq.plan import make_plan
from gpjc_stream._files.pulseq.seq_file import parse_seq
from gpjc_stream._files.scans import open_scan
from tests.files.subject import adjustment, coil_images, error, lines, noise, places, recon

MATRIX, HEIGHTS_MM = (24, 24, 1), (-4, 8)
SINGLE_BAND = 1 << 38


def signal(k, heights_mm):
    x, y = (
        np.exp(-2j * np.pi * np.outer(along, at)) for along, at in zip(k, places(MATRIX)[:2], strict=False)
    )
    slices = (
        np.einsum("cxy,tx,ty->ct", coil_images(MATRIX, 0, mm)[..., 0], x, y, optimize=True)
        * np.exp(-2j * np.pi * k[2] * mm / 1e3)
        for mm in heights_mm
    )
    return sum(slices)


def check(images):
    assert [each.head.slice for each in images] == [0, 1]
    for image, mm in zip(images, HEIGHTS_MM, strict=True):
        assert error(image, MATRIX, slice_mm=mm) < 0.03
        assert abs(image.head.position[2]) == pytest.approx(abs(mm), abs=0.01)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_sequence_with_blips_and_waves(tmp_path, labelled):
    rng, blip, waves = np.random.default_rng(0), FOV_M[2] / 0.012 / 2, (1.5, 0)
    acs = [
        Shot(
            line, 0, np.multiply(waves, block), {"REF": 1, "SET": block, "SLC": index} if labelled else {}, mm
        )
        for block in (0, 1)
        for index, mm in enumerate(HEIGHTS_MM)
        for line in lines(16)
    ]
    labels = {"REF": 0, "SET": 0, "SLC": 0, "SMS": 1} if labelled else {}
    imaging = [Shot(line, blip * (line % 2), waves, labels, np.mean(HEIGHTS_MM)) for line in lines(24)]
    text, played = write_seq(acs + imaging, 24, 4, cycles=6)
    bands = [[each.slice_mm] for each in acs] + [HEIGHTS_MM] * len(imaging)
    rows = [packet(signal(each.k, mm) + noise(rng, 96)) for each, mm in zip(played, bands, strict=True)]
    (sequence := tmp_path / "a.seq").write_text(text)
    (scan := tmp_path / "a.dat").write_bytes(twix(adjustment(), measurement(rows, text.split()[-1])))
    if labelled:
        with open_scan(scan) as raw, running_server(tmp_path, "--sequences", str(tmp_path)) as server:
            check(server.ask(conversation(raw.header_xml, list(raw))).images)
        with pytest.raises(GpjcError, match="lacks a single-band ACS"):
            make_plan(parse_seq(write_seq(imaging)[0]))
    else:
        check(recon(scan, "--sequence", sequence))


def test_the_vendors_single_band_lines_are_the_acs(tmp_path, capsys):
    rng = np.random.default_rng(0)

    def row(line, heights_mm, mask, index=0):
        k = np.array(
            np.broadcast_arrays((np.arange(48) - 24) / 2 / FOV_M[0], line / FOV_M[1], line / 0.012 / 2)
        )
        k[2] *= len(heights_mm) > 1
        data = signal(-k, heights_mm) + noise(rng, 48)
        return packet(data, mask, (line + 12, 0, index), position=(0, 0, heights_mm[0]))

    acs = [row(line, [mm], SINGLE_BAND, index) for index, mm in enumerate(HEIGHTS_MM) for line in lines(24)]
    imaging = [row(line, HEIGHTS_MM, LAST * (line == 11)) for line in lines(24)]
    values = {"sKSpace.lBaseResolution": 24, "sSliceAcceleration.lMultiBandFactor": 2}
    values["sSliceArray.asSlice[0].dPhaseFOV"] = 200
    (scan := tmp_path / "a.dat").write_bytes(
        twix(adjustment(), measurement(acs + imaging, name="gre", values=values))
    )
    check(recon(scan))
    scan.write_bytes(twix(measurement(imaging, name="gre", values=values)))
    with pytest.raises(AssertionError):
        recon(scan)
    assert "multiband slices needs a single-band ACS" in capsys.readouterr().err
