"""A `Config` from files and mappings, with messages that give the place and the remedy."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from conrad_coffea.config.documents import describe, read_document, to_yaml
from conrad_coffea.config.settings import PRESETS, Config
from conrad_coffea.config.spelling import located, respell_settings
from conrad_coffea.core.errors import InputError, nearest

__all__ = ["RESERVED_COLUMN", "dump_config", "load_config"]

RESERVED_COLUMN = re.compile(
    r"weight|score|fold|step|event_id|injected|excess|level|level_drawn|bin|z_[0-9]+|origin_.*"
)
MOST_FAULTS_SHOWN = 5


def load_config(
    source: str | Path | Mapping[str, Any] | Config | None = None,
    *,
    preset: str | None = None,
    defaults: Mapping[str, Any] | None = None,
    cuts: bool = True,
) -> Config:
    """Merge key by key, each over the last: the class's defaults, `defaults`, the preset and `source`.

    A `Config` contributes the fields that were set explicitly. Without `cuts`, as for tables, the selection does not
    apply, and so cannot contradict the tail cut.
    """
    if preset is not None and preset.lower() not in PRESETS:
        raise InputError(f'Unknown preset "{preset}". {nearest(preset, PRESETS)}')
    if isinstance(source, str | Path):
        name = str(source)
        content = read_document(source)
    else:
        name = "config"
        content = source

    settings = _read_layer("config defaults", defaults)
    if preset is not None:
        settings = _merge(settings, _read_layer("preset", PRESETS[preset.lower()]))
    settings = _merge(settings, _read_layer(name, content))
    try:
        config = Config.model_validate(settings)
    except ValidationError as error:
        faults = [_explain(fault) for fault in error.errors()]
    else:
        faults = [*_cut_faults(config, cuts), *_list_faults(config), *_name_faults(config)]
    if faults:
        raise InputError("\n".join(f"{name}: {fault}" for fault in faults[:MOST_FAULTS_SHOWN]))
    return config


def dump_config(config: Config) -> str:
    """Every setting, as YAML that loads back equal."""
    return to_yaml(config.model_dump(mode="json"))


def _read_layer(name: str, layer: Any) -> dict[str, Any]:
    try:
        # The format is checked before the keys, since a newer format has keys that are unknown here.
        _refuse_newer_format(layer)
        return respell_settings(layer)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _refuse_newer_format(layer: Any) -> None:
    version = str(layer.get("format")) if isinstance(layer, Mapping) else ""
    known = Config.model_fields["format"].default
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", version) and float(version) > known:
        raise InputError(f"format {version} is newer than format {known}, which is read here. Upgrade conrad-coffea.")


def _merge(lower: dict[str, Any], upper: dict[str, Any]) -> dict[str, Any]:
    merged = lower | upper
    for key in lower.keys() & upper.keys():
        if isinstance(lower[key], dict) and isinstance(upper[key], dict):
            merged[key] = _merge(lower[key], upper[key])
    return merged


def _explain(fault: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in a user's words."""
    place = fault["loc"]
    value = fault["input"]
    if value is None:
        return located(place, "it has no value. Give one, or remove the key to take the default.")
    cause = fault["msg"].replace("Input should", "It should")
    if fault["type"] in ("float_parsing", "int_parsing"):
        cause = f"{cause.partition(',')[0]}, without units, commas or arithmetic"
    if place == ("luminosity",) and isinstance(value, Mapping):
        cause += ". Those of channels go under channel_luminosity"
    return located(place, f"{describe(value)} is not valid. {cause}.")


def _cut_faults(config: Config, selection_applies: bool) -> Iterator[str]:
    variable = config.tail_variable
    tail_cut = config.tail_cut
    validation_cut = config.validation_cut
    selection_cuts = {"met": config.selection.met, "jet_pt": config.selection.jet_pt} if selection_applies else {}
    sideband_start = selection_cuts.get(variable, -math.inf)
    if tail_cut <= sideband_start:
        yield (
            f"tail_cut ({tail_cut:g}) is not above selection.{variable} ({sideband_start:g}), so the sideband is "
            f"empty. Raise tail_cut or lower selection.{variable}."
        )
    elif validation_cut is not None and not sideband_start < validation_cut < tail_cut:
        bounds = f"below tail_cut ({tail_cut:g})"
        if variable in selection_cuts:
            bounds = f"above selection.{variable} ({sideband_start:g}) and {bounds}"
        yield f"validation_cut ({validation_cut:g}) is outside the sideband. Put it {bounds}."
    low, high = config.selection.dimuon_mass
    if not 0 <= low < high:
        yield f"selection.dimuon_mass: [{low:g}, {high:g}] is not a window. Give [low, high] with 0 <= low < high."


def _list_faults(config: Config) -> Iterator[str]:
    lists: dict[str, Sequence[Any]] = {"features": config.features, "working_points": config.working_points}
    for key, values in lists.items():
        if not values:
            yield f"{key}: the list is empty. Give at least one, or remove the key to take the default."
        seen = set()
        for value in values:
            if value in seen:
                yield f"{key}: {describe(value)} is listed twice. Keep one."
            seen.add(value)


def _name_faults(config: Config) -> Iterator[str]:
    columns = {"features": config.features, "tail_variable": (config.tail_variable,)}
    for key, names in columns.items():
        for name in names:
            if not name.strip():
                yield f"{key}: a name is empty. Give the name of a column."
            elif RESERVED_COLUMN.fullmatch(name):
                yield (
                    f'{key}: "{name}" is reserved for a column of the output. Choose another name, in the table or '
                    "the processor too."
                )
    if config.tail_variable in config.features:
        yield (
            f'features: "{config.tail_variable}" is the tail variable, of which the score must be independent. '
            "Remove it from the features."
        )
