"""Progress bars on standard error. Steps that run side by side share one display."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

__all__ = ["Advance", "progress_bar"]

Advance = Callable[[], None]
"""Called when one more task has ended."""

_LOCK = threading.Lock()
_DISPLAYS: list[Progress] = []
"""The display that is open, once for each of its bars that is still running."""


def _new_display() -> Progress:
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    display = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    display.start()
    return display


@contextmanager
def progress_bar(label: str, total: int | None, shown: bool = True) -> Iterator[Advance]:
    """Without a `total`, the bar only counts."""
    if not shown or total == 0:
        yield lambda: None
        return
    with _LOCK:
        display = _DISPLAYS[0] if _DISPLAYS else _new_display()
        _DISPLAYS.append(display)
        bar = display.add_task(f"{label:<24}", total=total)
    try:
        yield lambda: display.advance(bar)
        if total is None:
            counted = next(task.completed for task in display.tasks if task.id == bar)
            display.update(bar, total=counted)
    finally:
        with _LOCK:
            _DISPLAYS.pop()
            if not _DISPLAYS:
                display.stop()
