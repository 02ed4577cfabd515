"""Which branches form a collection, and whether their lists are known to have the same lengths."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from conrad_coffea.events.names import leaf_name

__all__ = ["Form", "group", "is_list", "share_a_counter"]

Form = dict[str, Any]

BOOKKEEPING = ("fBits", "fUniqueID")
DIMENSION = re.compile(r"\[([A-Za-z_][^\[\]]*)\]")


def group(branches: Collection[str]) -> tuple[list[str], dict[str, dict[str, str]]]:
    """The branches that keep their whole name, and the others by collection and leaf. No two get one place."""
    parents = {branch.rpartition("/")[0] for branch in branches}
    dotted = {leaf_name(branch).partition(".")[0] for branch in branches if "." in branch}
    places = {}
    for branch in branches:
        collection, _, leaf = leaf_name(branch).partition(".")
        # ROOT's own members cannot be read, and a split branch only repeats what its parts hold.
        if not ("." in branch and leaf in BOOKKEEPING) and not (branch in parents and branch in dotted):
            counter = collection in dotted and branch == f"{collection}_size"
            places[branch] = (collection, leaf) if collection and leaf and not counter else None
    claims = Counter(places.values())
    whole = {branch for branch, place in places.items() if place is None or claims[place] > 1}
    while shadowed := {branch for branch, place in places.items() if place and place[0] in whole} - whole:
        whole |= shadowed
    collections: dict[str, dict[str, str]] = {}
    for branch, place in places.items():
        if place and branch not in whole:
            collections.setdefault(place[0], {})[place[1]] = branch
    return [branch for branch in places if branch in whole], collections


def is_list(form: Form) -> bool:
    return form["class"] == "ListOffsetArray" and "__array__" not in form.get("parameters", {})


def share_a_counter(collection: str, members: Collection[str], forms: Mapping[str, Form]) -> bool:
    """Whether the tree's own description says that these lists are equally long in every event."""
    named = {next(counters(collection, forms[branch], forms), None) for branch in members}
    if len(members) == 1 or (len(named) == 1 and None not in named):
        return True
    # NanoAOD puts prose where the title would name the counter. Unlike vectors, its arrays must have one.
    return (
        named <= {None, f"n{collection}"}
        and f"n{collection}" in forms
        and not any(f"n{branch}" in forms for branch in members)
        and all(parameter(forms[branch], "typename").endswith("[]") for branch in members)
    )


def counters(collection: str, form: Form, branches: Collection[str]) -> Iterator[str]:
    """As in the titles `Jet_pt[nJet]/F` and `PT[FatJet_]`."""
    for name in DIMENSION.findall(parameter(form, "__doc__")):
        if name in branches or name == f"{collection}_":
            yield name


def parameter(form: Form, name: str) -> str:
    return str(form.get("parameters", {}).get(name) or (parameter(form["content"], name) if "content" in form else ""))
