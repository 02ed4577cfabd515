"""From the bins of some candidates, in one channel or in several, to their binned model (method.md, eq. 3)."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import identifier
from conrad_coffea.method.likelihood.model import BinnedModel, Kind, Parameter, Process
from conrad_coffea.method.likelihood.significance import signed_significance
from conrad_coffea.method.scan.bins import BIN_HEIGHTS, Bins
from conrad_coffea.method.scan.candidate import GROUP_NAMES, LEVELS

__all__ = ["BIN_COUNT", "bin_heights", "likelihood_of", "make_likelihood", "signed_z", "terms_of"]

BIN_COUNT = BIN_HEIGHTS.size
"""In one channel."""
FIT_DIRECTIONS = BIN_COUNT - len(GROUP_NAMES)
"""A transfer factor is free in each group, so no more combinations of the fit's parameters can matter."""
GROWTH = Parameter("growth")
UNSIMULATED = Parameter("unsimulated", Kind.FRACTION)
MIGRATION = Parameter("migration", Kind.HALF_NORMAL)
OWN_PARAMETERS = (
    *(Parameter(f"fit_{rank}") for rank in range(1, FIT_DIRECTIONS + 1)),
    *(Parameter(f"transfer_{group}", Kind.TRANSFER) for group in GROUP_NAMES),
    *(Parameter(f"level_{level}") for level in range(1, LEVELS)),
    Parameter("change"),
    Parameter("controls"),
    GROWTH,
    UNSIMULATED,
    MIGRATION,
)
"""Of each channel. The last three belong to the added processes, and the others act on the background."""


@dataclass(frozen=True, kw_only=True)
class Terms:
    """All that the likelihood takes from a candidate's `Bins` in one channel, which are far larger. By bin."""

    channel: str
    data: Array
    background: Array
    sizes: Array
    unit: Array
    signal: Array
    unsimulated: Array
    migrated: Array
    offset: Array
    own_slopes: Array
    """By (bin, each of the `OWN_PARAMETERS` that acts on the background)."""
    shared_slopes: dict[str, Array]
    growth_slopes: Array

    @classmethod
    def of(cls, bins: Bins) -> "Terms":
        return cls(
            channel=bins.fit.background.channel.name,
            data=bins.data.ravel(),
            background=bins.background.ravel(),
            sizes=bins.sizes.ravel(),
            unit=bins.unit.ravel(),
            signal=bins.signal.ravel(),
            unsimulated=bins.unsimulated().ravel(),
            migrated=bins.migrated().ravel(),
            offset=bins.constraint.offset,
            own_slopes=_own_slopes(bins),
            shared_slopes=bins.shared_slopes,
            growth_slopes=bins.growth_slopes().ravel(),
        )


def _own_slopes(bins: Bins) -> Array:
    # A fault of one control group need not have the candidate's shape. So each level also gets that error by itself.
    of_controls = bins.control_slopes().ravel()
    is_same_level = np.tile(np.eye(LEVELS), (len(GROUP_NAMES), len(GROUP_NAMES)))
    covariance = bins.constraint.covariance + np.outer(of_controls, of_controls) * is_same_level

    variances, directions = np.linalg.eigh(covariance)
    of_fit = (directions * np.sqrt(variances.clip(min=0)))[:, ::-1][:, :FIT_DIRECTIONS]
    is_free = [group in bins.free_groups for group in GROUP_NAMES]
    of_transfers = np.repeat(np.diag(is_free), LEVELS, axis=0)
    of_levels = np.tile(np.diag(bins.level_sizes())[:, 1:], (len(GROUP_NAMES), 1))
    return np.column_stack([of_fit, of_transfers, of_levels, bins.change_slopes().ravel(), of_controls])


