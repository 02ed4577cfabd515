"""Which channel a dataset belongs to, and whether the channels of a fileset are complete."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.inputs.fileset.datasets import Fileset, Role

__all__ = ["channel_of", "check_channels"]


def channel_of(metadata: Mapping[str, Any], config: Config) -> str:
    """The channel's name. It is empty without channels, and for a signal that belongs to all of them."""
    values = [metadata.get(key) for key in config.channel_by]
    return "" if None in values else "_".join(map(str, values))


def check_channels(fileset: Fileset, config: Config, needs: tuple[Role, ...]) -> None:
    """Refuse a fileset unless each of its channels has a clear name, its luminosity and the roles that are needed."""
    if not config.channel_by:
        if config.channel_luminosity:
            raise InputError(
                "The config has channel_luminosity, but no channels. Add channel_by, or give one luminosity."
            )
        return
    channels = _find_channels(fileset, config)
    if not channels:
        raise InputError(f'{fileset.source}: no dataset has "{config.channel_by[0]}" in its metadata. Add it to each.')
    for channel in channels:
        roles = {dataset.role for dataset in fileset.datasets if channel_of(dataset.metadata, config) == channel.name}
        mention = f'the channel "{channel.name}" of {channel.first_dataset}'
        for role in needs:
            if role not in roles:
                raise InputError(
                    f"{fileset.source}: {mention} has no {role} dataset. Add one with the same "
                    f"{' and '.join(config.channel_by)} in its metadata, or remove the channel's datasets."
                )
        if config.channel_luminosity and channel.name not in config.channel_luminosity:
            advice = nearest(channel.name, config.channel_luminosity)
            raise InputError(f"{fileset.source}: the config's channel_luminosity lacks {mention}. {advice}")


@dataclass(frozen=True)
class _Channel:
    name: str
    values: list[str]
    """What the metadata has under each key of `channel_by`."""
    first_dataset: str

    def __str__(self) -> str:
        return f'"{self.name}" ({", ".join(self.values)})'


def _find_channels(fileset: Fileset, config: Config) -> list[_Channel]:
    channels: dict[str, _Channel] = {}
    for dataset in fileset.datasets:
        place = f"{fileset.source}: {dataset.name}"
        values = [dataset.metadata.get(key) for key in config.channel_by]
        if dataset.role == "signal" and all(value is None for value in values):
            continue
        for key, value in zip(config.channel_by, values, strict=True):
            if not isinstance(value, str | int | float) or not str(value).strip():
                raise InputError(
                    f'{place} has no name or number under "{key}" in its metadata, and channel_by splits the search by '
                    "that key. Add it. A dataset that serves several channels must be split between them."
                )
        name = channel_of(dataset.metadata, config)
        channel = _Channel(name=name, values=list(map(str, values)), first_dataset=dataset.name)
        namesake = channels.setdefault(name.casefold(), channel)
        if namesake.values != channel.values:
            raise InputError(
                f"{place} is in the channel {channel}, and {namesake.first_dataset} in {namesake}, which cannot be "
                "told apart. Spell them alike, or give one another name."
            )
    return list(channels.values())
