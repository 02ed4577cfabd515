"""NanoEvents schemas under which every branch has the values and lengths that uproot reads."""

from contextlib import suppress
from typing import Any

import awkward as ak
from coffea.nanoevents import BaseSchema, NanoAODSchema
from coffea.nanoevents.methods import base

from conrad_coffea.events.graphs import is_tracer
from conrad_coffea.events.grouping import Form, group, is_list, share_a_counter
from conrad_coffea.events.names import leaf_name

__all__ = ["CheckedNanoAODSchema", "TreeSchema"]

MOST_READ = ("PT", "pt", "Weight")
UNCHECKED = "unchecked_lists"
"""Marks a record of lists that becomes a list of records if their lengths agree. Its value names those records."""
SINGLE = "one_an_event"


class TreeEvents(base.NanoEventsArray):
    """A schema sees no data, so what depends on the lists' lengths is settled when a collection is asked for."""

    def __getitem__(self, where: Any) -> Any:
        value = super().__getitem__(where)
        if isinstance(where, str) and self.ndim == 1:
            value = zipped_if_aligned(value)
        name = where[0] if isinstance(where, tuple) and where else where
        if isinstance(name, str) and self.ndim == 1 and name in self.layout.purelist_parameter(SINGLE):
            return without_lists_of_one(value)
        return value


def zipped_if_aligned(collection: ak.Array) -> ak.Array:
    name = collection.layout.purelist_parameter(UNCHECKED)
    if name is None:
        return collection
    leaves = {leaf: collection[leaf] for leaf in collection.fields}
    counts = (ak.num(values) for values in leaves.values())
    first = next(counts)
    if not is_tracer(collection) and not all(ak.all(other == first) for other in counts):
        return collection
    zipped = ak.zip(leaves, depth_limit=2, behavior=collection.behavior, attrs=collection.attrs)
    # coffea refuses its vector behaviours to a collection that lacks one of their fields.
    with suppress(ValueError):
        return ak.with_name(zipped, name) if name else zipped
    return zipped


def without_lists_of_one(value: Any) -> Any:
    if not isinstance(value, ak.Array) or value.ndim == 1:
        return value
    return value[:, 0] if is_tracer(value) or ak.all(ak.num(value) == 1) else value


class TreeSchema(BaseSchema):
    """Any tree, whole or slimmed, under the file's own names.

    `events.FatJet.PT` and `events.FatJet.Tau` (τ₁…τ₅) are lists, and `events.MissingET.MET` is one number an event.
    `FatJet_pt` is `events.FatJet.pt`, unless there is also a branch `FatJet`: then both keep their names. There are no
    vector behaviours and no cross-references.
    """

    def __init__(self, base_form: Form, *args: Any, **kwargs: Any) -> None:
        super().__init__(base_form, *args, **kwargs)
        forms = dict(zip(self._form["fields"], self._form["contents"], strict=True))
        whole, collections = group(forms)
        fields = {name: collect(name, leaves, forms) for name, leaves in collections.items()}
        for branch in whole:
            # `weights[3]` and `event/weight` go by their bare names, where those are free.
            bare = leaf_name(branch)
            fields[branch if "." in bare or bare in forms or bare in fields else bare] = forms[branch]
        self._form["fields"], self._form["contents"] = list(fields), list(fields.values())
        # Delphes stores missing momentum as a list of one.
        self._form["parameters"][SINGLE] = [
            name for name, leaves in collections.items() if "." in leaves.get("MET", "")
        ]

    @classmethod
    def behavior(cls) -> dict[Any, Any]:
        return {**super().behavior(), ("*", "NanoEvents"): TreeEvents}


class CheckedNanoAODSchema(NanoAODSchema):
    """coffea's schema, for files that have been skimmed or added to. It trusts no name for a list's lengths."""

    warn_missing_crossrefs = False

    def __init__(self, base_form: Form, *args: Any, **kwargs: Any) -> None:
        forms = dict(zip(base_form["fields"], base_form["contents"], strict=True))
        super().__init__(base_form, *args, **kwargs)
        fields = dict(zip(self._form["fields"], self._form["contents"], strict=True))
        whole, collections = group(forms)
        for name, leaves in collections.items():
            built = fields.get(name)
            if built and is_list(built) and "fields" in built["content"]:
                lists = all(is_list(forms[branch]) for branch in leaves.values())
                if not (lists and share_a_counter(name, leaves.values(), forms)):
                    fields[name] = unzipped(built, {leaf: forms[branch] for leaf, branch in leaves.items()})
        fields |= {branch: forms[branch] for branch in whole if branch.partition("_")[0] in forms.keys() - {branch}}
        self._form["fields"], self._form["contents"] = list(fields), list(fields.values())
        self._form["parameters"][SINGLE] = []

    @classmethod
    def behavior(cls) -> dict[Any, Any]:
        return {**super().behavior(), ("*", "NanoEvents"): TreeEvents}


def collect(name: str, leaves: dict[str, str], forms: dict[str, Form]) -> Form:
    own = {leaf: forms[branch] for leaf, branch in leaves.items()}
    if not all(map(is_list, own.values())):
        return record(own)
    if not share_a_counter(name, leaves.values(), forms):
        return record(own) | {"parameters": {UNCHECKED: ""}}
    # Offsets from a leaf that is read anyway spare the counter branch, which slimmed files may lack.
    donor = next((own[leaf] for leaf in MOST_READ if leaf in own), next(iter(own.values())))
    content = record({leaf: form["content"] for leaf, form in own.items()})
    return {"class": "ListOffsetArray", "offsets": donor["offsets"], "content": content, "form_key": donor["form_key"]}


def unzipped(built: Form, own: dict[str, Form]) -> Form:
    """A collection of coffea's with each branch's own offsets. What coffea derived keeps the collection's."""
    content = built["content"]
    leaves = {
        leaf: built | {"content": form} for leaf, form in zip(content["fields"], content["contents"], strict=True)
    }
    leaves |= {leaf: form for leaf, form in own.items() if leaf in leaves}
    if not all(map(is_list, leaves.values())):
        return record(leaves)
    return record(leaves) | {"parameters": {UNCHECKED: content.get("parameters", {}).get("__record__", "")}}


def record(leaves: dict[str, Form]) -> Form:
    return {"class": "RecordArray", "fields": list(leaves), "contents": list(leaves.values()), "form_key": None}
