"""Progress bars on standard error, and forecasts in the log."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from gpjc_stream._host.log import log

_FIRST_FORECAST_S, _FORECAST_EVERY_S = 3.0, 30.0
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_Item = TypeVar("_Item")
_lock = threading.RLock()
_bars: dict[str, Any] = {}


@contextmanager
def bars_hidden() -> Iterator[None]:
    """Make room for a line of text."""
    with _lock:
        for bar in _bars.values():
            bar.clear()
        yield
        for bar in _bars.values():
            bar.refresh()


def close_bars() -> None:
    """Remove the bars of unfinished tasks."""
    with _lock:
        while _bars:
            _bars.popitem()[1].close()


def show_progress(task: str, done: float, total: float) -> None:
    """Draw a task's bar, on a terminal only. It goes away when ``done`` reaches ``total``."""
    if not sys.stderr.isatty():
        return
    with _lock:
        if done >= total:
            if task in _bars:
                _bars.pop(task).close()
            return
        if task not in _bars:
            from tqdm import tqdm

            columns, rows = shutil.get_terminal_size()  # tqdm draws nothing on a terminal that has no size
            size: dict[str, Any] = {"ncols": (columns or 80) - 1, "nrows": rows or 24}
            _bars[task] = tqdm(desc=task, total=1.0, leave=False, bar_format=_BAR_FORMAT, miniters=0, **size)
        _bars[task].update(done / total - _bars[task].n)


def forecasting(task: str, report: Callable[[str, int, int], None]) -> Callable[[int, int], None]:
    """Passes steps on to ``report``. A task that may take over a minute also gets lines in the log."""
    first: tuple[float, int] | None = None  # what precedes it, such as compiling, is not the pace
    due = _FIRST_FORECAST_S

    def progress(done: int, total: int) -> None:
        nonlocal first, due
        report(task, done, total)
        with _lock:
            first = first or (time.monotonic(), done)
            if first[1] < done < total and (spent := time.monotonic() - first[0]) >= due:
                left = spent * (total - done) / (done - first[1])
                if spent + left > 60:
                    log.info(
                        "%s: step %d of at most %d; up to %.1f minutes are left", task, done, total, left / 60
                    )
                    due = spent + _FORECAST_EVERY_S

    return progress


def with_progress(
    task: str,
    items: Iterable[_Item],
    fraction: Callable[[], float],
    show: Callable[..., None] = show_progress,
) -> Iterator[_Item]:
    """The items, under a bar that shows the ``fraction`` of them that has passed."""
    for index, item in enumerate(items):
        if index % 32 == 0:
            show(task, fraction(), 1)
        yield item
    show(task, 1, 1)
