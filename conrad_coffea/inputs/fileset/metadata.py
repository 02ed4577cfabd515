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

__all__ = ["declared_group", "declared_sum", "is_skim", "read_metadata", "simplify_key", "steering_key"]

# Keys are compared in lower case and without separators.
KEYS = {
    "role": "role",
    "delete": "delete",
    "crosssection": "cross_section",
    "xsec": "cross_section",
    "weighted": "weighted",
}
SWITCHES = {"normalised": "normalised", "normalized": "normalised", "applyshifts": "apply_shifts"}
"""These are read only if the value says yes or no. With any other value, the key is the user's own."""
LOOKALIKES = {
    "xs": "cross_section",
    "xsection": "cross_section",
    "xsecpb": "cross_section",
    "xsecfb": "cross_section",
    "crosssec": "cross_section",
    "crosssectionpb": "cross_section",
    "crosssectionfb": "cross_section",
    "deletion": "delete",
    "unweighted": "weighted",
}
"""Keys that are refused, with the one that was probably meant. Ignoring them would give a wrong number in silence."""
DEFAULTS = {"role": "data", "delete": None, "cross_section": None, "weighted": True}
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
"""The keys that coffea's Runner fills in itself."""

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

CHOICES: dict[str, Mapping[str, Any]] = {"role": ROLES, "delete": DELETIONS, "weighted": BOOLEANS}


def read_metadata(given: Any, *, need_role: bool) -> dict[str, Any]:
    """The user's keys as JSON values, plus role, delete, cross_section and weighted in their normal spelling."""
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise InputError(f'metadata is {describe(given)}. Give a mapping such as {{"role": "data"}}.')
    written = {str(key): _json_value(key, value) for key, value in given.items()}
    _check_keys(written)

    steering: dict[str, Any] = {}
    for key, value in written.items():
        name = steering_key(key)
        if name is None or value is None:
            continue
        written[key] = _normal_value(name, value)
        if name in steering and steering[name] != written[key]:
            raise InputError(f'metadata: "{key}" contradicts another spelling of {name}. Keep one.')
        steering[name] = written[key]
    if need_role and "role" not in steering:
        raise InputError(
            'it has no role. Write it as {"files": [...], "metadata": {"role": "data"}}, '
            'with the role "data", "control", "background" or "signal".'
        )
    steering |= _switches(written)
    if "cross_section" in steering:
        # This refuses a faulty sum now, before any file is read.
        declared_sum(written)
    if steering.get("role") == "background":
        steering |= _uncertainty(written)
    return written | DEFAULTS | steering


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
    number = _number_or_nan(value)
    if not 0 < number < math.inf:
        raise InputError(
            f"metadata.sum_genweights: {describe(value)} is not a positive number. "
            'Give the sum of the generator weights before the skim, or "read" for that of the events in the files.'
        )
    return number


def steering_key(key: str) -> str | None:
    """The normal spelling of `key`, if the search reads it."""
    return KEYS.get(simplify_key(key))


def simplify_key(key: str) -> str:
    """The key in lower case and without separators, which is how keys are compared."""
    return re.sub(r"[-_\s]", "", key.lower())


def _lookup(metadata: Mapping[str, Any], simple_key: str) -> Any:
    return next((value for key, value in metadata.items() if simplify_key(key) == simple_key), None)


def _check_keys(metadata: dict[str, Any]) -> None:
    present = {steering_key(key) for key in metadata}
    for key, value in metadata.items():
        if key in RESERVED:
            raise InputError(f'metadata: coffea reserves the key "{key}". Rename it, or move it out of the metadata.')
        meant = _probably_meant(simplify_key(key), value)
        if meant and meant not in present:
            raise InputError(
                f'metadata: unknown key "{key}". Did you mean "{meant}"? If the key is your own, give "{meant}" too.'
            )


def _probably_meant(simple_key: str, value: Any) -> str | None:
    """The steering key that a key resembles."""
    if simple_key in ("weight", "weights") and isinstance(value, bool):
        return "weighted"
    if simple_key in LOOKALIKES:
        return LOOKALIKES[simple_key]
    return next((name for spelling, name in KEYS.items() if one_slip_apart(simple_key, spelling)), None)


def _normal_value(key: str, value: Any) -> Any:
    if key == "cross_section":
        return _cross_section(value)
    choices = CHOICES[key]
    word = str(value).strip().lower()
    if word not in choices:
        advice = nearest(word, [str(choice).lower() for choice in choices.values()])
        raise InputError(f"metadata.{key}: {describe(value)} is not a valid choice. {advice}")
    return choices[word]


def _switches(written: dict[str, Any]) -> dict[str, bool]:
    switches = {}
    for key, value in written.items():
        name = SWITCHES.get(simplify_key(key))
        word = str(value).lower()
        if name and word in BOOLEANS:
            switches[name] = BOOLEANS[word]
    return switches


def _number_or_nan(value: Any) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan


def _uncertainty(written: dict[str, Any]) -> dict[str, float]:
    for key, value in written.items():
        if simplify_key(key) == "uncertainty" and value is not None:
            number = _number_or_nan(value)
            if not 0 <= number < math.inf:
                raise InputError(
                    f"metadata.uncertainty: {describe(value)} is not a number of 0 or more. "
                    "Give the yield's relative uncertainty, such as 0.3 for 30%, or leave it out."
                )
            return {"uncertainty": number}
    for key in written:
        simple_key = simplify_key(key)
        if simple_key != "uncertainty" and one_slip_apart(simple_key, "uncertainty"):
            raise InputError(f'metadata: unknown key "{key}". Did you mean "uncertainty"?')
    return {}


def _cross_section(value: Any) -> float:
    number = _number_or_nan(value)
    if not 0 < number < math.inf:
        raise InputError(
            f"metadata.cross_section: {describe(value)} is not a positive number. "
            "Give it in pb without the unit, or leave it out."
        )
    return number


def _json_value(key: Any, value: Any) -> Any:
    """The value as it comes back from JSON, since that is how a run stores it."""
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=_array_or_path))
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f"metadata.{key}: the value cannot be saved as JSON. Use text, finite numbers, lists and mappings."
        ) from None


def _array_or_path(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else os.fspath(value)
