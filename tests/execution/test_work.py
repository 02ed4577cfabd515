import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Barrier

import pytest

from conrad_coffea import InputError
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.pools import Local
from conrad_coffea.execution.work import FEWEST_QUEUED, Work
from tests.helpers import wait_until


@dataclass
class Threads(Local):
    executor: ThreadPoolExecutor
    slots: int = 2

    def share(self, value):
        return value

    def submit(self, task, shared, item):
        return self.executor.submit(task, shared, item)


@pytest.fixture
def work(tmp_path):
    with ThreadPoolExecutor(2) as executor:
        yield Work(Threads(executor), Cache(tmp_path))


def test_tasks_that_overtake_are_stored_at_once_and_given_in_order(work, tmp_path, redone):
    def slow_first(factor, item) -> int:
        if item == 0:
            wait_until(lambda: len(list(tmp_path.rglob("*.npz"))) >= 4)
        return factor * item

    assert list(work.map(slow_first, 2, range(5), "Multiplying")) == [0, 2, 4, 6, 8]
    assert redone() == {"Multiplying": 5}
    assert list(work.map(slow_first, 2, range(6), "Multiplying")) == [0, 2, 4, 6, 8, 10]
    assert redone() == {"Multiplying": 1}
    assert list(work.map(slow_first, 3, range(2), "Multiplying")) == [0, 3]


def test_the_first_error_in_order_is_raised(work, tmp_path):
    def fail(shared, item) -> int:
        if item == 0:
            wait_until(lambda: list(tmp_path.rglob("*.npz")))
        if item < 2:
            raise ValueError(f"item {item}")
        return item

    with pytest.raises(ValueError, match="item 0"):
        list(work.map(fail, None, range(3), "Failing"))


def test_items_are_drawn_only_as_there_is_room(work):
    endless = itertools.count()
    assert next(work.map(max, 0, endless, "Comparing", keep=False)) == 0
    assert next(endless) == FEWEST_QUEUED


class Eager(Threads):
    def backlog(self, shared):
        return 100


def test_a_long_queue_brings_few_outcomes_into_the_client(tmp_path):
    finished = []

    def slow_first(shared, item) -> int:
        if item == 0:
            wait_until(lambda: len(finished) == 99)
        finished.append(item)
        return item

    with ThreadPoolExecutor(2) as executor:
        work = Work(Eager(executor), Cache(tmp_path))
        assert next(work.map(slow_first, None, itertools.count(), "Counting")) == 0
        assert len(list(tmp_path.rglob("*.npz"))) == FEWEST_QUEUED

        list(work.map(slow_first, None, range(1, 100), "Counting"))
        drawn = itertools.count(1)
        assert next(work.map(slow_first, None, itertools.chain([-1], drawn), "Counting")) == -1
        assert next(drawn) <= FEWEST_QUEUED + 1


def test_a_module_that_is_nowhere_is_named():
    with pytest.raises(InputError, match="pip install json absent_library"):
        Work().needing("json", "absent_library")


def test_a_job_runs_beside_the_tasks(work):
    both = Barrier(2, timeout=60)
    with work.meanwhile(both.wait) as outcome:
        (task,) = work.map(lambda *_: both.wait(), None, [0], "Meeting", keep=False)
        assert {task, outcome()} == {0, 1}


@pytest.mark.parametrize("inline", [False, True])
def test_the_error_of_a_job_waits_until_its_outcome_is_asked_for(work, inline):
    def refuse():
        raise InputError("no fit")

    with (Work() if inline else work).meanwhile(refuse) as outcome, pytest.raises(InputError, match="no fit"):
        outcome()