def terms_of(candidates: Sequence[Bins]) -> list[Terms]:
    """Of some candidates in one channel. Those that have one shape share its posterior, until the last is done."""
    remaining_uses = Counter(id(bins.counts) for bins in candidates)
    terms = []
    for bins in candidates:
        terms.append(Terms.of(bins))
        remaining_uses[id(bins.counts)] -= 1
        if not remaining_uses[id(bins.counts)]:
            bins.counts.forget_posteriors()
    return terms


def make_likelihood(candidates: Sequence[Sequence[Bins]]) -> BinnedModel:
    """From the bins by candidate and channel."""
    return likelihood_of([list(map(Terms.of, channels)) for channels in candidates])


def likelihood_of(candidates: Sequence[Sequence[Terms]]) -> BinnedModel:
    """From the terms by candidate and channel. The channels share the signal's strength and the user's variations."""
    channel_count = len(candidates[0])
    labels = [f"_{identifier(terms.channel)}" if channel_count > 1 else "" for terms in candidates[0]]
    shared_names = sorted({name for channels in candidates for terms in channels for name in terms.shared_slopes})
    parameters = (
        *(Parameter(name, shared=True) for name in shared_names),
        *(Parameter(parameter.name + label, parameter.kind) for label in labels for parameter in OWN_PARAMETERS),
        Parameter("mu", Kind.STRENGTH, shared=True),
    )
    slots = {parameter: slot for slot, parameter in enumerate(OWN_PARAMETERS, len(shared_names))}
    strength_slot = len(shared_names) + len(OWN_PARAMETERS)

    def by_bin(quantity: Callable[[Terms], Array]) -> Array:
        return np.array([np.concatenate(list(map(quantity, channels))) for channels in candidates])

    def shared_slopes(name: str, terms: Terms) -> Array:
        return terms.shared_slopes.get(name, np.zeros(BIN_COUNT))

    unit = by_bin(lambda terms: terms.unit)
    sizes = by_bin(lambda terms: terms.sizes)
    signal = by_bin(lambda terms: terms.signal)
    no_slopes = np.broadcast_to(0.0, (*unit.shape, strength_slot + 1))
    slopes = no_slopes.copy()
    for slot, name in enumerate(shared_names):
        slopes[..., slot] = by_bin(partial(shared_slopes, name))
    slopes[..., len(shared_names) : slots[GROWTH]] = by_bin(lambda terms: terms.own_slopes)
    growth_slopes = no_slopes.copy()
    growth_slopes[..., slots[GROWTH]] = by_bin(lambda terms: terms.growth_slopes)

    def process(name: str, slot: int, rates: Array, slopes: Array = no_slopes) -> Process:
        return Process(name=name, factors=np.full(unit.shape[1], slot), rates=rates, slopes=slopes)

    return BinnedModel(
        bin_names=tuple(
            f"{group}_{level}{label}" for label in labels for group in GROUP_NAMES for level in range(LEVELS)
        ),
        parameters=parameters,
        data=by_bin(lambda terms: terms.data),
        control=sizes / unit,
        exposure=1 / unit,
        pedestal=(sizes - by_bin(lambda terms: terms.background)).clip(min=0) / unit,
        offset=by_bin(lambda terms: terms.offset),
        slopes=slopes,
        others=(
            process("unsimulated", slots[UNSIMULATED], by_bin(lambda terms: terms.unsimulated), growth_slopes),
            process("migrated", slots[MIGRATION], by_bin(lambda terms: terms.migrated)),
        ),
        signal=process("signal", strength_slot, signal / (signal.sum(axis=1, keepdims=True) + 1e-300)),
        centres=np.zeros((len(candidates), len(parameters))),
        channel_count=channel_count,
    )


def bin_heights(model: BinnedModel) -> Array:
    """The ratio of signal to background in each bin of a model, relative to that in its best."""
    return np.tile(BIN_HEIGHTS.ravel(), (len(model), len(model.bin_names) // BIN_COUNT))


def signed_z(model: BinnedModel) -> Array:
    """Each candidate's local significance, which is negative for a deficit."""
    return signed_significance(model, bin_heights(model))
