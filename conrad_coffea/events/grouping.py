"""Which branches form a collection, and whether their lists are known to have the same lengths."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from conrad_coffea.events.names import leaf_name

__all__ = ["Form", "group", "is_list", "share_a_counter"]

Form = dict[str, Any]

BOOKKEEPING = ("fBits", "fUniqueID")
DIMENSION = re.compile(r"\[([A-Za-z_][^\[\]]*)\]")


class Place(NamedTuple):
    collection: str
    leaf: str


def group(branches: Collection[str]) -> tuple[list[str], dict[str, dict[str, str]]]:
    """The branches that keep their whole name, and the others by collection and leaf. No two get one place."""
    places = _places(branches)
    claims = Counter(places.values())
    whole = {branch for branch, place in places.items() if place is None or claims[place] > 1}
    # A collection cannot have the name of a whole branch. Its members then stay whole, and may block others in turn.
    while blocked := {branch for branch, place in places.items() if place and place.collection in whole} - whole:
        whole |= blocked
    collections: dict[str, dict[str, str]] = {}
    for branch, place in places.items():
        if place and branch not in whole:
            collections.setdefault(place.collection, {})[place.leaf] = branch
    return [branch for branch in places if branch in whole], collections


def _places(branches: Collection[str]) -> dict[str, Place | None]:
    """For each branch worth reading, the place that its name asks for, if any."""
    parents = {branch.rpartition("/")[0] for branch in branches}
    dotted_collections = {leaf_name(branch).partition(".")[0] for branch in branches if "." in branch}
    places = {}
    for branch in branches:
        collection, _, leaf = leaf_name(branch).partition(".")
        # ROOT's own members cannot be read, and a split branch only repeats what its parts hold.
        is_bookkeeping = "." in branch and leaf in BOOKKEEPING
        is_split = branch in parents and branch in dotted_collections
        if is_bookkeeping or is_split:
            continue
        is_counter = collection in dotted_collections and branch == f"{collection}_size"
        places[branch] = Place(collection, leaf) if collection and leaf and not is_counter else None
    return places


def is_list(form: Form) -> bool:
    return form["class"] == "ListOffsetArray" and "__array__" not in form.get("parameters", {})


def share_a_counter(collection: str, members: Collection[str], forms: Mapping[str, Form]) -> bool:
    """Whether the tree's own description says that these lists are equally long in every event."""
    counters = {_counter(collection, forms[branch], forms) for branch in members}
    if len(members) == 1 or (len(counters) == 1 and None not in counters):
        return True
    # NanoAOD puts prose where the title would name the counter. Unlike vectors, its arrays must have one.
    usual_counter = f"n{collection}"
    names_another = not counters <= {None, usual_counter}
    has_own_counter = any(f"n{branch}" in forms for branch in members)
    are_arrays = all(_parameter(forms[branch], "typename").endswith("[]") for branch in members)
    return usual_counter in forms and are_arrays and not names_another and not has_own_counter


def _counter(collection: str, form: Form, branches: Collection[str]) -> str | None:
    """The counter that a branch's title names, as in `Jet_pt[nJet]/F` and `PT[FatJet_]`."""
    dimensions = DIMENSION.findall(_parameter(form, "__doc__"))
    return next((name for name in dimensions if name in branches or name == f"{collection}_"), None)


def _parameter(form: Form, name: str) -> str:
    """That of the form, or else of the nearest form inside it that has one."""
    if value := form.get("parameters", {}).get(name):
        return str(value)
    return _parameter(form["content"], name) if "content" in form else ""
