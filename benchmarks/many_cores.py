"""Runs a gpjc command as if on GPJC_THREADS cores, and prints what each stage would take there.

Parallel loops are run in turn, and each item's processor time is dealt to the core that is free first.
"""

import heapq
import json
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager

from gpjc_stream._host import threads

REST = "the rest"
SECONDS = defaultdict(Counter)
"""For each stage: all its processor time, that in parallel loops, and what those take on the cores."""


class _Place(threading.local):
    stage, in_loop = REST, False


_place = _Place()


def dealt_map(function, items):
    if len(items := list(items)) < 2 or _place.in_loop:
        return [function(item) for item in items]
    results, cores, _place.in_loop = [], [0.0] * threads.n_threads(), True
    with threads.single_threaded_blas():
        for item in items:
            start = time.thread_time()
            results.append(function(item))
            heapq.heapreplace(cores, cores[0] + time.thread_time() - start)
    _place.in_loop = False
    SECONDS[_place.stage].update(loops=sum(cores), dealt=max(cores))
    return results


@contextmanager
def timed_stage(_context, name):
    outer, _place.stage, start = _place.stage, name, time.thread_time()
    yield
    _place.stage, seconds = outer, time.thread_time() - start
    SECONDS[name]["all"] += seconds
    SECONDS[outer]["all"] -= seconds


def main():
    threads.parallel_map = dealt_map  # before the modules that import it by name
    from gpjc_stream._chain.context import Context
    from gpjc_stream._cli.main import main as gpjc

    Context.stage = timed_stage
    status = gpjc()
    SECONDS[REST]["all"] += time.process_time()
    print("seconds", json.dumps(SECONDS))
    return status


if __name__ == "__main__":
    sys.exit(main())
