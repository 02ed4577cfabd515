"""Whether the events can carry a search. All of this runs before any training."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, above, fingerprint, mix
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.reading import Events
from conrad_coffea.inputs.samples import Sample, lowest, tables
from conrad_coffea.models.randomness import EventHash
from conrad_coffea.significance.background.drift import OUTER_EVENTS, has_hard_end
from conrad_coffea.significance.slicing import Cuts
from conrad_coffea.steps.duplicates import refuse_duplicates, repeats

__all__ = ["FEWEST", "Setup", "check_for_scoring", "check_for_search", "validation_cut"]

FEWEST = 200
"""Events in the tail and in the sideband, of the data and of the control."""
VALIDATION_SHARE = 0.25
SOME_EVENTS = 100_000
MOST_FOR_THE_FLOW = 0.7
MOST_TIES = 1e-3
MOST_SIMULATED = 2.0
MOST_BEYOND = 20
"""Events outside the control's range of M, for each one that is expected there."""


@dataclass(frozen=True)
class Setup:
    """Events that are fit to be searched."""

    source: str
    config: Config
    variables: Variables
    data: list[Sample]
    control: list[Sample]
    blind: bool = False
    backgrounds: list[Sample] = field(default_factory=list)

    @property
    def samples(self) -> list[Sample]:
        return self.data + self.control + self.backgrounds

    @property
    def seed(self) -> int:
        return self.variables.event_hash.seed

    @property
    def flow_fraction(self) -> float:
        """Of the control. A small one gives more, or the seed's choice of events would move `z_global`."""
        wanted = self.config.flow.min_events / max(sum(sample.rows for sample in self.control), 1)
        return max(self.config.flow.fraction, min(wanted, MOST_FOR_THE_FLOW))

    def reseeded(self, seed: int) -> "Setup":
        return replace(
            self, variables=replace(self.variables, event_hash=replace(self.variables.event_hash, seed=seed))
        )


def _ranges(samples: list[Sample], *columns: str) -> list[tuple[float, float]]:
    filled = (table for table in tables(samples) if len(table["weight"]))
    ends = np.array([[(table[name].min(), table[name].max()) for name in columns] for table in filled], float)
    return [(one.min(), one.max()) for one in ends.swapaxes(0, 1)] if len(ends) else [(1.0, 1.0)] * len(columns)


def _as_counts(source: str, data: list[Sample]) -> list[Sample]:
    """The data with unit weights. A weight common to all events means nothing, and any other is refused."""
    [(low, high)] = _ranges(data, "weight")
    if low <= 0 or not math.isclose(low, high, rel_tol=1e-6):
        raise InputError(
            f"{source}: the data ({_names(data)}) have weights from {low:g} to {high:g}, "
            'but significances need event counts. Unweight the events, or count each once: set "weighted": false in '
            "the metadata, and give the data no cross section."
        )
    return [replace(sample, counted=True) for sample in data]


def _names(samples: list[Sample]) -> str:
    return ", ".join(sample.name for sample in samples)


def _refuse_empty(events: Events, samples: list[Sample]) -> None:
    if samples and not any(sample.rows for sample in samples):
        flow = ", ".join(f"{cut} {count}" for cut, count in events.cutflow[samples[0].name].items() if cut != "tail")
        raise InputError(
            f"{events.source}: {_names(samples)}: no events are left after the cuts ({flow}). Loosen the selection."
        )


def _refuse_too_few(events: Events, samples: list[Sample], config: Config, blind: bool) -> None:
    _refuse_empty(events, samples)
    role, names = samples[0].role, _names(samples)
    sums = np.zeros((2, 2))
    for table in tables(samples):
        tail = above(table[config.tail_variable], config.tail_cut)
        sums += [np.bincount(tail, table["weight"] ** power, 2) for power in (1, 2)]
    for side, (region, remedy) in enumerate([("sideband", "raise"), ("tail", "lower")][: 1 if blind else 2]):
        effective = sums[0, side] ** 2 / sums[1, side] if sums[0, side] > 0 else 0.0
        if effective < FEWEST:
            raise InputError(
                f"{events.source}: {names}: too few {role} events in the {region} to train on: {effective:.0f} "
                f"(effective), where at least {FEWEST} are needed. Add files, or {remedy} tail_cut."
            )


def validation_cut(config: Config, m: Array) -> float:
    """The config's, or else the value that leaves the top of the sideband above it."""
    if config.validation_cut is not None:
        return config.validation_cut
    sideband = m[m <= config.tail_cut]
    # With ties, the quantile may be the highest value of all.
    highest_possible = sideband[sideband < sideband.max()].max(initial=sideband.min())
    return float(min(np.quantile(sideband, 1 - VALIDATION_SHARE, method="lower"), highest_possible))


