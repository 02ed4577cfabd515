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
"""The parameter of the events that lists the collections with one object an event."""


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

    Lists of different lengths, such as `jet_ak4_pt` and `jet_ak8_pt`, each keep their own under `events.jet`. If lists
    share no counter branch, `events.jet` reads them all to compare their lengths, and `events["jet", "pt"]` only one.
    """

    def __init__(self, base_form: Form, *args: Any, **kwargs: Any) -> None:
        super().__init__(base_form, *args, **kwargs)
        forms = _fields_of(self._form)
        whole, collections = group(forms)
        fields = {name: collect(name, leaves, forms) for name, leaves in collections.items()}
        for branch in whole:
            # `weights[3]` and `event/weight` go by their bare names, where those are free.
            bare_name = leaf_name(branch)
            is_free = "." not in bare_name and bare_name not in forms and bare_name not in fields
            fields[bare_name if is_free else branch] = forms[branch]
        _set_fields(self._form, fields)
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
        forms = _fields_of(base_form)
        super().__init__(base_form, *args, **kwargs)
        fields = _fields_of(self._form)
        whole, collections = group(forms)
        for name, leaves in collections.items():
            if not _is_list_of_records(fields.get(name)):
                continue
            leaf_forms = {leaf: forms[branch] for leaf, branch in leaves.items()}
            are_lists = all(map(is_list, leaf_forms.values()))
            if not (are_lists and share_a_counter(name, leaves.values(), forms)):
                fields[name] = unzipped(fields[name], leaf_forms)
        for branch in whole:
            # Such as `HT_ratio` beside `HT`: coffea would hide one of them.
            prefix = branch.partition("_")[0]
            if prefix != branch and prefix in forms:
                fields[branch] = forms[branch]
        _set_fields(self._form, fields)
        self._form["parameters"][SINGLE] = []

    @classmethod
    def behavior(cls) -> dict[Any, Any]:
        return {**super().behavior(), ("*", "NanoEvents"): TreeEvents}


def _fields_of(record_form: Form) -> dict[str, Form]:
    return dict(zip(record_form["fields"], record_form["contents"], strict=True))


def _set_fields(record_form: Form, fields: dict[str, Form]) -> None:
    record_form["fields"] = list(fields)
    record_form["contents"] = list(fields.values())


def _is_list_of_records(form: Form | None) -> bool:
    return form is not None and is_list(form) and "fields" in form["content"]


def collect(name: str, leaves: dict[str, str], forms: dict[str, Form]) -> Form:
    """The form of a collection: a list of records if its leaves are known to be equally long, and else a record."""
    leaf_forms = {leaf: forms[branch] for leaf, branch in leaves.items()}
    if not all(map(is_list, leaf_forms.values())):
        return record(leaf_forms)
    if not share_a_counter(name, leaves.values(), forms):
        return record(leaf_forms) | {"parameters": {UNCHECKED: ""}}
    # Offsets from a leaf that is read anyway spare the counter branch, which slimmed files may lack.
    donor = next(leaf_forms[leaf] for leaf in (*MOST_READ, *leaf_forms) if leaf in leaf_forms)
    content = record({leaf: form["content"] for leaf, form in leaf_forms.items()})
    return {"class": "ListOffsetArray", "offsets": donor["offsets"], "content": content, "form_key": donor["form_key"]}


def unzipped(collection: Form, leaf_forms: dict[str, Form]) -> Form:
    """A collection of coffea's with each branch's own offsets. What coffea derived keeps the collection's."""
    content = collection["content"]
    leaves = {leaf: leaf_forms.get(leaf, collection | {"content": form}) for leaf, form in _fields_of(content).items()}
    if not all(map(is_list, leaves.values())):
        return record(leaves)
    record_name = content.get("parameters", {}).get("__record__", "")
    return record(leaves) | {"parameters": {UNCHECKED: record_name}}


def record(leaves: dict[str, Form]) -> Form:
    return {"class": "RecordArray", "fields": list(leaves), "contents": list(leaves.values()), "form_key": None}
