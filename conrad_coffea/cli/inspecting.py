"""`conrad inspect`: each source in turn."""

from collections.abc import Sequence

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.inspection.overview import inspect

__all__ = ["inspect_all"]


def inspect_all(sources: Sequence[str]) -> None:
    """A source at fault does not keep the others from being shown."""
    problems, gap = [], ""
    for source in sources:
        try:
            found = inspect(source)
        except InputError as error:
            problems.append(str(error))
            continue
        problems += found.problems if found.failed else []
        if text := found.text():
            print(gap + text, flush=True)
            gap = "\n"
    if problems:
        raise InputError("\n".join(problems))
