"""A `Config` from files and mappings, with messages that give the place and the remedy."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from conrad_coffea.config.documents import describe, read_document, to_yaml
from conrad_coffea.config.settings import PRESETS, Config
from conrad_coffea.core.errors import InputError, nearest

__all__ = ["RESERVED_COLUMN", "dump_config", "load_config"]

RESERVED_COLUMN = re.compile(
    r"weight|score|fold|step|event_id|injected|excess|level|level_drawn|bin|z_[0-9]+|origin_.*"
)
Place = tuple[str | int, ...]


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
    name, content = (str(source), read_document(source)) if isinstance(source, str | Path) else ("config", source)
    settings: dict[str, Any] = {}
    for label, layer in (
        ("config defaults", defaults),
        ("preset", preset and PRESETS[preset.lower()]),
        (name, content),
    ):
        try:
            _check_format(layer)
            settings = _merge(settings, _normalise(layer, Config, ()))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    try:
        config = Config.model_validate(settings)
    except ValidationError as error:
        faults = [_explain(fault) for fault in error.errors()]
    else:
        faults = [*_cut_faults(config, cuts), *_list_faults(config)]
    if faults:
        raise InputError("\n".join(f"{name}: {fault}" for fault in faults[:5]))
    return config


def dump_config(config: Config) -> str:
    """Every setting, as YAML that loads back equal."""
    return to_yaml(config.model_dump(mode="json"))


def _check_format(layer: Any) -> None:
    # This comes before the keys are checked, since a newer format has keys that are unknown here.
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


def _fault(place: Sequence[str | int], message: str) -> str:
    path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place).removeprefix(".")
    return f"{path}: {message}" if path else message


def _is_section(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _normalise(value: Any, annotation: Any, place: Place) -> Any:
    """Respell `value` as `annotation` wants it, and refuse what pydantic would misread or explain badly."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if isinstance(value, BaseModel):
        value = {key: item for key, item in value if key in value.model_fields_set}
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if origin is Annotated:
        return _normalise(value, arguments[0], place)
    if origin in (Union, UnionType):
        options = [option for option in arguments if option is not NoneType]
        if value is None and NoneType in arguments:
            return None
        return _normalise_any(value, options, place)
    if origin is Literal:
        choices = {str(choice).lower(): choice for choice in arguments}
        if value is None or str(value).strip().lower() not in choices:
            advice = nearest(str(value), map(str, arguments))
            raise InputError(_fault(place, f"{describe(value)} is not a valid choice. {advice}"))
        return choices[str(value).strip().lower()]
    if _is_section(annotation) or origin is dict:
        return _normalise_mapping(value, annotation, place)
    if origin in (tuple, list):
        return _normalise_list(value, annotation, place)
    if annotation in (int, float) and isinstance(value, bool):
        raise InputError(_fault(place, f"{describe(value)} is not a number. Give a number."))
    if annotation is str and isinstance(value, int | float):
        raise InputError(_fault(place, f"expected text, but found {describe(value)}. Put it in quotes."))
    return value


def _normalise_any(value: Any, options: list[Any], place: Place) -> Any:
    # The last option's fault is reported, so only those of the value's shape are tried.
    options = [option for option in options if _is_section(option) == isinstance(value, Mapping)] or options
    try:
        return _normalise(value, options[0], place)
    except InputError:
        if len(options) == 1:
            raise
        return _normalise_any(value, options[1:], place)


def _normalise_mapping(value: Any, annotation: Any, place: Place) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        advice = 'Write "key: value" pairs, with a space after each colon.'
        raise InputError(_fault(place, f"expected a mapping, but found {describe(value)}. {advice}"))
    if not _is_section(annotation):
        return {key: _normalise(item, get_args(annotation)[1], (*place, key)) for key, item in value.items()}
    fields = annotation.model_fields
    for key in value:
        if key not in fields:
            homes = [path for path in _key_paths(Config) if key in (path, path.rpartition(".")[2])]
            advice = f"It belongs at {' or '.join(map(_nested, homes))}." if homes else nearest(str(key), fields)
            raise InputError(_fault((*place, str(key)), f"unknown key. {advice}"))
    return {key: _normalise(item, fields[key].annotation, (*place, key)) for key, item in value.items()}


def _normalise_list(value: Any, annotation: Any, place: Place) -> list[Any]:
    arguments = get_args(annotation)
    any_length = get_origin(annotation) is list or arguments[-1] is Ellipsis
    items = (
        [] if value is None and place == ("channel_by",) else [value] if isinstance(value, str | int | float) else value
    )
    if not isinstance(items, list | tuple) or not (any_length or len(items) == len(arguments)):
        wanted = "a list" if any_length else f"a list of {len(arguments)}"
        raise InputError(_fault(place, f"expected {wanted}, but found {describe(value)}. Write it as [a, b]."))
    return [
        _normalise(item, arguments[0 if any_length else index], (*place, index)) for index, item in enumerate(items)
    ]


def _key_paths(section: Any) -> Iterator[str]:
    for key, field in section.model_fields.items():
        yield key
        if _is_section(field.annotation):
            yield from (f"{key}.{path}" for path in _key_paths(field.annotation))


def _nested(path: str) -> str:
    if "." not in path:
        return "the top level"
    return f'{path}, written "{path.replace(".", ": {")}: ...{"}" * path.count(".")}"'


def _explain(fault: Mapping[str, Any]) -> str:
    cause = fault["msg"].replace("Input should", "It should")
    if fault["type"] in ("float_parsing", "int_parsing"):
        cause = f"{cause.partition(',')[0]}, without units, commas or arithmetic"
    if fault["loc"] == ("luminosity",) and isinstance(fault["input"], Mapping):
        cause += ". Those of channels go under channel_luminosity"
    if fault["input"] is None:
        return _fault(fault["loc"], "it has no value. Give one, or remove the key to take the default.")
    return _fault(fault["loc"], f"{describe(fault['input'])} is not valid. {cause}.")


def _cut_faults(config: Config, cuts: bool) -> Iterator[str]:
    variable, tail, validation = config.tail_variable, config.tail_cut, config.validation_cut
    floor = {"met": config.selection.met, "jet_pt": config.selection.jet_pt}.get(variable) if cuts else None
    if floor is not None and tail <= floor:
        yield (
            f"tail_cut ({tail:g}) is not above selection.{variable} ({floor:g}), so the sideband is empty. "
            f"Raise tail_cut or lower selection.{variable}."
        )
    elif validation is not None and (validation >= tail or (floor is not None and validation <= floor)):
        above = "" if floor is None else f"above selection.{variable} ({floor:g}) and "
        yield f"validation_cut ({validation:g}) is outside the sideband. Put it {above}below tail_cut ({tail:g})."
    low, high = config.selection.dimuon_mass
    if not 0 <= low < high:
        yield f"selection.dimuon_mass: [{low:g}, {high:g}] is not a window. Give [low, high] with 0 <= low < high."


def _list_faults(config: Config) -> Iterator[str]:
    lists: dict[str, Sequence[Any]] = {"features": config.features, "working_points": config.working_points}
    for key, items in lists.items():
        if not items:
            yield f"{key}: the list is empty. Give at least one, or remove the key to take the default."
        seen = set()
        for item in items:
            if item in seen:
                yield f"{key}: {describe(item)} is listed twice. Keep one."
            seen.add(item)
    for key, names in (("features", config.features), ("tail_variable", (config.tail_variable,))):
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
