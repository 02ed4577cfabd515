"""Whether the events can carry a search. All of this runs before any training."""

import math
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.passes import total
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.inputs.summary import OUTER_EVENTS
from conrad_coffea.method.events import Cuts

__all__ = [
    "FEWEST",
    "as_counts",
    "backgrounds",
    "refuse_empty",
    "refuse_extrapolation",
    "refuse_narrow_validation",
    "refuse_thin_control",
    "refuse_too_few",
    "refuse_useless_features",
    "validation_cut",
]

FEWEST = 200
"""Events in the tail and in the sideband, of the data and of the control."""
VALIDATION_SHARE = 0.25
MOST_SIMULATED = 2.0
"""Expected simulated events for each data event."""
MOST_BEYOND = 20
"""Events outside the control's range of M, for each one that is expected there."""
IDENTICAL = 1 - 1e-11
"""The squared correlation that single precision leaves of two identical features."""
LAST_EVENTS = 20


def as_counts(events: Events) -> list[Sample]:
    """The data with unit weights. A weight common to all events means nothing, and any other is refused."""
    data = events.with_role("data")
    if any(sample.rows for sample in data):
        low, high = events.summary(data).weight_range
        if low <= 0 or not math.isclose(low, high, rel_tol=1e-6):
            raise InputError(
                f"{events.source}: the data ({_names(data)}) have weights from {low:g} to {high:g}, but significances "
                'need event counts. Unweight the events, or count each once: set "weighted": false in the metadata, '
                "and give the data no cross section."
            )
    return [replace(sample, counted=True) for sample in data]


def _names(samples: list[Sample]) -> str:
    return ", ".join(sample.name for sample in samples)


def refuse_empty(events: Events, samples: list[Sample]) -> None:
    if samples and not any(sample.rows for sample in samples):
        flow = ", ".join(f"{cut} {count}" for cut, count in events.cutflow[samples[0].name].items() if cut != "tail")
        raise InputError(
            f"{events.source}: {_names(samples)}: no events are left after the cuts ({flow}). Loosen the selection."
        )


def refuse_too_few(events: Events, samples: list[Sample], blind: bool) -> None:
    refuse_empty(events, samples)
    summary = events.summary(samples)
    regions = ["sideband"] if blind else ["sideband", "tail"]
    for index, region in enumerate(regions):
        sum_weights = summary.weights[index]
        effective = sum_weights**2 / summary.squares[index] if sum_weights > 0 else 0.0
        if effective < FEWEST:
            remedy = "raise" if region == "sideband" else "lower"
            raise InputError(
                f"{events.source}: {_names(samples)}: too few {samples[0].role} events in the {region} to train on: "
                f"{effective:.0f} (effective), where at least {FEWEST} are needed. Add files, or {remedy} tail_cut."
            )


def validation_cut(config: Config, m: Array) -> float:
    """The config's, or else the value that leaves the top of the sideband above it."""
    if config.validation_cut is not None:
        return config.validation_cut
    sideband = m[m <= config.tail_cut]
    # With ties, the quantile may be the highest value of all.
    highest_possible = sideband[sideband < sideband.max()].max(initial=sideband.min())
    return float(min(np.quantile(sideband, 1 - VALIDATION_SHARE, method="lower"), highest_possible))


def _count_zones(variable: str, cuts: list[float], table: Table) -> Array:
    return np.bincount(np.searchsorted(cuts, table[variable]), minlength=3)


def refuse_narrow_validation(events: Events, samples: list[Sample], config: Config, cut: float) -> None:
    variable = config.tail_variable
    under, over, _ = total(events.work, samples, partial(_count_zones, variable, [cut, config.tail_cut]))
    if min(under, over) < FEWEST / 4:
        raise InputError(
            f"{events.source}: {_names(samples)}: too few events on one side of {variable} = {cut:g} to validate: "
            f"{under} below and {over} above. Add files, or move validation_cut towards the middle of the sideband."
        )


