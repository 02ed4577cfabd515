"""The files beside the events on which a user's processor may depend, so that a change to one is noticed."""

import importlib.util
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from conrad_coffea.columnar.siblings import imported_names, root_modules
from conrad_coffea.columnar.userfile import UserProcessor

__all__ = ["imported_files", "stamps"]


def stamps(values: Iterable[Any]) -> list[tuple[int, int]]:
    """The sizes and times of those values that name local files."""
    file_stamps = []
    for value in values:
        if isinstance(value, dict | list | tuple):
            file_stamps += stamps(value.values() if isinstance(value, dict) else value)
        with suppress(OSError, TypeError, ValueError):
            if Path(value).is_file():
                status = Path(value).stat()
                file_stamps.append((status.st_size, status.st_mtime_ns))
    return file_stamps


def imported_files(processor: UserProcessor) -> Iterator[Any]:
    """The files of its modules, and its arguments, which may name more.

    The modules beside the processor are left out: its digest has their text, and looking them up would run them.
    """
    yield from processor.arguments
    beside = root_modules(processor.siblings)
    for source in (processor.source, *processor.siblings.values()):
        for name in imported_names(source):
            if name.partition(".")[0] not in beside:
                with suppress(ImportError, ValueError):
                    yield getattr(importlib.util.find_spec(name), "origin", None)
