import json
from pathlib import Path

import pytest

from gpjc_stream._batch.cluster import Worker, place
from gpjc_stream._batch.study import RECORD_NAME, Study
from gpjc_stream._chain.config import parse_chain
from gpjc_stream._errors import GpjcError
from tests.chain import toys


@pytest.fixture
def study(monkeypatch, tmp_path):
    toys.install(monkeypatch, toys.__name__, "Show")
    monkeypatch.chdir(tmp_path)

    def study(*names, gain=1):
        chain = parse_chain(toys.version_2(toys.gadget("Show", gain=gain)))
        return Study([Path(name) for name in names], Path("out"), ".h5", chain)

    return study


def names(study):
    return [output.name for output in study.outputs.values()]


def finish(study, text="images", overwrite=False):
    for scan, output in study.outputs.items():
        study.claim(scan, overwrite)
        study.save()
        if text:
            output.write_text(text)


def finished(study):
    return [study.is_finished(scan) for scan in study.outputs]


def test_every_scan_gets_a_name_of_its_own(study):
    scans = ["a/1/scan.h5", "b/1/scan.h5", "b/2/Scan.h5", "t1.h5", "./t1.h5", "x.h5", "x.mrd", "out/y.h5"]
    expected = ["a_1_scan.h5", "b_1_scan.h5", "2_Scan.h5", "t1.h5", "x_1.h5", "x_2.h5", "y_images.h5"]
    assert names(study(*scans)) == expected


def test_names_last_when_the_study_grows(study):
    finish(study("a/scan.h5"))
    assert names(study("b/scan.h5")) == ["b_scan.h5"]
    assert names(study("b/scan.h5", "a/scan.h5")) == ["b_scan.h5", "scan.h5"]


def test_an_output_counts_only_for_the_same_scan_and_chain(study):
    Path("scan.h5").write_text("raw")
    finish(study("scan.h5"), text=None)
    assert finished(study("scan.h5")) == [False]
    finish(study("scan.h5"))
    assert finished(study("scan.h5")) == [True]
    assert finished(study("scan.h5", gain=2)) == [False]
    Path("scan.h5").write_text("acquired again")
    assert finished(study("scan.h5")) == [False]
    with pytest.raises(GpjcError, match="pass --overwrite"):
        finish(study("scan.h5"))


def test_an_interrupted_overwrite_does_not_pass_the_old_output_for_the_new(study):
    finish(study("scan.h5"))
    finish(study("scan.h5", gain=2), text=None, overwrite=True)
    assert finished(study("scan.h5", gain=2)) == [False]
    finish(study("scan.h5", gain=2), "other images", overwrite=True)
    assert finished(study("scan.h5", gain=2)) == [True]


def test_a_version_1_record_stays_readable(study):
    Path("out").mkdir()
    Path("out/kept.h5").write_text("images")
    chain = "4978be50d4429eacdea79235455e81f3c6f1165ef1358ae7f5dc08bb22522ae3"
    source = {"scan": str(Path("scan.h5").resolve()), "stamp": None, "chain": chain}
    record = {"version": 1, "outputs": {"kept.h5": {"source": source, "replaces": None}}}
    Path("out", RECORD_NAME).write_text(json.dumps(record))
    assert (names(study("scan.h5")), finished(study("scan.h5"))) == (["kept.h5"], [True])
    for text, reason in [
        ('{"version": 2}', "newer release"),
        (json.dumps(record).replace("kept", "../a"), "unreadable"),
    ]:
        Path("out", RECORD_NAME).write_text(text)
        with pytest.raises(GpjcError, match=reason):
            study("scan.h5")


def test_scans_on_a_host_never_get_more_than_it_has():
    workers = {"a": Worker("one", 10, 10), "b": Worker("one", 10, 10)}
    assert place(0, workers, {}) == ("a", 5)
    assert place(0, workers, {"a": 5}) == ("b", 5)
    assert place(8, workers, {"a": 5}) is None
    assert place(7, workers, {}) == ("a", 8)
    assert place(9, workers, {}) == ("a", 10)
    assert place(0, workers, {"a": 8}) is None
    assert place(2, workers, {"a": 8}) == ("b", 2)
    assert place(8, {"c": Worker("two", 4, 99), "d": Worker("two", 9, 99)}, {}) == ("d", 9)
