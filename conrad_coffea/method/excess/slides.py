"""The local significance of an excess's candidate as it slides along each of its variables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from conrad_coffea.method.background.fit import BackgroundFit
from conrad_coffea.method.excess.findings import Slide
from conrad_coffea.method.likelihood.significance import local_significance
from conrad_coffea.method.scan.candidate import Candidate, StepFunction
from conrad_coffea.method.scan.likelihood import tail_likelihood

__all__ = ["slides"]

EVEN_PLACES = 12
"""Over a variable's whole range."""
NEAR_SHIFTS = (-3, -2, -1, 1, 2, 3)
"""In cells or slices. They show how sharp the peak is."""


def _shifted(function: StepFunction) -> Iterator[tuple[float, StepFunction]]:
    """The function as it is, and moved by whole steps. Each comes with its centre, or with its only edge."""
    values = function.values
    steps = np.arange(len(values))
    high = np.flatnonzero(values >= values.max() / 2)
    edge_indices = [index for index in (high[0] - 1, high[-1]) if 0 <= index < len(function.edges)]
    if not edge_indices:
        return
    anchor = float(np.mean(edge_indices))
    spacing = max(len(values) // EVEN_PLACES, 1)
    for shift in sorted({*range(0, len(values), spacing), *range(0, -len(values), -spacing), *NEAR_SHIFTS}):
        if 0 <= anchor + shift <= len(function.edges) - 1:
            position = float(np.interp(anchor + shift, steps[:-1], function.edges))
            yield position, StepFunction(function.edges, values.take(steps - shift, mode="clip"))


def _slid_candidates(fit: BackgroundFit, candidate: Candidate) -> Iterator[tuple[str, float, Candidate]]:
    """Each with the variable along which it was moved, and its position there."""
    channel = fit.background.channel
    binning = fit.background.binning
    tail_edges = binning.slice_edges[binning.first_tail_slice - 1 :]
    in_tail = StepFunction(tail_edges[1:], candidate.profile.between(tail_edges)[1:])
    for position, moved in _shifted(in_tail):
        profile = StepFunction(tail_edges, np.append(0, moved.values))
        yield channel.tail_variable, position, replace(candidate, profile=profile)

    for axis, name in enumerate(channel.features):
        if axis in candidate.factors:
            for position, moved in _shifted(candidate.factors[axis]):
                yield name, position, replace(candidate, factors=candidate.factors | {axis: moved})


def slides(fits: Sequence[BackgroundFit], candidate: Candidate) -> dict[str, list[Slide]]:
    """By variable, in rising order. It takes one pass over the events of these channels."""
    slid = list(_slid_candidates(fits[0], candidate))
    if not slid:
        return {}
    significances = local_significance(tail_likelihood(fits, [moved for _, _, moved in slid]))
    by_variable: dict[str, list[Slide]] = {}
    for (name, position, _), z_local in zip(slid, significances.tolist(), strict=True):
        by_variable.setdefault(name, []).append(Slide(position=position, z_local=z_local))
    return by_variable
