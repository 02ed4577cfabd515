"""Whether a learned component hides an excess where the control has hardly any events.

The fit measures data over control. Where the control is empty, that ratio has no bound in the sideband, so no excess in
the tail can exceed it. The data's own counts still show how the component grows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.building import Prefit
from conrad_coffea.significance.checks import LARGEST_PULL
from conrad_coffea.significance.excess import locate
from conrad_coffea.significance.findings import Check

__all__ = ["coverage_check"]

DOMINANT = 4.0
"""Data over background, from which a place counts as beyond the control."""


@dataclass(frozen=True)
class _Growth:
    rows: Array
    """The tail's data events in the component."""
    factor: float
    """Its share of the tail over its share of the sideband."""
    z: float


def _growths(background: Prefit) -> Iterator[_Growth]:
    design = background.design
    events, basis = design.events, design.basis
    tail = events.m > design.slicing.cuts.tail_cut
    weights = design.nominal_weights()
    sizes = background.sideband.beta[0, basis.rates.stop :]
    for bump, size in zip(basis.bumps[: background.learned], sizes, strict=True):
        inside = size * bump.log_ratio(events) > math.log(DOMINANT)
        shares, variance = [], background.priors.settings.learned**2
        for side in (~tail, tail):
            seen, expected = (weights[inside & side & kind].sum() for kind in (design.is_data, ~design.is_data))
            if seen > DOMINANT * max(expected, 1):
                shares.append((seen - expected) / weights[side & design.is_data].sum())
                variance += seen / (seen - expected) ** 2
        if len(shares) == 2:
            factor = shares[1] / shares[0]
            yield _Growth(inside & tail & design.is_data, factor, math.log(factor) / math.sqrt(variance))


def coverage_check(background: Prefit, names: tuple[str, ...]) -> list[Check]:
    """For a search that found nothing. Without a component beyond the control, there is no check."""
    worst = max(_growths(background), key=lambda growth: growth.z, default=None) if background.learned else None
    if worst is None:
        return []
    location = locate(background.design.events, worst.rows.astype(np.float32), names)
    found = (
        f"{worst.rows.sum():,} events of the tail lie where the control and the simulation have hardly any, at "
        f"{', '.join(location[name].describe(name) for name in names[1:])}. "
        f"Their share is {worst.factor:.1f} times that in the sideband"
    )
    if worst.z > LARGEST_PULL:
        advice = "Look at them, and simulate their source or lower the tail cut."
        return [Check("coverage", False, worst.z, f"{found}, so they may be a signal that the test misses. {advice}")]
    return [Check("coverage", True, worst.z, f"{found}, which a background may have.")]
