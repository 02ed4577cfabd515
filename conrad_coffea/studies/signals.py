"""The signals of a fileset, each with its events in every channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.inputs.fileset.loading import find_signal
from conrad_coffea.inputs.fileset.metadata import declared_group, steering_key
from conrad_coffea.inputs.normalisation import PER_FEMTOBARN
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.events import Events
from conrad_coffea.method.sensitivity.expected import Signal
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.test import signal_events
from conrad_coffea.studies.context import StudyContext

__all__ = ["SignalModel", "batches", "load_signal", "scanned_key", "signal_names"]

SIGNALS_A_TASK = 5
"""They share one fit of the background."""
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
    efficiency: float | None
    """The share of its produced events that are selected and lie in the tail. It needs the cross section."""

    @property
    def pb_an_event(self) -> float | None:
        return self.cross_section / self.in_tail if self.cross_section else None


def signal_names(analysis: Analysis, wanted: str | Sequence[str] | None) -> list[str]:
    """By default all. Datasets of one `signal_group` go by its name."""
    if wanted is None:
        datasets = analysis.fileset.with_role("signal")
        return list(dict.fromkeys(declared_group(dataset.metadata) or dataset.name for dataset in datasets))
    names = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    for name in names:
        find_signal(analysis.fileset, name)
    return names


def _scaled(events: Events, factor: float) -> Events:
    variations = {name: _scaled(varied, factor) for name, varied in events.variations.items()}
    return replace(events, weights=events.weights * factor, variations=variations)


def _parameters(sample: Sample, config: Config) -> dict[str, float]:
    """The numbers in a dataset's metadata that describe the physics."""
    parameters = {}
    for key, value in sample.metadata.items():
        if type(value) not in (int, float) or steering_key(key) or key in config.channel_by:
            continue
        if key.lower().replace("_", "") not in BOOKKEEPING:
            parameters[key] = float(value)
    return parameters


def load_signal(context: StudyContext, name: str) -> SignalModel:
    config = context.session.config
    samples_by_channel = [
        [sample for sample in setup.signals if name in (sample.name, sample.group)] for setup in context.setups
    ]
    by_channel = list(map(signal_events, context.setups, samples_by_channel))
    in_tail = sum(float(events.weights[events.m > config.tail_cut].sum()) for events in by_channel)
    if not in_tail > 0:
        raise InputError(
            f"{context.events.source}: no events of {name} are left in the tail after the cuts. Loosen the selection, "
            "or name the other signals with --signal."
        )

    # Datasets of one channel are parts of the signal, and each channel has the whole of it.
    samples = max(samples_by_channel, key=len)
    cross_sections = [sample.metadata["cross_section"] for sample in samples]
    luminosity = config.for_channel("").luminosity
    cross_section = sum(cross_sections) if all(cross_sections) and luminosity else None
    return SignalModel(
        name=name,
        events=Signal([_scaled(events, 1 / in_tail) for events in by_channel]),
        in_tail=in_tail,
        cross_section=cross_section,
        parameters=_parameters(samples[0], config),
        efficiency=in_tail / (cross_section * luminosity * PER_FEMTOBARN) if cross_section and luminosity else None,
    )


def batches(signals: list[SignalModel]) -> list[list[SignalModel]]:
    return [signals[start : start + SIGNALS_A_TASK] for start in range(0, len(signals), SIGNALS_A_TASK)]


def _tells_apart(key: str, signals: Sequence[SignalModel]) -> bool:
    values = {signal.parameters[key] for signal in signals if key in signal.parameters}
    return len(values) == len(signals) > 1


def scanned_key(signals: Sequence[SignalModel], wanted: str | None) -> str | None:
    """A number in which all signals differ, `mass` before others."""
    keys = [key for key in signals[0].parameters if _tells_apart(key, signals)] if signals else []
    if wanted is not None and wanted not in keys:
        hint = nearest(wanted, keys) if keys else ""
        raise InputError(
            f'The signals do not each have another number under "{wanted}" in their metadata. Name those of one curve '
            f"with --signal. {hint}".strip()
        )
    return wanted or min(keys, key=lambda key: key.lower() != "mass", default=None)
