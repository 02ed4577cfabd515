"""The N−1 distributions of the leading excess as histograms, in the form of the stacks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import hist
import numpy as np

from conrad_coffea.method.excess.n_minus_one import Distribution
from conrad_coffea.output.histograms.features import categories, weighted

__all__ = ["n_minus_one_histograms"]


def n_minus_one_histograms(distributions: Mapping[str, Distribution]) -> dict[str, hist.Hist[Any]]:
    """`n_minus_one/NAME` is by component and value. `n_minus_one_band/NAME` has the systematic variance."""
    histograms: dict[str, hist.Hist[Any]] = {}
    for name, distribution in distributions.items():
        edges = distribution.edges
        axis = hist.axis.Regular(len(edges) - 1, edges[0], edges[-1], name="value", label=name)
        stack = weighted(categories("component", list(distribution.events)), axis)
        stack.view(flow=True)["value"] = np.array(list(distribution.events.values()))
        stack.view(flow=True)["variance"] = np.array(list(distribution.variances.values()))
        band = weighted(axis)
        band.view(flow=True)["value"] = stack.values(flow=True)[1:-1].sum(axis=0)
        band.view(flow=True)["variance"] = distribution.systematic_error**2
        histograms |= {f"n_minus_one/{name}": stack, f"n_minus_one_band/{name}": band}
    return histograms
