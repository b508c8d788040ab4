"""What a scanner's header says of the patient and the protocol reaches the exported files."""

import json
from xml.sax.saxutils import escape

import numpy as np
import pydicom
import pytest

from fuzz.scanner_files import LAST, measurement, packet, twix
from gpjc_stream._files.export import export_images
from gpjc_stream._files.scans import header_of, write_scan
from gpjc_stream._mrd.messages import Readout, ismrmrd
from tests.export.test_formats import flat, make_image

NAMES = ["A<b> c^D", "<anonymous>", "{x}^y}", "Müller^Åsa", "Yamada^Tarou=山田^太郎", 'Ann "Jo" Lee', "Ł & Ш"]


def exported(tmp_path, scan):
    for name in ("a.dcm", "a.nii"):
        export_images(tmp_path / name, [make_image(flat(1))], header_of(scan))
    return pydicom.dcmread(tmp_path / "a.dcm"), json.loads((tmp_path / "a.json").read_bytes())


def write_dat(tmp_path, text=b"", values=None):
    room = " " * 200
    lines = [packet(np.ones((2, 8)), LAST, (n,)) for n in range(4)]
    raw = twix(measurement(lines, name="gre", values={**(values or {}), "room": f"\n{room}"}))
    (tmp_path / "a.dat").write_bytes(raw.replace(room.encode(), text.ljust(len(room))))
    return tmp_path / "a.dat"


@pytest.mark.parametrize(
    ("name", "encoding"), [*((name, "utf-8") for name in NAMES), ("Šimek^Zoë", "cp1252")]
)
def test_a_name_in_a_dat(tmp_path, name, encoding):
    quoted = name.replace('"', '""')
    text = (
        '<ParamString."tPatientName"> { "" }\n'
        f'<ParamString."tPatientName">\n{{\n<Visible> "true"\n"{quoted}"\n}}\ntProtocolName = "{name}"'
    )
    plane, sidecar = exported(tmp_path, write_dat(tmp_path, text.encode(encoding)))
    assert (str(plane.PatientName), sidecar["ProtocolName"]) == (name, name)


@pytest.mark.parametrize("suffix", [".h5", ".mrd"])
@pytest.mark.parametrize("name", NAMES)
def test_a_name_in_an_mrd_header(tmp_path, name, suffix):
    subject = f"<subjectInformation><patientName>{escape(name)}</patientName></subjectInformation>"
    head = ismrmrd.AcquisitionHeader(number_of_samples=8, active_channels=2)
    scan = tmp_path / f"scan{suffix}"
    write_scan(scan, f"<ismrmrdHeader>{subject}</ismrmrdHeader>", [Readout(head, np.ones((2, 8), "c8"))])
    assert str(exported(tmp_path, scan)[0].PatientName) == name


@pytest.mark.parametrize(("inversion", "wanted"), [("0x2", 0.9), (1, 0.9), (4, None)])
def test_a_protocols_inversion_time_counts_only_if_it_inverts(tmp_path, inversion, wanted):
    values = {"alTR[0]": 2300000, "alTI[0]": 900000, "sPrepPulses.ucInversion": inversion}
    assert exported(tmp_path, write_dat(tmp_path, values=values))[1].get("InversionTime") == wanted
