"""Nothing that was received is lost."""

import json
import os
import stat

import psutil
import pytest

from benchmarks.harness import are_same, eventually, is_gone, spooled
from gpjc_stream._files.scans import read_images
from gpjc_stream._mrd.messages import ismrmrd
from gpjc_stream._mrd.protocol import Close, Header, Query, Text, encode
from gpjc_stream._server.spool import Record, Spool, new_scan_id
from tests.server.probe import HEADER, PATIENT, is_sum_of, probe_server, readouts, scan

SENT = readouts()
VERSION_1 = """{"version": 1, "received": "2026-12-21T15:00:00.000+00:00", "state": "open", "error": null,
"config_name": "probe", "config_xml": null, "parameters": ["{\\"parameters\\": {\\"copies\\": 2}}"],
"complete": false, "readouts": 0, "images": 0, "recoveries": 0}"""


def latest(server):
    server.await_idle()
    return server.log("scan")[-1]["scan"]


def record(server, scan_id):
    return json.loads((server.spool / f"{scan_id}.json").read_text())


def test_a_scan_is_kept_as_a_plain_private_stream_with_its_images_and_chain(server):
    messages = scan(SENT, header=HEADER + "\0", action="none")
    messages[4:4] = [Query(1, "?"), Text("hello")]
    server.ask(messages)
    scan_id = latest(server)
    stream = b"".join(map(encode, [Header(HEADER), *SENT, Close()]))
    assert (server.spool / f"{scan_id}.mrd").read_bytes() == stream
    assert is_sum_of(read_images(server.spool / f"{scan_id}.images.h5"), SENT)
    assert '<property name="action" value="none" />' in (server.spool / f"{scan_id}.chain.xml").read_text()
    wanted = {"state": "done", "complete": True, "readouts": 6, "images": 1, "error": None}
    assert wanted.items() <= record(server, scan_id).items()
    modes = {stat.S_IMODE(path.stat().st_mode) for path in server.spool.glob(f"{scan_id}*")}
    assert (modes, stat.S_IMODE(server.spool.stat().st_mode)) == ({0o600}, 0o700)


@pytest.mark.skipif(not hasattr(ismrmrd, "ProtocolDeserializer"), reason="this ismrmrd reads no streams")
def test_the_ismrmrd_library_reads_a_spooled_stream(server):
    server.ask(scan(SENT))
    with (server.spool / f"{latest(server)}.mrd").open("rb") as file:
        header, *acquisitions = ismrmrd.ProtocolDeserializer(file).deserialize()
    assert header.subjectInformation.patientName == PATIENT
    assert are_same(acquisitions, SENT)


def test_patient_fields_reach_neither_the_log_nor_a_record(server):
    assert PATIENT in server.ask(scan(SENT, action=f"refuse no {PATIENT}")).error
    assert record(server, latest(server))["error"] == "no [removed]"
    server.ask(scan(SENT, action=f"print hello {PATIENT}"))
    server.await_log("note", message="hello [removed]")
    assert PATIENT not in server.log_path.read_text()


def test_a_refused_scan_is_answered_at_once_and_still_spooled(server):
    messages = scan(SENT, copies="many")
    with server.connect() as peer:
        peer.send(*messages[:4])
        answer = peer.answer()
        peer.send(*messages[4:])
    scan_id = latest(server)
    assert answer.closed
    assert f"spooled as {scan_id}" in answer.error
    assert are_same(spooled(server, scan_id), SENT)
    assert (record(server, scan_id)["state"], record(server, scan_id)["complete"]) == ("failed", True)


@pytest.mark.parametrize(
    ("n_unsent", "state", "has_images"), [(0, "done", True), (1, "done", True), (2, "failed", False)]
)
def test_when_the_client_vanishes_a_whole_scan_still_gives_images(server, n_unsent, state, has_images):
    messages, n_scans = scan(SENT), len(server.log("scan"))
    with server.connect() as peer:
        peer.send(*messages[: len(messages) - n_unsent])
    scan_id = server.await_log("scan", n_scans + 1)["scan"]
    server.await_idle()
    images = server.spool / f"{scan_id}.images.h5"
    assert (record(server, scan_id)["state"], images.exists()) == (state, has_images)
    assert not has_images or is_sum_of(read_images(images), SENT)
    assert are_same(spooled(server, scan_id), SENT if has_images else SENT[:-1])


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_is_reported_and_the_images_still_come(server):
    sent = readouts(12, (8, 8192))
    with server.file_size_limit(int(5.5 * sent[0].data.nbytes)):
        answer = server.ask(scan(sent))
    assert is_sum_of(answer.images, sent)
    assert "cannot keep the raw data after 5 readouts" in answer.warnings[0]
    scan_id = latest(server)
    assert (server.spool / f"{scan_id}.mrd").stat().st_size == sum(
        map(len, map(encode, [Header(HEADER), *sent[:5]]))
    )
    assert not record(server, scan_id)["complete"]
    assert server.metric("gpjc_spool_errors_total") >= 1


def test_a_crash_while_the_images_are_stored_does_not_fail_the_scan(server):
    answer = server.ask(scan(SENT, action="die-when-storing"))
    assert is_sum_of(answer.images, SENT)
    assert "cannot keep the images" in answer.warnings[0]
    assert not answer.error
    assert not (server.spool / f"{latest(server)}.images.h5").exists()


