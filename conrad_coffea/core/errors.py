"""The one exception that users are meant to catch."""

import difflib
from collections.abc import Iterable

__all__ = ["InputError", "nearest", "one_slip_apart"]


class InputError(ValueError):
    """A fault that the user can mend. The message names the file, the cause and the remedy."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the valid spelling closest to `word`, and lists the choices."""
    spellings = {choice.lower(): choice for choice in choices}
    if not spellings:
        return "There is none to choose from."
    listing = f"Choose from: {', '.join(spellings.values())}."
    similar = difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=0.5)
    if not similar:
        return listing
    return f'Did you mean "{spellings[similar[0]]}"? {listing}'


def one_slip_apart(first: str, second: str) -> bool:
    """Whether one letter is added, dropped or changed, or two neighbours are swapped."""
    # Without their common start, the words differ in their first letter.
    while first and first[0] == second[:1]:
        first = first[1:]
        second = second[1:]
    is_added = first[1:] == second
    is_dropped = first == second[1:]
    is_changed = first[1:] == second[1:]
    is_swapped = first[:2][::-1] + first[2:] == second
    return is_added or is_dropped or is_changed or is_swapped
