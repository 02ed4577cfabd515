"""Which channel a dataset belongs to, and whether the channels of a fileset are complete."""

from collections.abc import Mapping
from typing import Any

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.inputs.fileset.datasets import Fileset, Role

__all__ = ["channel_of", "check_channels"]


def channel_of(metadata: Mapping[str, Any], config: Config) -> str:
    """Empty without channels, and for a signal that belongs to all of them."""
    values = [metadata.get(key) for key in config.channel_by]
    return "" if None in values else "_".join(map(str, values))


def check_channels(fileset: Fileset, config: Config, needs: tuple[Role, ...]) -> None:
    """Each channel must have the roles that are needed."""
    if config.channel_luminosity and not config.channel_by:
        raise InputError("The config has channel_luminosity, but no channels. Add channel_by, or give one luminosity.")
    found: dict[str, tuple[str, list[str], str]] = {}
    for dataset in fileset.datasets if config.channel_by else ():
        place, name = f"{fileset.source}: {dataset.name}", channel_of(dataset.metadata, config)
        values = [dataset.metadata.get(key) for key in config.channel_by]
        if dataset.role == "signal" and all(value is None for value in values):
            continue
        for key, value in zip(config.channel_by, values, strict=True):
            if not isinstance(value, str | int | float) or not str(value).strip():
                raise InputError(
                    f'{place} has no name or number under "{key}" in its metadata, and channel_by splits the search by '
                    "that key. Add it. A dataset that serves several channels must be split between them."
                )
        first = found.setdefault(name.casefold(), (name, list(map(str, values)), dataset.name))
        if first[1] != list(map(str, values)):
            raise InputError(
                f'{place} is in the channel "{name}" ({", ".join(map(str, values))}), and {first[2]} in "{first[0]}" '
                f"({', '.join(first[1])}), which cannot be told apart. Spell them alike, or give one another name."
            )
    names = [name for name, *_ in found.values()]
    for name, _, example in found.values():
        roles = {one.role for one in fileset.datasets if channel_of(one.metadata, config) == name}
        for role in (role for role in needs if role not in roles):
            raise InputError(
                f'{fileset.source}: the channel "{name}" of {example} has no {role} dataset. Add one with the same '
                f"{' and '.join(config.channel_by)} in its metadata, or remove the channel's datasets."
            )
        if config.channel_luminosity and name not in config.channel_luminosity:
            raise InputError(
                f'{fileset.source}: the config\'s channel_luminosity lacks the channel "{name}" of {example}. '
                f"{nearest(name, config.channel_luminosity)}"
            )
    if config.channel_by and not names:
        raise InputError(f'{fileset.source}: no dataset has "{config.channel_by[0]}" in its metadata. Add it to each.')