def _refuse_narrow_validation(source: str, samples: list[Sample], config: Config, cut: float) -> None:
    cuts, variable = [cut, config.tail_cut], config.tail_variable
    zones = (np.bincount(np.searchsorted(cuts, table[variable]), minlength=3) for table in tables(samples))
    under, over, _ = np.sum(list(zones), axis=0)
    if min(under, over) < FEWEST / 4:
        raise InputError(
            f"{source}: {_names(samples)}: too few events on one side of {variable} = {cuts[0]:g} to validate: "
            f"{under} below and {over} above. Add files, or move validation_cut towards the middle of the sideband."
        )


def _refuse_extrapolation(source: str, data: list[Sample], control: list[Sample], variable: str) -> None:
    """Only a control that was cut short. Data beyond the end of one that peters out may be a signal, and are listed."""
    [(low, high)], outside = _ranges(control, variable), 0
    for sign, end in ((-1, low), (1, high)):
        outer = np.concatenate([np.sort(sign * table[variable])[-OUTER_EVENTS:] for table in tables(control)])
        outside += has_hard_end(outer) * sum(int(np.sum(sign * table[variable] > sign * end)) for table in tables(data))
    expected = sum(sample.rows for sample in data) / max(sum(sample.rows for sample in control), 1)
    if outside > MOST_BEYOND * max(expected, 1):
        [(first, last)] = _ranges(data, variable)
        raise InputError(
            f"{source}: {outside:,} data events lie beyond the control sample's range of {variable} ({low:g} to "
            f"{high:g}; the data's is {first:g} to {last:g}). The control stops there as if it had been cut. "
            "Extend it, or cut both to the same range."
        )


def _refuse_thin_control(source: str, control: list[Sample], variable: str, cuts: Cuts) -> None:
    counts = sum(np.bincount(cuts.zones(table[variable]), table["weight"] > 0, 3) for table in tables(control))
    for zone, count in zip(("lower sideband", "validation region", "tail"), np.ravel(counts), strict=True):
        if count < FEWEST / 4:
            raise InputError(
                f"{source}: too few control events to test the data: {count:.0f} in the {zone}, where {FEWEST // 4} "
                "are needed. Add control files, or remove the control to get scores and plain yields only."
            )


def _backgrounds(events: Events, data: list[Sample]) -> list[Sample]:
    """Those with events. Together they must leave the control something to stand for."""
    samples = [sample for sample in events.with_role("background") if sample.rows]
    totals = {sample.name: sum(float(table["weight"].sum()) for table in tables([sample])) for sample in samples}
    for name, total in totals.items():
        if total <= 0:
            raise InputError(f"{events.source}: the weights of {name} sum to {total:g}. Add files, or remove it.")
    if 0 < (seen := sum(sample.rows for sample in data)) < sum(totals.values()) / MOST_SIMULATED:
        raise InputError(
            f"{events.source}: the simulated backgrounds ({_names(samples)}) expect {sum(totals.values()):,.0f} "
            f"events, but the data have {seen:,}. Check the cross sections (pb) and the luminosity (1/fb)."
        )
    return samples


def check_for_search(events: Events, config: Config, seed: int, blind: bool = False) -> Setup:
    data, control = _as_counts(events.source, events.with_role("data")), events.with_role("control")
    _refuse_too_few(events, data, config, blind)
    _refuse_too_few(events, control, config, blind=False)
    some = lowest(tables(data), lambda table: mix(table["event_id"]).astype(float), SOME_EVENTS)
    cut = validation_cut(config, some[config.tail_variable].astype(float))
    for samples in (data, control):
        _refuse_narrow_validation(events.source, samples, config, cut)
    refuse_duplicates(events.source, data + control)
    _refuse_extrapolation(events.source, data, control, config.tail_variable)
    for feature, (low, high) in zip(config.features, _ranges(control, *config.features), strict=True):
        if low == high:
            raise InputError(f'{events.source}: the feature "{feature}" is constant in the control. Remove it.')
    columns = (config.tail_variable, *config.features)
    both = data + control
    ties = sum(count for *_, count in repeats(both, lambda table: fingerprint(*(table[name] for name in columns))))
    # Events with equal values would share their folds, and then not be independent draws.
    coarse = ties > MOST_TIES * sum(sample.rows for sample in both)
    event_hash = EventHash(seed, (*columns, "event_id") if coarse else columns)
    return Setup(
        events.source,
        config,
        Variables(config.tail_variable, config.features, event_hash),
        data,
        control,
        blind,
        _backgrounds(events, data),
    )


def check_for_scoring(events: Events, config: Config, variables: Variables, cuts: Cuts) -> Setup:
    """Trained models take any number of events, and any role may be absent."""
    data, control = _as_counts(events.source, events.with_role("data")), events.with_role("control")
    _refuse_empty(events, data)
    _refuse_empty(events, control)
    refuse_duplicates(events.source, data + control)
    if data and control:
        _refuse_thin_control(events.source, control, variables.tail, cuts)
    if control:
        _refuse_extrapolation(events.source, data, control, variables.tail)
    return Setup(events.source, config, variables, data, control, cuts.blind, _backgrounds(events, data))
