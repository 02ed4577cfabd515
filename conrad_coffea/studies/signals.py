"""The signals of a fileset, each with its events in every channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.inputs.fileset.loading import find_signal
from conrad_coffea.inputs.fileset.metadata import declared_group, steering_key
from conrad_coffea.method.events import Events
from conrad_coffea.method.sensitivity.expected import Signal
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.test import signal_events
from conrad_coffea.studies.context import StudyContext

__all__ = ["SignalModel", "batches", "load_signal", "scanned_key", "signal_names"]

A_TASK = 5
"""Signals that share one fit of the background."""
BOOKKEEPING = ("sumgenweights", "nevents", "size", "uncertainty", "luminosity")


@dataclass(frozen=True)
class SignalModel:
    name: str
    events: Signal
    in_tail: float
    """The sum of its weights there."""
    cross_section: float | None
    """In pb, if that and a luminosity set the weights."""
    parameters: dict[str, float]
    """The numbers in its metadata."""

    @property
    def pb_an_event(self) -> float | None:
        return self.cross_section / self.in_tail if self.cross_section else None


def signal_names(analysis: Analysis, wanted: str | Sequence[str] | None) -> list[str]:
    """By default all. Datasets of one `signal_group` go by its name."""
    if wanted is None:
        return list(
            dict.fromkeys(declared_group(one.metadata) or one.name for one in analysis.fileset.with_role("signal"))
        )
    names = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    for name in names:
        find_signal(analysis.fileset, name)
    return names


def load_signal(context: StudyContext, name: str) -> SignalModel:
    parts = [[one for one in setup.signals if name in (one.name, one.group)] for setup in context.setups]
    by_channel = list(map(signal_events, context.setups, parts))
    config = context.session.config
    total = sum(float(events.weights[events.m > config.tail_cut].sum()) for events in by_channel)
    if not total > 0:
        raise InputError(
            f"{context.events.source}: no events of {name} are left in the tail after the cuts. Loosen the selection, "
            "or name the other signals with --signal."
        )

    def scaled(events: Events) -> Events:
        variations = {variation: scaled(varied) for variation, varied in events.variations.items()}
        return replace(events, weights=events.weights / total, variations=variations)

    # Datasets of one channel are parts of the signal, and each channel has the whole of it.
    own = max(parts, key=len)
    stated = [one.metadata["cross_section"] for one in own]
    cross_section = sum(stated) if all(stated) and config.for_channel("").luminosity else None
    numbers = {
        key: float(value)
        for key, value in own[0].metadata.items()
        if type(value) in (int, float) and not steering_key(key) and key not in config.channel_by
        if key.lower().replace("_", "") not in BOOKKEEPING
    }
    return SignalModel(name, Signal(list(map(scaled, by_channel))), total, cross_section, numbers)


def batches(signals: list[SignalModel]) -> list[list[SignalModel]]:
    return [signals[at : at + A_TASK] for at in range(0, len(signals), A_TASK)]


def scanned_key(signals: Sequence[SignalModel], wanted: str | None) -> str | None:
    """A number in which all signals differ, `mass` before others."""
    keys = [
        key
        for key in (signals[0].parameters if signals else ())
        if len({one.parameters.get(key, signals[0].parameters[key]) for one in signals}) == len(signals) > 1
    ]
    if wanted is not None and wanted not in keys:
        raise InputError(
            f'The signals do not each have another number under "{wanted}" in their metadata. Name those of one curve '
            f"with --signal. {nearest(wanted, keys) if keys else ''}".strip()
        )
    return wanted or min(keys, key=lambda key: key.lower() != "mass", default=None)
