import itertools
import threading
import weakref

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from gpjc_stream._chain.chain import Chain, Step
from gpjc_stream._chain.context import Context
from gpjc_stream._chain.gadget import Gadget
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._errors import GpjcError
from tests.chain import toys

PATIENCE_S = 60


class Scripted(Gadget):
    def __init__(self, context, settings):
        super().__init__(context, settings)
        self.script = context.scripts.pop(0)

    def run(self, items):
        return self.script(items)


@pytest.fixture
def run(monkeypatch):
    """Runs generator functions as gadgets, and checks that no thread is left."""
    toys.install(monkeypatch, __name__, "Scripted")

    def run(items, *scripts, **options):
        context = Context("")
        context.scripts = list(scripts)
        return run_chain(Chain((Step("step", "Scripted"),) * len(scripts)), context, items, **options)

    yield run
    for thread in threading.enumerate():
        if thread.name.startswith("gpjc-chain"):
            thread.join(PATIENCE_S)
            assert not thread.is_alive()


def forward(items):
    yield from items


def fail_at_three(items):
    for item in items:
        if item == 3:
            raise GpjcError("three")
        yield item


def test_items_pass_in_order_through_the_smallest_queues(run):
    results = run(range(500), forward, lambda items: (2 * item for item in items), queue_bytes=1)
    assert list(results) == list(range(0, 1000, 2))


def test_a_result_comes_before_the_input_ends(run):
    seen = threading.Event()

    def source():
        yield 1
        yield seen.wait(PATIENCE_S)

    results = run(source(), forward, forward)
    assert next(results) == 1
    seen.set()
    assert list(results) == [True]


def test_a_gadget_can_notice_a_pause_in_its_input(run):
    noticed = threading.Event()

    def source():
        yield noticed.wait(PATIENCE_S)

    def watch(items):
        yield items.wait(0.01)
        noticed.set()
        yield from (items.wait(PATIENCE_S), next(items), items.wait(PATIENCE_S))

    assert list(run(source(), watch)) == [False, True, True, True]


def test_a_slow_gadget_holds_the_source_to_the_bound(run):
    made = []

    def source():
        for _ in range(200):
            made.append(None)
            yield np.empty(1 << 20, np.uint8)

    def measure(items):
        for n_taken, _ in enumerate(items, 1):
            threading.Event().wait(0.001)
            yield len(made) - n_taken

    assert max(run(source(), measure, queue_bytes=4 << 20)) <= 5


def test_an_error_stops_an_endless_source_and_spares_earlier_results(run):
    def summarise(items):
        yield from items
        yield "the scan is complete"

    results = []
    with pytest.raises(GpjcError, match="three"):
        results.extend(run(itertools.count(), forward, fail_at_three, summarise, queue_bytes=4096))
    assert results == [0, 1, 2]


def test_a_sources_error_is_raised_even_if_the_gadget_has_finished(run):
    with pytest.raises(GpjcError, match="three"):
        list(run(fail_at_three(range(9)), lambda items: [next(items)], queue_bytes=1))


def test_a_gadget_that_finishes_early_does_not_block_the_source(run):
    assert list(run(range(99), lambda items: [next(items)], queue_bytes=1)) == [0]


def test_a_blocked_source_is_interrupted(run):
    woken = threading.Event()

    def source():
        yield 3
        woken.wait(PATIENCE_S)

    with pytest.raises(GpjcError, match="three"):
        list(run(source(), fail_at_three, interrupt=woken.set))
    assert woken.is_set()


def test_closing_cancels_even_a_gadget_that_catches_exceptions(run):
    caught = []

    def stubborn(items):
        try:
            yield from items
        except Exception as error:
            caught.append(error)

    results = run(itertools.count(), stubborn, forward, queue_bytes=4096)
    assert next(results) == 0
    results.close()
    assert caught == []


def test_an_item_is_freed_while_the_source_waits(run):
    freed = threading.Event()

    def make():
        item = np.empty(10)
        weakref.finalize(item, freed.set)
        return item

    def source():
        yield make()
        yield [0] * freed.wait(PATIENCE_S)

    assert list(run(source(), forward, lambda items: map(len, items))) == [10, 1]


def test_blas_is_single_threaded_throughout(run):
    def count(_):
        yield from (each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")

    assert set(run([], count)) <= {1}