def _has_hard_end(values: Array) -> bool:
    """Whether these values stop at their largest, as at a cut, and do not peter out.

    In an exponential tail the last twenty span three times the mean excess of the last two hundred.
    """
    outer = np.sort(values)[-OUTER_EVENTS:].astype(float)
    span_of_last = np.ptp(outer[-LAST_EVENTS:])
    mean_excess = np.mean(outer - outer[0])
    return bool(span_of_last <= 0.75 * mean_excess)


def _count_outside(variable: str, low: float, high: float, table: Table) -> int:
    m = table[variable].astype(float)
    return int(np.sum((m < low) | (m > high)))


def refuse_extrapolation(events: Events, data: list[Sample], control: list[Sample], variable: str) -> None:
    """Only a control that was cut short. Data beyond the end of one that peters out may be a signal, and are listed."""
    data_rows = sum(sample.rows for sample in data)
    if not data_rows:
        return
    control_ends = events.summary(control).outermost
    low, high = control_ends[[0, -1]].tolist()
    first, last = events.summary(data).outermost[[0, -1]].tolist()
    lower_limit = low if _has_hard_end(-control_ends) else -math.inf
    upper_limit = high if _has_hard_end(control_ends) else math.inf
    if lower_limit <= first and last <= upper_limit:
        return

    outside = total(events.work, data, partial(_count_outside, variable, lower_limit, upper_limit))
    expected = data_rows / sum(sample.rows for sample in control)
    if outside > MOST_BEYOND * max(expected, 1):
        raise InputError(
            f"{events.source}: {outside:,} data events lie beyond the control sample's range of {variable} ({low:g} to "
            f"{high:g}; the data's is {first:g} to {last:g}). The control stops there as if it had been cut. "
            "Extend it, or cut both to the same range."
        )


def _count_positive(variable: str, cuts: Cuts, table: Table) -> Array:
    return np.bincount(cuts.zones(table[variable]), table["weight"] > 0, 3)


def refuse_thin_control(events: Events, control: list[Sample], variable: str, cuts: Cuts) -> None:
    counts = total(events.work, control, partial(_count_positive, variable, cuts))
    for zone, count in zip(("lower sideband", "validation region", "tail"), counts, strict=True):
        if count < FEWEST / 4:
            raise InputError(
                f"{events.source}: too few control events to test the data: {count:.0f} in the {zone}, where "
                f"{FEWEST // 4} are needed. Add control files, or remove the control to get scores and plain yields "
                "only."
            )


def backgrounds(events: Events, data: list[Sample]) -> list[Sample]:
    """Those with events. Together they must leave the control something to stand for."""
    samples = [sample for sample in events.with_role("background") if sample.rows]
    yields = {sample.name: float(events.summary([sample]).weights.sum()) for sample in samples}
    for name, weights in yields.items():
        if weights <= 0:
            raise InputError(f"{events.source}: the weights of {name} sum to {weights:g}. Add files, or remove it.")
    simulated = sum(yields.values())
    observed = sum(sample.rows for sample in data)
    if 0 < observed < simulated / MOST_SIMULATED:
        raise InputError(
            f"{events.source}: the simulated backgrounds ({_names(samples)}) expect {simulated:,.0f} "
            f"events, but the data have {observed:,}. Check the cross sections (pb) and the luminosity (1/fb)."
        )
    return samples


def refuse_useless_features(events: Events, features: tuple[str, ...]) -> None:
    """A constant feature has no density for the flow to learn. Nor have two that are the same."""
    control = events.summary(events.with_role("control"))
    for feature, low, high in zip(features, control.lowest, control.highest, strict=True):
        if low == high:
            raise InputError(f'{events.source}: the feature "{feature}" is constant in the control. Remove it.')
    scatter = control.scatter
    for first, second in combinations(range(len(features)), 2):
        if scatter[first, second] ** 2 > IDENTICAL * scatter[first, first] * scatter[second, second]:
            raise InputError(
                f'{events.source}: the features "{features[first]}" and "{features[second]}" are identical, apart from '
                "any unit or offset. Remove one of them."
            )