@pytest.mark.parametrize("end", ["refuse", "spin"])
def test_images_that_came_before_a_failure_are_kept_with_their_chain(server, end):
    with server.connect() as peer:
        peer.send(*scan(SENT, end=end))
        image = next(peer.events)
        if end == "spin":
            psutil.Process(int(image.meta["pid"][0])).kill()
        answer = peer.answer()
    stem = server.spool / latest(server)
    assert answer.error
    assert is_sum_of([image], SENT)
    (kept,) = server.spool.glob(f"{stem.name}.images.*")
    assert kept.suffix == (".h5" if end == "refuse" else ".mrd")
    assert is_sum_of(read_images(kept), SENT)
    assert f'name="end" value="{end}"' in stem.with_suffix(".chain.xml").read_text()
    assert record(server, stem.name)["state"] == "failed"


def test_health_fails_while_the_spool_can_keep_nothing(server):
    eventually(lambda: server.get("/health") == (200, "ok\n"))
    moved = server.spool.rename(server.spool.with_name("moved"))
    try:
        assert server.get("/health") == (503, "the spool can keep nothing: No such file or directory\n")
    finally:
        moved.rename(server.spool)
    if hasattr(psutil.Process, "rlimit"):
        with server.file_size_limit(1 << 19):
            assert server.get("/health") == (503, "the spool can keep nothing: File too large\n")
    assert server.get("/health") == (200, "ok\n")


def _plant(folder, stream, text):
    scan_id = new_scan_id()
    (folder / f"{scan_id}.mrd").write_bytes(stream)
    (folder / f"{scan_id}.json").write_text(text)
    return scan_id


def test_after_kill_9_a_restart_finishes_what_was_complete_and_reports_the_rest(tmp_path):
    gate, flags = tmp_path / "gate", ("--spool", tmp_path / "spool")
    with probe_server(tmp_path, *flags) as first, first.connect() as whole, first.connect() as cut:
        whole.send(*scan(SENT, gate=str(gate)))
        whole_id = first.await_log("received")["scan"]
        cut.send(*scan(SENT)[:5])
        first.await_log("worker", 2)
        eventually(lambda: first.metric("gpjc_readouts_total") == 9)
        cut_id, processes = first.log("scan")[1]["scan"], first.descendants()
        psutil.Process(first.log("worker")[0]["pid"]).suspend()
        first.kill()
        eventually(lambda: all(is_gone(each.pid) for each in processes), "the orphans to end")
    with (first.spool / f"{cut_id}.mrd").open("ab") as file:
        file.write(encode(SENT[3])[:400])
    stream = b"".join(map(encode, [Header(HEADER), *SENT, Close()]))
    old_id = _plant(first.spool, stream, VERSION_1)
    unclosed_id = _plant(first.spool, stream[:-2], VERSION_1)
    deadly_id = _plant(first.spool, stream, VERSION_1.replace('"recoveries": 0', '"recoveries": 2'))
    newer_id = _plant(first.spool, stream, VERSION_1.replace('"version": 1', '"version": 2'))
    broken_id = _plant(first.spool, stream, "")
    gate.touch()
    with probe_server(tmp_path, *flags) as second:
        second.await_log("done", 2)
        second.await_log("recovered", scan=unclosed_id, images=2)
        second.await_log("not_recovered", 4)
        reasons = {each["scan"]: each["message"] for each in second.log("not_recovered")}
    assert is_sum_of(read_images(first.spool / f"{whole_id}.images.h5"), SENT)
    assert len(read_images(first.spool / f"{old_id}.images.h5")) == 2
    assert [record(first, each)["state"] for each in (whole_id, unclosed_id, cut_id, deadly_id)] == [
        "done",
        "done",
        "failed",
        "failed",
    ]
    assert "after spooling 3 readouts" in reasons[cut_id]
    assert (first.spool / f"{cut_id}.mrd").read_bytes() == b"".join(map(encode, [Header(HEADER), *SENT[:3]]))
    assert "died 2 times" in reasons[deadly_id]
    assert "newer release" in reasons[newer_id]
    assert "unreadable" in reasons[broken_id]


def _keep(spool, age_days, n_bytes, state="done"):
    entry = spool.entry(new_scan_id())
    entry.stream_path.write_bytes(bytes(n_bytes))
    entry.save(Record(state=state))
    for path in (entry.stream_path, entry.record_path):
        then = path.stat().st_mtime - age_days * 86400
        os.utime(path, (then, then))
    return entry


def test_retention_goes_by_age_then_size_and_spares_what_is_in_use_or_not_ours(tmp_path):
    spool = Spool(tmp_path, keep_days=10, keep_gb=35e-6)
    stranger = tmp_path / "mine.mrd"
    stranger.write_bytes(bytes(100_000))
    os.utime(stranger, (0, 0))
    in_use, _expired = _keep(spool, 20, 10), _keep(spool, 11, 10)
    failed, _oldest, older, newest = (
        _keep(spool, age, 10_000, state)
        for age, state in [(9, "failed"), (8, "done"), (7, "done"), (0, "done")]
    )
    (_expired.storage / "files").mkdir(parents=True)
    os.utime(_expired.storage, (0, 0))
    in_use.lock()
    spool.tidy()
    in_use.close()
    assert set(spool.scans()) == {each.scan_id for each in (in_use, failed, older, newest)}
    Spool(tmp_path, keep_days=10, keep_gb=1e-9).tidy()
    assert set(tmp_path.iterdir()) == {stranger, newest.stream_path, newest.record_path}
