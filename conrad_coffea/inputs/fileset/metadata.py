"""A dataset's metadata: the keys that steer the search, and the user's own."""

import json
import math
import os
import re
from collections.abc import Mapping
from typing import Any, Literal, get_args

from conrad_coffea.config.documents import describe
from conrad_coffea.core.errors import InputError, nearest, one_slip_apart
from conrad_coffea.inputs.fileset.datasets import Role

__all__ = ["declared_group", "declared_sum", "is_skim", "read_metadata", "steering_key"]

# Keys are compared in lower case and without separators.
KEYS = {
    "role": "role",
    "delete": "delete",
    "crosssection": "cross_section",
    "xsec": "cross_section",
    "weighted": "weighted",
}
SWITCHES = {"normalised": "normalised", "normalized": "normalised", "applyshifts": "apply_shifts"}
"""Read only if the value says yes or no. With any other value, the key is the user's own."""
LOOKALIKES = dict.fromkeys(("xs", "xsection", "xsecpb", "xsecfb", "crosssec", "crosssectionpb"), "cross_section")
LOOKALIKES |= {"crosssectionfb": "cross_section", "deletion": "delete", "unweighted": "weighted"}
RESERVED = {
    "dataset",
    "filename",
    "treename",
    "metadata",
    "entrystart",
    "entrystop",
    "fileuuid",
    "numentries",
    "uuid",
    "clusters",
    "preload",
}

ROLES = {role: role for role in get_args(Role)}
DELETIONS = {
    "photon": "photon",
    "photons": "photon",
    "muons": "muons",
    "muon": "muons",
    "dimuon": "muons",
    "none": None,
}
BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_metadata(given: Any, *, need_role: bool) -> dict[str, Any]:
    """The user's keys as JSON values, plus role, delete, cross_section and weighted in their normal spelling."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f'metadata is {describe(given)}. Give a mapping such as {{"role": "data"}}.')
    own = {str(key): _json_value(key, value) for key, value in given.items()}
    _check_keys(own)
    metadata: dict[str, Any] = {}
    for key, value in own.items():
        if (name := steering_key(key)) and value is not None:
            normal = _normal_value(name, value)
            if metadata.setdefault(name, normal) != normal:
                raise InputError(f'metadata: "{key}" contradicts another spelling of {name}. Keep one.')
            own[key] = normal
    if need_role and "role" not in metadata:
        raise InputError(
            'it has no role. Write it as {"files": [...], "metadata": {"role": "data"}}, '
            'with the role "data", "control", "background" or "signal".'
        )
    for key, value in own.items():
        if _fold(key) in SWITCHES and str(value).lower() in BOOLEANS:
            metadata[SWITCHES[_fold(key)]] = BOOLEANS[str(value).lower()]
    if "cross_section" in metadata:
        declared_sum(own)
    if metadata.get("role") == "background":
        metadata |= _uncertainty(own)
    return own | {"role": "data", "delete": None, "cross_section": None, "weighted": True} | metadata


def is_skim(metadata: Mapping[str, Any]) -> bool | None:
    """PocketCoffea's `isSkim`, if it is there."""
    return BOOLEANS.get(str(_lookup(metadata, "isskim")).lower())


def declared_group(metadata: Mapping[str, Any]) -> str | None:
    """The `control_group` of a control, or the `signal_group` of a signal."""
    value = _lookup(metadata, f"{metadata.get('role')}group")
    return None if value is None else str(value)


def declared_sum(metadata: Mapping[str, Any]) -> float | Literal["read"] | None:
    """The generator weights of all the dataset's files before their skim, under PocketCoffea's name for them."""
    value = _lookup(metadata, "sumgenweights")
    if str(value).lower() == "read":
        return "read"
    if value is None or is_skim(metadata) is False:
        return None
    if not 0 < _number(value) < math.inf:
        raise InputError(
            f"metadata.sum_genweights: {describe(value)} is not a positive number. "
            'Give the sum of the generator weights before the skim, or "read" for that of the events in the files.'
        )
    return _number(value)


def _lookup(metadata: Mapping[str, Any], folded: str) -> Any:
    return next((value for key, value in metadata.items() if _fold(key) == folded), None)


def steering_key(key: str) -> str | None:
    """The normal spelling of `key`, if the search reads it."""
    return KEYS.get(_fold(key))


def _fold(key: str) -> str:
    return re.sub(r"[-_\s]", "", key.lower())


def _check_keys(metadata: dict[str, Any]) -> None:
    present = {steering_key(key) for key in metadata}
    for key, value in metadata.items():
        if key in RESERVED:
            raise InputError(f'metadata: coffea reserves the key "{key}". Rename it, or move it out of the metadata.')
        word = _fold(key)
        meant = LOOKALIKES.get(word) or next((KEYS[known] for known in KEYS if one_slip_apart(word, known)), None)
        if word in ("weight", "weights") and isinstance(value, bool):
            meant = "weighted"
        if meant and meant not in present:
            raise InputError(
                f'metadata: unknown key "{key}". Did you mean "{meant}"? If the key is your own, give "{meant}" too.'
            )


def _normal_value(key: str, value: Any) -> Any:
    if key == "cross_section":
        return _cross_section(value)
    tables: dict[str, Mapping[str, Any]] = {"role": ROLES, "delete": DELETIONS, "weighted": BOOLEANS}
    word = str(value).strip().lower()
    if word not in tables[key]:
        choices = dict.fromkeys(str(choice).lower() for choice in tables[key].values())
        raise InputError(f"metadata.{key}: {describe(value)} is not a valid choice. {nearest(word, choices)}")
    return tables[key][word]


def _number(value: Any) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan


def _uncertainty(own: dict[str, Any]) -> dict[str, float]:
    for key, value in own.items():
        if _fold(key) == "uncertainty" and value is not None:
            if not 0 <= _number(value) < math.inf:
                raise InputError(
                    f"metadata.uncertainty: {describe(value)} is not a number of 0 or more. "
                    "Give the yield's relative uncertainty, such as 0.3 for 30%, or leave it out."
                )
            return {"uncertainty": _number(value)}
    for key in own:
        if _fold(key) != "uncertainty" and one_slip_apart(_fold(key), "uncertainty"):
            raise InputError(f'metadata: unknown key "{key}". Did you mean "uncertainty"?')
    return {}


def _cross_section(value: Any) -> float:
    number = _number(value)
    if not 0 < number < math.inf:
        raise InputError(
            f"metadata.cross_section: {describe(value)} is not a positive number. "
            "Give it in pb without the unit, or leave it out."
        )
    return number


def _json_value(key: Any, value: Any) -> Any:
    def convert(item: Any) -> Any:
        return item.tolist() if hasattr(item, "tolist") else os.fspath(item)

    try:
        return json.loads(json.dumps(value, allow_nan=False, default=convert))
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f"metadata.{key}: the value cannot be saved as JSON. Use text, finite numbers, lists and mappings."
        ) from None
