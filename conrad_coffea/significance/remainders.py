"""The part of the fitted drifts that the model cannot describe, as an uncertainty of the scan."""

from itertools import pairwise

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.drift import KINDS
from conrad_coffea.significance.fit import Fit
from conrad_coffea.significance.misses import KNOTS, miss_at
from conrad_coffea.significance.nuisances import DRIFT, SIMULATION
from conrad_coffea.significance.reference import Reference
from conrad_coffea.significance.scores import Shift
from conrad_coffea.significance.slicing import TAIL

__all__ = ["remainders"]

MARGIN = 2.0
"""On the fitted drifts. Their priors hold them below the true ones, and other nuisances take up a part."""


def _missed(found: Fit, reference: Reference, sizes: dict[str, Array], index: int, rows: slice) -> Array:
    """Of the background's log density, at the events of one slice."""
    design, drifts, events = found.design, reference.drifts, found.design.events[rows]
    tables, missed = drifts.misses[int(design.slicing.zones[index] == TAIL)], np.zeros(len(events))
    for axis, feature in enumerate(reference.features):
        curves = [
            miss_at(table, sizes[f"{feature} {kind}"][index] / limit)
            for kind, table, limit in zip(KINDS, tables[axis], drifts.limits[axis], strict=False)
        ]
        missed += np.interp(events.z[:, axis], KNOTS, np.sum(curves, axis=0))
    if not reference.processes:
        return missed
    shares = design.basis.mixture.shares(events, design.bins[rows])
    missed *= shares[:, 0]
    for tilt in reference.tilts:
        if tilt.misses is not None:
            size, share = sizes[reference.name_of(tilt)][index], shares[:, 1 + tilt.process]
            whole = np.interp(tilt.distance(events.u), KNOTS, size * tilt.response + miss_at(tilt.misses, size))
            missed += np.log1p(share * np.expm1(whole.clip(-12, 12))) - share * size * tilt(events.u)
    return missed


def remainders(found: Fit, reference: Reference) -> list[Shift]:
    """One, or none without drifts. It vanishes with them, so it costs nothing where the control matches."""
    sizes = {
        one.name: MARGIN * found.theta[found.owners == at] @ one.profiles
        for at, one in enumerate(found.nuisances)
        if one.group in (DRIFT, SIMULATION)
    }
    if f"{reference.features[0]} {KINDS[0]}" not in sizes:
        return []
    ends = pairwise(found.design.starts[: found.slices + 1].tolist())
    missed = [
        _missed(found, reference, sizes, index, slice(*pair)).astype(np.float32) for index, pair in enumerate(ends)
    ]
    values = np.concatenate(missed) * found.information
    own = values - found.followed(found.project(values))
    return [Shift(DRIFT, own, found.design.events[:0], np.empty(0, int), np.empty(0))]
