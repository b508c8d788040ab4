"""The default chain over a socket: right images from good scans, and a reason for each kind of bad one."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness import conversation
from benchmarks.known_scans import known_scan
from gpjc_stream._cli.main import main
from gpjc_stream._files.cfl import read_array
from gpjc_stream._files.scans import read_images
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.protocol import Close
from gpjc_stream._simulation.protocol import Protocol
from gpjc_stream._simulation.scan import simulate


@pytest.fixture(scope="module")
def known():
    return known_scan()


def test_streamed_stored_replayed_and_file_results_agree(server, known, tmp_path):
    answer = server.ask(known.messages())
    assert known.is_shown_by(answer.images)
    assert not answer.warnings
    server.await_idle()
    stem = server.spool / server.log("done")[-1]["scan"]
    assert known.is_shown_by(read_images(f"{stem}.images.h5"))
    for command, *flags in (("recon", "-c", f"{stem}.chain.xml"), ("replay", "--port", str(server.port))):
        output = tmp_path / f"{command}.h5"
        assert main([command, f"{stem}.mrd", "-o", str(output), *flags]) == 0
        assert known.is_shown_by(read_images(output))


def test_calibration_runs_while_the_scan_is_still_arriving(server, known):
    messages, n_workers = known.messages(), len(server.log("worker"))
    with server.connect() as peer:
        peer.send(*messages[:-3])
        server.await_log("stage", scan=server.await_log("worker", n_workers + 1)["scan"], stage="field")
        peer.send(*messages[-3:])
        assert known.is_shown_by(peer.answer().images)


def _is_acs(readout):
    return readout.has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)


def test_noise_and_calibrations_are_kept_for_later_scans_and_for_reruns(server, known, tmp_path):
    noise = [each for each in known.readouts if each.has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    header = re.sub(r"<measurementInformation>.*</measurementInformation>", "", known.header_xml, flags=re.S)
    named = "<measurementInformation><measurementID>7</measurementID></measurementInformation><encoding>"
    assert server.ask(conversation(header.replace("<encoding>", named, 1), noise)).events == [Close()]
    preparation = noise + [each for each in known.readouts if _is_acs(each)]
    answer = server.ask(conversation(known.header_xml, preparation, save_calibration="volunteer.cal"))
    assert (answer.closed, answer.error, answer.images) == (True, "", [])
    imaging = known.readouts[len(preparation) :]
    answer = server.ask(conversation(known.header_xml, imaging, load_calibration="volunteer.cal"))
    assert known.is_shown_by(answer.images)
    server.await_idle()
    stem, stored = server.spool / server.log("scan")[-1]["scan"], server.spool / "storage/files/volunteer.cal"
    assert known.is_shown_by(_rerun(stem, tmp_path / "again.h5"))
    stored.unlink()
    assert known.is_shown_by(_rerun(stem, tmp_path / "later.h5"))

    needs = "<dependencyType>Noise</dependencyType><measurementID>7</measurementID>"
    named = named.replace(
        "<measurementID>7</measurementID>", f"<measurementDependency>{needs}</measurementDependency>"
    )
    answer = server.ask(conversation(header.replace("<encoding>", named, 1), known.readouts[len(noise) :]))
    assert known.is_shown_by(answer.images)
    server.await_idle()
    assert known.is_shown_by(_rerun(server.spool / server.log("scan")[-1]["scan"], tmp_path / "noise.h5"))


def test_given_maps_and_psf_serve_a_scan_without_acs_and_stay_with_it(server, tmp_path):
    scan, stored = simulate(Protocol(field="wave")), server.spool / "storage/files"
    scan.save(tmp_path / "scan.h5")
    stored.mkdir(parents=True, exist_ok=True)
    assert main(["arrays", str(tmp_path / "scan.h5"), "-o", str(stored)]) == 0
    lines = [each for each in scan.readouts() if not _is_acs(each)]
    answer = server.ask(conversation(scan.header_xml(), lines, coil_maps="maps", psf="psf"))
    assert (answer.error, answer.warnings) == ("", [])
    (image,) = answer.images
    whitened = np.linalg.solve(
        np.linalg.cholesky(scan.covariance), read_array(stored / "maps", 4, "")[:, 0].swapaxes(0, 1)
    )
    assert scan.error(image.data[0] * np.linalg.norm(whitened, axis=1)) < 0.03
    server.await_idle()
    stem = server.spool / server.log("scan")[-1]["scan"]
    for file in [*stored.glob("*.cfl"), *stored.glob("*.hdr")]:
        file.unlink()
    np.testing.assert_allclose(
        _rerun(stem, tmp_path / "again.h5")[0].data, image.data, atol=1e-3 * image.data.max()
    )
    assert "plain name" in server.ask(conversation(scan.header_xml(), lines, psf="../psf")).error


def _rerun(stem, output):
    assert main(["recon", f"{stem}.mrd", "-c", f"{stem}.chain.xml", "-o", str(output)]) == 0
    return read_images(output)


@pytest.mark.parametrize("n_unsent", [0, 1])
def test_with_no_end_flag_and_no_close_the_lines_tell_whether_a_scan_is_whole(server, known, n_unsent):
    unflagged = _counters(known.readouts[-1])
    unflagged.head.flags = 0
    sent, n_scans = [*known.readouts[:-1], unflagged], len(server.log("scan"))
    with server.connect() as peer:
        peer.send(*conversation(known.header_xml, sent[: len(sent) - n_unsent])[:-1])
    scan_id = server.await_log("scan", n_scans + 1)["scan"]
    server.await_idle()
    record = json.loads((server.spool / f"{scan_id}.json").read_text())
    assert (record["state"], bool(record["error"])) == (("failed", True) if n_unsent else ("done", False))
    if n_unsent:
        assert "is incomplete" in server.await_log("not_recovered", scan=scan_id)["message"]
        assert not list(server.spool.glob(f"{scan_id}.images*"))
    else:
        assert known.is_shown_by(read_images(server.spool / f"{scan_id}.images.h5"))


@pytest.mark.parametrize("n_more", [0, 9])
def test_a_series_that_is_cut_has_failed_and_keeps_its_whole_repetitions(server, known, n_more):
    calibration, imaging = known.readouts[:-24], known.readouts[-24:]
    series = [_counters(each, repetition=n) for n in range(3) for each in imaging][: 48 + n_more]
    limit = "<repetition><minimum>0</minimum><maximum>2</maximum><center>0</center></repetition>"
    header = re.sub("<repetition>.*?</repetition>", "", known.header_xml)
    header, n_scans = (
        header.replace("</encodingLimits>", f"{limit}</encodingLimits>"),
        len(server.log("scan")),
    )
    with server.connect() as peer:
        peer.send(*conversation(header, [*calibration, *series])[:-1])
    stem = server.spool / server.await_log("scan", n_scans + 1)["scan"]
    server.await_idle()
    assert [known.is_shown_by([each]) for each in read_images(f"{stem}.images.h5")] == [True, True]
    assert json.loads(stem.with_suffix(".json").read_text())["state"] == "failed"


def _counters(readout, **counters):
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(readout.head)
    for name, value in counters.items():
        setattr(head.idx, name, value)
    return replace(readout, head=head)


def _one_changed(change):
    return lambda header, sent: conversation(header, [*sent[:-5], change(sent[-5]), *sent[-4:]])


BAD_SCANS = {
    "NaN": _one_changed(lambda each: replace(each, data=each.data * np.float32("nan"))),
    "60000": _one_changed(lambda each: _counters(each, kspace_encode_step_1=60000)),
    "channels": _one_changed(lambda each: replace(each, data=each.data[:-1])),
    "no readouts": lambda header, sent: conversation(header, []),
    "ACS": lambda header, sent: conversation(header, [each for each in sent if not _is_acs(each)]),
    "swapped": lambda header, sent: conversation(
        header, [_counters(each, set=1 - each.head.idx.set) if _is_acs(each) else each for each in sent]
    ),
    "period": lambda header, sent: conversation(header, sent, period_samples=10**4),
    "matrix": lambda header, sent: conversation(re.sub(r"<([yz])>\d+<", r"<\1>60000<", header), sent),
}


@pytest.mark.parametrize("reason", BAD_SCANS)
def test_a_bad_scan_gets_its_reason_and_no_image(server, known, reason):
    answer = server.ask(BAD_SCANS[reason](known.header_xml, known.readouts))
    assert reason in answer.error
    assert "internal error" not in answer.error
    assert answer.closed
    assert not answer.images
