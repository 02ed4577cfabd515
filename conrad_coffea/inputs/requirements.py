"""Whether the events can carry a search. All of this runs before any training."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, above
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.reading import Events
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.method.events import Cuts

__all__ = [
    "FEWEST",
    "as_counts",
    "backgrounds",
    "refuse_constant",
    "refuse_empty",
    "refuse_extrapolation",
    "refuse_identical",
    "refuse_narrow_validation",
    "refuse_thin_control",
    "refuse_too_few",
    "validation_cut",
]

FEWEST = 200
"""Events in the tail and in the sideband, of the data and of the control."""
VALIDATION_SHARE = 0.25
MOST_SIMULATED = 2.0
MOST_BEYOND = 20
"""Events outside the control's range of M, for each one that is expected there."""
IDENTICAL = 1 - 1e-11
"""The squared correlation that single precision leaves of two identical features."""
LAST_EVENTS = 20
OUTER_EVENTS = 200


def _ranges(samples: list[Sample], *columns: str) -> list[tuple[float, float]]:
    filled = (table for table in tables(samples) if len(table["weight"]))
    ends = np.array([[(table[name].min(), table[name].max()) for name in columns] for table in filled], float)
    return [(one.min(), one.max()) for one in ends.swapaxes(0, 1)] if len(ends) else [(1.0, 1.0)] * len(columns)


def as_counts(source: str, data: list[Sample]) -> list[Sample]:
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


def refuse_empty(events: Events, samples: list[Sample]) -> None:
    if samples and not any(sample.rows for sample in samples):
        flow = ", ".join(f"{cut} {count}" for cut, count in events.cutflow[samples[0].name].items() if cut != "tail")
        raise InputError(
            f"{events.source}: {_names(samples)}: no events are left after the cuts ({flow}). Loosen the selection."
        )


def refuse_too_few(events: Events, samples: list[Sample], config: Config, blind: bool) -> None:
    refuse_empty(events, samples)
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


def refuse_narrow_validation(source: str, samples: list[Sample], config: Config, cut: float) -> None:
    cuts, variable = [cut, config.tail_cut], config.tail_variable
    zones = (np.bincount(np.searchsorted(cuts, table[variable]), minlength=3) for table in tables(samples))
    under, over, _ = np.sum(list(zones), axis=0)
    if min(under, over) < FEWEST / 4:
        raise InputError(
            f"{source}: {_names(samples)}: too few events on one side of {variable} = {cuts[0]:g} to validate: "
            f"{under} below and {over} above. Add files, or move validation_cut towards the middle of the sideband."
        )


def _outermost(values: Array) -> Array:
    return np.delete(np.sort(values), slice(OUTER_EVENTS, -OUTER_EVENTS))


def _has_hard_end(values: Array) -> bool:
    """Whether these values stop at their largest, as at a cut, and do not peter out.

    In an exponential tail the last twenty span three times the mean excess of the last two hundred.
    """
    outer = np.sort(values)[-OUTER_EVENTS:].astype(float)
    return bool(outer[-1] - outer[-min(LAST_EVENTS, len(outer))] <= 0.75 * np.mean(outer - outer[0]))


def refuse_extrapolation(source: str, data: list[Sample], control: list[Sample], variable: str) -> None:
    """Only a control that was cut short. Data beyond the end of one that peters out may be a signal, and are listed."""
    ends = np.concatenate([_outermost(table[variable]) for table in tables(control)])
    low, high, outside = float(ends.min()), float(ends.max()), 0
    for sign, end in ((-1, low), (1, high)):
        if _has_hard_end(sign * ends):
            outside += sum(int(np.sum(sign * table[variable] > sign * end)) for table in tables(data))
    expected = sum(sample.rows for sample in data) / max(sum(sample.rows for sample in control), 1)
    if outside > MOST_BEYOND * max(expected, 1):
        [(first, last)] = _ranges(data, variable)
        raise InputError(
            f"{source}: {outside:,} data events lie beyond the control sample's range of {variable} ({low:g} to "
            f"{high:g}; the data's is {first:g} to {last:g}). The control stops there as if it had been cut. "
            "Extend it, or cut both to the same range."
        )


def refuse_thin_control(source: str, control: list[Sample], variable: str, cuts: Cuts) -> None:
    counts = sum(np.bincount(cuts.zones(table[variable]), table["weight"] > 0, 3) for table in tables(control))
    for zone, count in zip(("lower sideband", "validation region", "tail"), np.ravel(counts), strict=True):
        if count < FEWEST / 4:
            raise InputError(
                f"{source}: too few control events to test the data: {count:.0f} in the {zone}, where {FEWEST // 4} "
                "are needed. Add control files, or remove the control to get scores and plain yields only."
            )


def backgrounds(events: Events, data: list[Sample]) -> list[Sample]:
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


def refuse_identical(source: str, samples: list[Sample], features: tuple[str, ...]) -> None:
    """Two features that are the same, up to a unit or an offset, have no joint density for the flow to learn."""
    filled = (table for table in tables(samples) if len(table["weight"]))
    products = np.zeros((len(features) + 1, len(features) + 1))
    origin = None
    for table in filled:
        values = np.array([table[name] for name in features], float)
        origin = np.median(values, axis=1, keepdims=True) if origin is None else origin
        rows = np.vstack([values - origin, np.ones(values.shape[1])])
        products += rows @ rows.T
    covariance = products[:-1, :-1] - np.outer(products[-1, :-1], products[-1, :-1]) / products[-1, -1]
    for first, second in combinations(range(len(features)), 2):
        if covariance[first, second] ** 2 > IDENTICAL * covariance[first, first] * covariance[second, second]:
            raise InputError(
                f'{source}: the features "{features[first]}" and "{features[second]}" are identical, apart from any '
                "unit or offset. Remove one of them."
            )


def refuse_constant(source: str, control: list[Sample], features: tuple[str, ...]) -> None:
    for feature, (low, high) in zip(features, _ranges(control, *features), strict=True):
        if low == high:
            raise InputError(f'{source}: the feature "{feature}" is constant in the control. Remove it.')
