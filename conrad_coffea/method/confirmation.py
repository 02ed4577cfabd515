"""An earlier run's leading candidate on other data, with nothing chosen on them (method.md, "Confirmation")."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.threads import one_thread
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.background.nuisances import GROUPS
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.excess.outcome import Outcome, report
from conrad_coffea.method.likelihood.fit import fit_null
from conrad_coffea.method.likelihood.model import BinnedModel
from conrad_coffea.method.likelihood.significance import local_significance
from conrad_coffea.method.scan.bins import Bins
from conrad_coffea.method.scan.candidate import Bounds, Candidate
from conrad_coffea.method.scan.counter import candidate_bins
from conrad_coffea.method.scan.likelihood import BIN_COUNT, make_likelihood, signed_z
from conrad_coffea.method.scan.tail import TailScan

__all__ = ["Frozen", "confirmation", "freeze", "frozen_z"]


@dataclass(frozen=True, kw_only=True)
class Frozen:
    """All that another search needs of a candidate."""

    candidate: Candidate
    region: Bounds
    shortfalls: dict[str, Array]
    """For each of its channels, what the background lacks in each bin if the excess is only a fluctuation, as a share
    of the channel's background in the tail."""


def _tail_background(bins: Bins) -> float:
    return float(bins.background[1:].sum())


def freeze(leading: FittedCandidate, region: Bounds) -> Frozen:
    model = leading.model
    lacking = ((fit_null(model).control - model.control) / model.exposure).reshape(-1, BIN_COUNT)
    # Background events that the likelihood did not count had no say in the choice, and so lack nothing.
    lacking *= leading.background_share
    shortfalls = {
        bins.fit.background.channel.name: events / _tail_background(bins)
        for bins, events in zip(leading.bins, lacking, strict=True)
    }
    return Frozen(candidate=leading.candidate, region=region, shortfalls=shortfalls)


def _frozen_model(channel_bins: Sequence[Bins], frozen: Frozen, reused: Collection[str]) -> BinnedModel:
    """The first search favoured a place where its background happened to be low. In the channels that have `reused`
    its events the shortfall is put back, or that fluctuation would confirm itself.
    """
    lacking = np.zeros((len(channel_bins), BIN_COUNT))
    for index, bins in enumerate(channel_bins):
        name = bins.fit.background.channel.name
        if name in reused and name in frozen.shortfalls:
            lacking[index] = frozen.shortfalls[name] * _tail_background(bins)
    model = make_likelihood([channel_bins])
    return replace(model, control=(model.control + lacking.ravel() * model.exposure).clip(min=0))


def frozen_z(
    channel_bins: Sequence[Bins], frozen: Frozen, reused: Collection[str], enabled: Collection[str] = GROUPS
) -> float:
    """The local significance. A deficit is judged against the background as it is."""
    channel_bins = [replace(bins, enabled=enabled) for bins in channel_bins]
    z = float(local_significance(_frozen_model(channel_bins, frozen, reused))[0])
    return z if z > 1e-2 else min(float(signed_z(make_likelihood([channel_bins]))[0]), 0.0)


@one_thread
def confirmation(channels: Sequence[Channel], frozen: Frozen, reused: Collection[str]) -> Outcome:
    """`reused` names the channels whose control or simulation shares events with the first run."""
    fitted = fit_channels(channels, frozen.candidate.profile.edges.tolist())
    scan = TailScan(fitted)
    (all_bins,) = candidate_bins(fitted.fits, [frozen.candidate], scan.family.searched)
    members = tuple(index for index, channel in enumerate(channels) if channel.name in frozen.shortfalls)
    member_bins = [all_bins[index] for index in members]

    model = _frozen_model(member_bins, frozen, reused)
    leading = FittedCandidate(candidate=frozen.candidate, channels=members, bins=member_bins, model=model)
    outcome = report(fitted, frozen_z(member_bins, frozen, reused), leading, frozen.region, scan, None)
    outcome = outcome.with_significances(
        [frozen_z([bins], frozen, reused) for bins in all_bins],
        [frozen_z([bins], frozen, reused, []) for bins in all_bins],
    )
    return replace(outcome, z_stat=frozen_z(member_bins, frozen, reused, []))
