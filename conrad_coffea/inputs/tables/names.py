"""What a column's name says that it holds, in the spellings that analyses use."""

import re
from collections.abc import Iterable

__all__ = ["event_numbers", "is_weight"]

WEIGHT = re.compile(
    r".*(weight(?!ed)|wgt|wght|scale ?factor|scale ?1 ?fb).*|(.* )?(s|ev|evt|event|gen|mc|pu|lumi|xs|xsec)?wts?( .*)?"
    r"|(.* )?(s|evt|event|gen|mc|xs|xsec)w( .*)?|(evt|event|gen|mc|tot|total|norm|xs|xsec|lumi|pu) w"
    r"|w (mc|gen|evt|event|nom|nominal|tot|total|norm|xs|xsec|lumi|pu)"
)
NO_EVENT_WEIGHT = re.compile(r".*(up|down| dn)|(n|num) .*|(m|pt) wt|sum.*")
"""A variation, a count of weights, their sum, or a quantity of a W boson."""
NUMBERS = tuple(
    re.compile(rf"(.*[ .])?f?({stem}) ?(number|num|nr|no|nb|id)?")
    for stem in ("i?run", "lumi|(lumi|luminosity) ?(block|section|sec)|ls|lbn?", "i?(event|evt|ev)")
)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name)).lower()


def is_weight(name: str) -> bool:
    """Whether this looks like an event's weight. A capital W is taken for the boson."""
    words = re.sub(r"pile ?up", "pu", _words(name))
    boson = "w" in words.split() and "W" in name and "weight" not in words
    return name == "w" or bool(WEIGHT.fullmatch(words) and not NO_EVENT_WEIGHT.fullmatch(words) and not boson)


def event_numbers(columns: Iterable[str]) -> tuple[str, ...]:
    """The columns of the run, the luminosity block and the event, as far as there are any. Nothing without the last."""
    plainest = {name: _words(name) for name in sorted(columns, key=len)}
    counted = ("n", "num", "is", "has", "good", "pass")
    usable = {name: words for name, words in plainest.items() if words.partition(" ")[0] not in counted}
    found = [next((name for name, words in usable.items() if one.fullmatch(words)), None) for one in NUMBERS]
    return tuple(filter(None, found)) if found[-1] else ()
