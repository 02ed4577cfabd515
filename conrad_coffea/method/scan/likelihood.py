"""From the bins of some candidates, in one channel or in several, to their binned model (method.md, eq. 3)."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.names import identifier
from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.likelihood.model import BinnedModel, Kind, Parameter, Process
from conrad_coffea.method.likelihood.significance import signed_significance
from conrad_coffea.method.scan.bins import BIN_HEIGHTS, Bins
from conrad_coffea.method.scan.candidate import GROUP_NAMES, LEVELS, Candidate
from conrad_coffea.method.scan.spectrum import count_any, make_bins

__all__ = ["BIN_COUNT", "bin_heights", "candidate_bins", "make_likelihood", "signed_z", "tail_likelihood"]

BIN_COUNT = BIN_HEIGHTS.size
"""In one channel."""
FIT_DIRECTIONS = BIN_COUNT - len(GROUP_NAMES)
"""A transfer factor is free in each group, so no more combinations of the fit's parameters can matter."""


def _own_slopes(bins: Bins) -> dict[Parameter, Array]:
    """By each parameter of one channel that acts on the background, its slope in each bin."""
    variances, directions = np.linalg.eigh(bins.constraint.covariance)
    slopes = {
        Parameter(f"fit_{rank}"): directions[:, -rank] * np.sqrt(max(variances[-rank], 0))
        for rank in range(1, FIT_DIRECTIONS + 1)
    }
    for group, in_group in zip(GROUP_NAMES, np.eye(len(GROUP_NAMES)), strict=True):
        slopes[Parameter(f"transfer_{group}", Kind.TRANSFER)] = np.repeat(in_group, LEVELS) * (
            group in bins.free_groups
        )
    for level, size in list(enumerate(bins.level_sizes()))[1:]:
        slopes[Parameter(f"level_{level}")] = size * (np.arange(BIN_COUNT) % LEVELS == level)
    slopes[Parameter("change")] = bins.change_slopes().ravel()
    slopes[Parameter("controls")] = bins.control_slopes().ravel()
    return slopes


def make_likelihood(candidates: Sequence[Sequence[Bins]]) -> BinnedModel:
    """From the bins by candidate and channel. The channels share the signal's strength and the user's variations."""
    channel_names = [bins.fit.background.channel.name for bins in candidates[0]]
    labels = [f"_{identifier(name)}" if len(channel_names) > 1 else "" for name in channel_names]
    shared_names = sorted({name for channels in candidates for bins in channels for name in bins.shared_slopes})

    added = Parameter("growth"), Parameter("unsimulated", Kind.FRACTION), Parameter("migration", Kind.HALF_NORMAL)
    of_a_channel = [*_own_slopes(candidates[0][0]), *added]
    parameters = (
        *(Parameter(name, shared=True) for name in shared_names),
        *(Parameter(parameter.name + label, parameter.kind) for label in labels for parameter in of_a_channel),
        Parameter("mu", Kind.STRENGTH, shared=True),
    )
    firsts = len(shared_names) + len(of_a_channel) * np.arange(len(labels))
    growth, unsimulated, migration = (firsts + of_a_channel.index(parameter) for parameter in added)

    offset = np.zeros((len(candidates), len(labels), BIN_COUNT))
    slopes = np.zeros((*offset.shape, len(parameters)))
    growth_slopes = np.zeros_like(slopes)
    for index, channels in enumerate(candidates):
        for channel, bins in enumerate(channels):
            offset[index, channel] = bins.constraint.offset
            for name, shared_slopes in bins.shared_slopes.items():
                slopes[index, channel, :, shared_names.index(name)] = shared_slopes
            own_slopes = np.column_stack(list(_own_slopes(bins).values()))
            slopes[index, channel, :, firsts[channel] : firsts[channel] + own_slopes.shape[1]] = own_slopes
            growth_slopes[index, channel, :, growth[channel]] = bins.growth_slopes().ravel()

    def by_bin(quantity: Callable[[Bins], Array]) -> Array:
        return np.array([np.concatenate([quantity(bins).ravel() for bins in channels]) for channels in candidates])

    unit = by_bin(lambda bins: bins.unit)
    sizes = by_bin(lambda bins: bins.sizes)
    signal = by_bin(lambda bins: bins.signal)
    shape = (*unit.shape, len(parameters))
    return BinnedModel(
        bin_names=tuple(
            f"{group}_{level}{label}" for label in labels for group in GROUP_NAMES for level in range(LEVELS)
        ),
        parameters=parameters,
        data=by_bin(lambda bins: bins.data),
        control=sizes / unit,
        exposure=1 / unit,
        pedestal=(sizes - by_bin(lambda bins: bins.background)).clip(min=0) / unit,
        offset=offset.reshape(unit.shape),
        slopes=slopes.reshape(shape),
        others=(
            Process(
                name="unsimulated",
                factors=np.repeat(unsimulated, BIN_COUNT),
                rates=by_bin(Bins.unsimulated),
                slopes=growth_slopes.reshape(shape),
            ),
            Process(
                name="migrated",
                factors=np.repeat(migration, BIN_COUNT),
                rates=by_bin(Bins.migrated),
                slopes=np.zeros(shape),
            ),
        ),
        signal=Process(
            name="signal",
            factors=np.full(unit.shape[1], len(parameters) - 1),
            rates=signal / (signal.sum(axis=1, keepdims=True) + 1e-300),
            slopes=np.zeros(shape),
        ),
        centres=np.zeros((len(candidates), len(parameters))),
    )


def candidate_bins(
    fits: Sequence[BackgroundFit], candidates: Sequence[Candidate], searched: range, enabled: Collection[str] = GROUPS
) -> list[list[Bins]]:
    """By candidate and channel. It takes one pass over each channel's events."""
    by_channel = [count_any(fit, candidates, searched) for fit in fits]
    return [
        [
            make_bins(fit, candidate, counts[index], searched, enabled)
            for fit, counts in zip(fits, by_channel, strict=True)
        ]
        for index, candidate in enumerate(candidates)
    ]


def tail_likelihood(
    fits: Sequence[BackgroundFit], candidates: Sequence[Candidate], enabled: Collection[str] = GROUPS
) -> BinnedModel:
    """Of candidates in the tail, in these channels together."""
    return make_likelihood(candidate_bins(fits, candidates, fits[0].background.binning.tail_slices, enabled))


def bin_heights(model: BinnedModel) -> Array:
    """The ratio of signal to background in each bin of a model, relative to that in its best."""
    return np.tile(BIN_HEIGHTS.ravel(), (len(model), len(model.bin_names) // BIN_COUNT))


def signed_z(model: BinnedModel) -> Array:
    """Each candidate's local significance, which is negative for a deficit."""
    return signed_significance(model, bin_heights(model))
