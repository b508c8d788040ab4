import hashlib
import os

import numpy as np
import pytest

from gpjc_stream._chain.context import Context
from gpjc_stream._peers.queries import summarise_noise
from gpjc_stream._scan.stores import noise_store
from gpjc_stream._scan.stores.noise_store import find_noise, store_noise
from tests.peers.wire_bytes import legacy_config, noise_question

COVARIANCE = np.array([[1, 0.1j, 0.2], [-0.1j, 4, 0.3j], [0.2, -0.3j, 16]])
VERSION_1 = (
    '{"version":1,"dwell_us":7.5,"coil_labels":["b","a"],"real":[[1,2],[2,9]],"imaginary":[[0,1],[-1,0]]}'
)


class Host(Context):
    def __init__(self, folder, own_id="scan", noise_id=None, labels="abc"):
        coils = "".join(f"<coilLabel><coilName>{label}</coilName></coilLabel>" for label in labels)
        dependencies = "".join(
            f"<measurementDependency><dependencyType>{kind}</dependencyType>"
            f"<measurementID>{name}</measurementID></measurementDependency>"
            for kind, name in (("Noise", noise_id), ("SenMap", "other"))
            if name
        )
        super().__init__(
            f"<ismrmrdHeader><measurementInformation><measurementID>{own_id}</measurementID>{dependencies}"
            f"</measurementInformation><acquisitionSystemInformation>{coils}</acquisitionSystemInformation>"
            "</ismrmrdHeader>"
        )
        self.folder, self.warnings = folder, []

    def warn(self, message):
        self.warnings.append(message)

    def noise_folder(self):
        return self.folder


@pytest.fixture
def folder(tmp_path):
    store_noise(Host(tmp_path / "noise", "1_patient_3_4"), COVARIANCE, 5.0)
    return tmp_path / "noise"


@pytest.mark.parametrize(
    ("labels", "order"), [("abc", [0, 1, 2]), ("cab", [2, 0, 1]), ("cb", [2, 1]), ("", [0, 1, 2])]
)
def test_channels_are_matched_by_label(folder, labels, order):
    host = Host(folder, noise_id="1_patient_3_4", labels=labels)
    noise = find_noise(host, len(order))
    np.testing.assert_array_equal(noise.covariance, COVARIANCE[order][:, order])
    assert (noise.dwell_us, host.warnings) == (5.0, [])


@pytest.mark.parametrize(
    ("noise_id", "labels", "n_coils", "reason"),
    [
        ("1_patient_3_5", "abc", 3, "has not been stored"),
        ("1_patient_3_4", "abd", 3, "lacks the coil 'd'"),
        ("1_patient_3_4", "aab", 3, "several channels are labelled 'a'"),
        ("1_patient_3_4", "", 4, "3 channels and this scan has 4"),
    ],
)
def test_missing_or_mismatched_noise_warns(folder, noise_id, labels, n_coils, reason):
    host = Host(folder, noise_id=noise_id, labels=labels)
    assert find_noise(host, n_coils) is None
    (warning,) = host.warnings
    assert reason in warning
    assert "patient" not in warning


def test_no_dependency_is_no_warning(folder):
    host = Host(folder)
    assert (find_noise(host, 3), host.warnings) == (None, [])


def test_files_are_private_and_ids_are_never_paths(tmp_path):
    store_noise(Host(tmp_path / "noise", "../patient"), COVARIANCE, 5.0)
    folder, file = sorted(tmp_path.rglob("*"))
    assert (file.parent, folder.stat().st_mode & 0o777, file.stat().st_mode & 0o777) == (folder, 0o700, 0o600)
    assert "patient" not in file.name + file.read_text()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (VERSION_1, None),
        ('{"version":2}', "newer release"),
        ('{"version":1,"dwell_us":7.5,"coil_labels":[],"real":[[1,2]],"imaginary":[[0,1]]}', "unreadable"),
        ('{"version":1,"dw', "unreadable"),
    ],
)
def test_version_1_stays_readable_and_other_files_warn(tmp_path, text, reason):
    (tmp_path / f"{hashlib.sha256(b'7').hexdigest()}.noise.json").write_text(text)
    host = Host(tmp_path, noise_id="7", labels="ab")
    noise = find_noise(host, 2)
    if reason:
        assert noise is None
        assert reason in host.warnings[0]
    else:
        assert (noise.covariance.tolist(), noise.dwell_us) == ([[9, 2 - 1j], [2 + 1j, 1]], 7.5)


def test_noise_that_cannot_be_stored_warns(tmp_path):
    (tmp_path / "file").touch()
    for host in (Host(None), Host(tmp_path, own_id=""), Host(tmp_path / "file" / "noise")):
        store_noise(host, COVARIANCE, 5.0)
        assert host.warnings[0].startswith("the noise scan is not stored: ")


def test_the_oldest_noise_scans_make_room(folder, monkeypatch):
    monkeypatch.setattr(noise_store, "MAX_STORED", 2)
    os.utime(next(folder.iterdir()), (0, 0))
    for name in "xy":
        store_noise(Host(folder, name), COVARIANCE, 5.0)
    found = [find_noise(Host(folder, noise_id=name), 3) is not None for name in ("1_patient_3_4", "x", "y")]
    assert found == [False, True, True]


def test_summary_of_a_stored_scan(folder):
    reply = summarise_noise(noise_question("1_patient_3_4"), folder)
    assert (reply.pop("status"), reply.pop("channels")) == (["success"], ["3"])
    assert {name: float(value) for name, (value,) in reply.items()} == pytest.approx(
        {"min_sigma": 1, "max_sigma": 4, "mean_sigma": 7 / 3, "noise_dwell_time_us": 5}
    )


@pytest.mark.parametrize("measurement_id", ["unknown", "a&b", ""])
def test_summary_of_an_absent_scan(folder, measurement_id):
    reply = summarise_noise(noise_question(measurement_id), folder)
    assert reply == {"status": ["failed"]}


@pytest.mark.parametrize("config", ["", "<", legacy_config(OtherGadget={"note": "NoiseSummaryGadget"})])
def test_other_configs_are_no_noise_question(folder, config):
    assert summarise_noise(config, folder) is None
