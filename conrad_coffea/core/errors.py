"""The one exception that users are meant to catch."""

import difflib
from collections.abc import Iterable

__all__ = ["InputError", "nearest", "one_slip_apart"]


class InputError(ValueError):
    """A fault that the user can mend. The message names the file, the cause and the remedy."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the valid spelling closest to `word`, and lists the choices."""
    valid = {choice.lower(): choice for choice in choices}
    if not valid:
        return "There is none to choose from."
    close = difflib.get_close_matches(word.lower(), valid, n=1, cutoff=0.5)
    guess = f'Did you mean "{valid[close[0]]}"? ' if close else ""
    return f"{guess}Choose from: {', '.join(valid.values())}."


def one_slip_apart(first: str, second: str) -> bool:
    """Whether one letter is added, dropped or changed, or two neighbours are swapped."""
    while first and first[0] == second[:1]:
        first, second = first[1:], second[1:]
    swapped = first[:2][::-1] + first[2:]
    return first[1:] in (second, second[1:]) or second[1:] == first or swapped == second
