"""A Dask task that is submitted again when its events were out of reach, or were lost with a worker.

Dask itself repeats the tasks of a lost worker. It cannot replace a copy that the client had sent there.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from threading import Event
from typing import Any

from conrad_coffea.execution.copies import Copies
from conrad_coffea.execution.entries import Unreachable

__all__ = ["LOOK_AGAIN", "Job"]

MOST_ATTEMPTS = 6
"""A task that ends each of its workers must not go on for ever."""
LOOK_AGAIN = 1.0
"""Seconds. Dask calls back only once for a task."""


def _call_each(listeners: list[Callable[[Any], object]], future: Any) -> None:
    for listener in listeners:
        listener(future)


class Job:
    """It has the methods of a future, but moves on only when asked whether it is `done`.

    `submit` gives a new Dask future each time. With `inputs`, it is first called when all of those have ended.
    """

    def __init__(self, submit: Callable[[], Any], copies: Copies, inputs: Sequence["Job"] = ()) -> None:
        self._submit = submit
        self._copies = copies
        self._inputs = inputs
        self._attempts = 0
        self._changed = changed = Event()
        self._listeners: list[Callable[[Any], object]] = [lambda _: changed.set()]
        # Dask keeps the callback, which therefore must not refer to the job, or that would keep its outcome alive.
        self._notify = partial(_call_each, self._listeners)
        self.remote: Any = None
        for job in inputs:
            job.add_done_callback(self._notify)
        if not inputs:
            self._start()

    def _start(self) -> None:
        self._attempts += 1
        self.remote = self._submit()
        self.remote.add_done_callback(self._notify)

    def add_done_callback(self, listener: Callable[[Any], object]) -> None:
        """`listener` is called whenever it is worth asking again."""
        self._listeners.append(listener)
        if self.remote is not None and self.remote.done():
            listener(self.remote)

    def _can_be_mended(self) -> bool:
        if self._attempts >= MOST_ATTEMPTS or self._copies.client.status != "running":
            return False
        if self.remote.status == "error" and isinstance(self.remote.exception(), Unreachable):
            self._copies.are_needed = True
            return True
        return self._copies.are_needed and self.remote.status == "cancelled"

    def done(self) -> bool:
        if self.remote is not None and self.remote.status == "finished":
            return True
        # Each input is asked, so that each moves on.
        inputs_done = [job.done() for job in self._inputs]
        if not all(inputs_done):
            return False
        if self.remote is not None and not self.remote.done():
            return False
        if self.remote is None or self._can_be_mended():
            self._start()
            return False
        return True

    def exception(self) -> BaseException | None:
        error: BaseException | None = self.remote.exception()
        return error

    def result(self) -> Any:
        while True:
            while not self.done():
                self._changed.wait(LOOK_AGAIN)
                self._changed.clear()
            try:
                return self.remote.result()
            except (CancelledError, Unreachable):
                # The outcome was lost before it could be fetched.
                if not self._can_be_mended():
                    raise
