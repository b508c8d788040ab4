import pytest

from gpjc_stream._chain import waiting


class Scanner:
    """A clock, and items that come a second apart on it while the process is this busy."""

    def __init__(self, load_between, load_after_work):
        self.wall = self.cpu = 0.0
        self.loads, self.items = (load_between, load_after_work), iter(range(3))

    def monotonic(self):
        return self.wall

    def process_time(self):
        return self.cpu

    def sleep(self, seconds, load=1):
        self.wall, self.cpu = self.wall + seconds, self.cpu + seconds * self.loads[load]

    def wait(self, _):
        return False

    def __next__(self):
        self.sleep(1, load=0)
        return next(self.items)


@pytest.mark.parametrize(
    ("between", "after_work", "pieces"),
    [(0, 0, [0, 4, 4]), (1, 0, [0, 0, 0]), (0, 1, [0, 1, 1])],
    ids=["a slow scan", "a file", "a burst begins"],
)
def test_work_is_done_only_while_the_process_rests(monkeypatch, between, after_work, pieces):
    monkeypatch.setattr(waiting, "time", scanner := Scanner(between, after_work))
    done, counts = [], []
    for _ in waiting.with_spare_time(scanner, lambda: done.append(1) or len(done) < 4):
        counts.append(len(done))
        done.clear()
    assert counts == pieces
