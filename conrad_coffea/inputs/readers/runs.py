"""NanoAOD's Runs tree, which tells how many events were generated before any skim. Flat skims often keep it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conrad_coffea.core import archive

__all__ = ["Generated", "RunEntry", "read_runs"]

SUMS = ["genEventCount*", "genEventSumw*"]
DETAILS = ["run", "LHEScaleSumw*", "LHEPdfSumw*"]
WHOLE = 1e-6
"""How far rounding may take a sum from a whole number."""


@dataclass(frozen=True)
class RunEntry:
    """What one job generated."""

    count: float
    sum_weights: float
    digest: str
    """A hash of all its numbers."""
    distinctive: bool
    """Whether another job could not have the same numbers, as it could if all weights have one size."""


@dataclass(frozen=True)
class Generated:
    """What a file's Runs tree says of its events before any skim."""

    count: float | None = None
    sum_weights: float | None = None
    models: dict[str, float] = field(default_factory=dict)
    """The sums by their branches. A scan of signal models has one for each."""
    entries: tuple[RunEntry, ...] = ()
    blocks: tuple[int, ...] = ()
    """The luminosity blocks of the events that the file holds, if it tells them."""

    def exceeds(self, events: int) -> bool:
        """Whether a file with that many events is a skim."""
        return self.sum_weights is not None if self.count is None else self.count > events


def _is_whole(number: float) -> bool:
    return not math.isfinite(number) or abs(number - round(number)) < WHOLE * max(1.0, abs(number) * 1e-3)


def _is_distinctive(count: float, sum_weights: float, sum_squares: float, weights_vary: bool) -> bool:
    if _is_whole(sum_weights):
        return False
    if count > 0 and sum_squares > 0:
        # Weights of one size, whatever their signs, add up to a whole multiple of that size.
        return not _is_whole(sum_weights / math.sqrt(sum_squares / count))
    return weights_vary


def _weights_vary(events: Any) -> bool:
    """Whether most of the first generator weights differ in size."""
    if events is None or "genWeight" not in events:
        return False
    sizes = np.abs(events["genWeight"].array(entry_stop=1000).to_numpy())
    return len(sizes) > 10 and len(np.unique(sizes)) > len(sizes) / 2


def _blocks(events: Any) -> tuple[int, ...]:
    if events is None or "luminosityBlock" not in events:
        return ()
    return tuple(np.unique(events["luminosityBlock"].array().to_numpy()).tolist())


def _sums_by_branch(runs: Any) -> dict[str, list[float]]:
    """The counts and the sums of weights, with a value for each entry of the tree."""
    if not runs.num_entries:
        return {}
    sums: dict[str, list[float]] = {}
    for branch in runs.keys(filter_name=SUMS):
        # NanoAOD v6 ends the plain names with an underscore. Merged files may have both.
        name = branch.removesuffix("_")
        sums[name] = np.add(sums.get(name, 0.0), runs[branch].array().to_numpy()).tolist()
    return sums


def read_runs(runs: Any, events: Any = None) -> Generated:
    """What was generated, from the Runs tree and the tree of events as uproot opens them."""
    sums = _sums_by_branch(runs)
    if not sums:
        return Generated()
    totals = {name: math.fsum(values) for name, values in sums.items()}
    models = {name: total for name, total in totals.items() if name.partition("_")[0] == "genEventSumw" and total}
    if len(models) == 2 and len(set(models.values())) == 1:
        # The plain sum may repeat that of the only model.
        models.pop("genEventSumw", None)
    sum_branch = next(iter(models), "genEventSumw")
    count_branch = sum_branch.replace("Sumw", "Count", 1)
    count = totals.get(count_branch, totals.get("genEventCount") or None)

    zeros = [0.0] * runs.num_entries
    counts = sums.get(count_branch, sums.get("genEventCount", zeros))
    weights = sums.get(sum_branch, zeros)
    squares = sums.get(sum_branch.replace("Sumw", "Sumw2", 1), zeros)
    details = [runs[branch].array().tolist() for branch in sorted(runs.keys(filter_name=DETAILS))]
    weights_vary = _weights_vary(events)
    entries = tuple(
        RunEntry(
            count=counts[index],
            sum_weights=weights[index],
            digest=archive.digest(repr([values[index] for values in (counts, weights, squares, *details)])),
            distinctive=_is_distinctive(counts[index], weights[index], squares[index], weights_vary),
        )
        for index in range(runs.num_entries)
    )
    return Generated(
        count=count, sum_weights=totals.get(sum_branch), models=models, entries=entries, blocks=_blocks(events)
    )
