from gpjc_stream._batch.cluster import HEADROOM
from gpjc_stream._batch.task import Task, reconstruct
from gpjc_stream._chain.config import load_chain
from gpjc_stream._files.scans import read_images, write_scan
from gpjc_stream._simulation import Protocol, simulate


def test_a_scan_runs_only_with_the_memory_that_its_chain_estimates(tmp_path):
    scan = simulate(Protocol())
    write_scan(tmp_path / "scan.h5", scan.header_xml(), scan.readouts())
    task = Task(tmp_path / "scan.h5", tmp_path / "images.h5", load_chain("default"), tmp_path)
    needed_bytes = reconstruct(task, 10**8).needed_bytes
    assert 10**8 < needed_bytes < 2 * 10**9
    assert not task.output.exists()

    outcome = reconstruct(task, int(HEADROOM * needed_bytes))
    assert (outcome.failure, outcome.needed_bytes) == (None, None)
    (image,) = read_images(task.output)
    assert scan.error(image.data[0]) < 0.05
