"""Respells what a user wrote as the settings' types want it, and refuses what pydantic would misread."""

from collections.abc import Iterator, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from conrad_coffea.config.documents import describe
from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError, nearest

__all__ = ["located", "respell_settings"]

Place = tuple[str | int, ...]
"""The keys and list indices that lead from the top of a config to a value."""


def respell_settings(settings: Any) -> dict[str, Any]:
    """The settings as plain dicts and lists, with each choice in its usual spelling."""
    respelled: dict[str, Any] = _respell(settings, Config, place=())
    return respelled


def located(place: Place, message: str) -> str:
    """The message after its place, as in "selection.weights[1]: …"."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in place]
    path = "".join(steps).removeprefix(".")
    return f"{path}: {message}" if path else message


def _is_section(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def _respell(value: Any, annotation: Any, place: Place) -> Any:
    if isinstance(value, BaseModel):
        value = {key: setting for key, setting in value if key in value.model_fields_set}
    elif hasattr(value, "tolist"):
        value = value.tolist()

    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return _respell(value, arguments[0], place)
    if origin in (Union, UnionType):
        return _respell_union(value, arguments, place)
    if origin is Literal:
        return _respell_choice(value, arguments, place)
    if _is_section(annotation) or origin is dict:
        return _respell_mapping(value, annotation, place)
    if origin in (tuple, list):
        return _respell_list(value, annotation, place)
    if annotation in (int, float) and isinstance(value, bool):
        raise InputError(located(place, f"{describe(value)} is not a number. Give a number."))
    if annotation is str and isinstance(value, int | float):
        raise InputError(located(place, f"expected text, but found {describe(value)}. Put it in quotes."))
    return value


def _respell_union(value: Any, annotations: tuple[Any, ...], place: Place) -> Any:
    if value is None and NoneType in annotations:
        return None
    options = [option for option in annotations if option is not NoneType]
    # The last option's fault is reported, so only those of the value's shape are tried.
    of_same_shape = [option for option in options if _is_section(option) == isinstance(value, Mapping)]
    *earlier_options, last_option = of_same_shape or options
    for option in earlier_options:
        try:
            return _respell(value, option, place)
        except InputError:
            continue
    return _respell(value, last_option, place)


def _respell_choice(value: Any, choices: tuple[Any, ...], place: Place) -> Any:
    choices_by_word = {str(choice).lower(): choice for choice in choices}
    word = str(value).strip().lower()
    if value is None or word not in choices_by_word:
        advice = nearest(str(value), map(str, choices))
        raise InputError(located(place, f"{describe(value)} is not a valid choice. {advice}"))
    return choices_by_word[word]


def _respell_mapping(value: Any, annotation: Any, place: Place) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        advice = 'Write "key: value" pairs, with a space after each colon.'
        raise InputError(located(place, f"expected a mapping, but found {describe(value)}. {advice}"))
    if not _is_section(annotation):
        _, value_type = get_args(annotation)
        return {key: _respell(setting, value_type, (*place, key)) for key, setting in value.items()}
    fields = annotation.model_fields
    for key in value:
        if key not in fields:
            advice = _where_it_belongs(key) or nearest(str(key), fields)
            raise InputError(located((*place, str(key)), f"unknown key. {advice}"))
    return {key: _respell(setting, fields[key].annotation, (*place, key)) for key, setting in value.items()}


def _respell_list(value: Any, annotation: Any, place: Place) -> list[Any]:
    if value is None and place == ("channel_by",):
        return []
    elements = [value] if isinstance(value, str | int | float) else value
    element_types = get_args(annotation)
    has_any_length = get_origin(annotation) is list or element_types[-1] is Ellipsis
    is_list = isinstance(elements, list | tuple)
    if is_list and has_any_length:
        element_types = element_types[:1] * len(elements)
    if not is_list or len(elements) != len(element_types):
        expected = "a list" if has_any_length else f"a list of {len(element_types)}"
        raise InputError(located(place, f"expected {expected}, but found {describe(value)}. Write it as [a, b]."))
    return [_respell(element, element_types[index], (*place, index)) for index, element in enumerate(elements)]


def _where_it_belongs(key: Any) -> str | None:
    """Advice for a key that exists in another section, or that was written as a dotted path."""
    homes = [path for path in _key_paths(Config) if key in (path, path.rpartition(".")[2])]
    if not homes:
        return None
    return f"It belongs at {' or '.join(map(_describe_path, homes))}."


def _key_paths(section: Any) -> Iterator[str]:
    for key, field in section.model_fields.items():
        yield key
        if _is_section(field.annotation):
            yield from (f"{key}.{path}" for path in _key_paths(field.annotation))


def _describe_path(path: str) -> str:
    if "." not in path:
        return "the top level"
    opening = path.replace(".", ": {")
    closing = "}" * path.count(".")
    return f'{path}, written "{opening}: ...{closing}"'
