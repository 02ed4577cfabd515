"""A NanoEvents schema that groups leaves into collections and demands none of them."""

from typing import Any

from coffea.nanoevents import BaseSchema

from conrad_coffea.events.names import leaf_name

__all__ = ["TreeSchema"]

Form = dict[str, Any]

BOOKKEEPING = ("fBits", "fUniqueID")
MOST_READ = ("PT", "pt", "Weight")


class TreeSchema(BaseSchema):
    """Delphes or NanoAOD trees, whole or slimmed, under the file's own names.

    `events.FatJet.PT` and `events.FatJet.Tau` (τ₁…τ₅) are lists, and `events.MissingET.MET` is one number an event.
    In NanoAOD, `FatJet_pt` is `events.FatJet.pt`. There are no vector behaviours and no cross-references.
    """

    def __init__(self, base_form: Form, *args: Any, **kwargs: Any) -> None:
        super().__init__(base_form, *args, **kwargs)
        fields: dict[str, Form] = {}
        collections: dict[str, dict[str, Form]] = {}
        for branch, form in zip(self._form["fields"], self._form["contents"], strict=True):
            collection, _, leaf = leaf_name(branch).partition(".")
            if not leaf:
                fields[collection] = form
            elif leaf not in BOOKKEEPING and not branch.endswith("_size"):
                collections.setdefault(collection, {})[leaf] = form
        fields |= {name: zip_leaves(leaves) for name, leaves in collections.items()}
        self._form["fields"], self._form["contents"] = list(fields), list(fields.values())


def zip_leaves(leaves: dict[str, Form]) -> Form:
    if any(form["class"] != "ListOffsetArray" for form in leaves.values()):
        return record(leaves)
    content = record({name: form["content"] for name, form in leaves.items()})
    if "MET" in leaves:
        # Delphes stores missing momentum as a list of one.
        return content
    # Offsets from a leaf that is read anyway spare the counter branch, which slimmed files may lack.
    donor = next((leaves[name] for name in MOST_READ if name in leaves), next(iter(leaves.values())))
    return {"class": "ListOffsetArray", "offsets": donor["offsets"], "content": content, "form_key": donor["form_key"]}


def record(leaves: dict[str, Form]) -> Form:
    return {"class": "RecordArray", "fields": list(leaves), "contents": list(leaves.values()), "form_key": None}
