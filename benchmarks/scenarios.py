"""Made-up excesses and faults, as changes to the benchmark's columns."""

from collections.abc import Callable

import numpy as np

from conrad_coffea.core.arrays import Array, Table, take

Shape = Callable[[Table, np.random.Generator, int], Table]
SIDEBAND_SHARE = 0.3

CHANNELS = {"a": (0.97, 0.0, 0.5), "b": (1.0, 0.5, 0.83), "c": (1.03, 0.83, 1.0)}
"""Each has a third of the data, this scale of the mass, and this part of the control."""


def narrow(background: Table, rng: np.random.Generator, count: int) -> Table:
    return {"mass": rng.normal(170, 5, count)}


def broad(background: Table, rng: np.random.Generator, count: int) -> Table:
    return {
        "mass": rng.lognormal(np.log(200), 0.5, count),
        "tau21": rng.beta(4, 6, count),
        "tau32": rng.beta(7, 6, count),
    }


def off_axis(background: Table, rng: np.random.Generator, count: int) -> Table:
    along = rng.uniform(-0.15, 0.15, count)
    return {"tau21": 0.55 + along + rng.normal(0, 0.015, count), "tau32": 0.62 - along + rng.normal(0, 0.015, count)}


def two_lumps(background: Table, rng: np.random.Generator, count: int) -> Table:
    first = rng.random(count) < 0.5
    return {
        "mass": np.where(first, 90, 400) * rng.normal(1, 0.08, count),
        "tau21": np.where(first, 0.25, 0.5) + rng.normal(0, 0.06, count),
    }


SHAPES: dict[str, Shape] = {"narrow": narrow, "broad": broad, "off-axis": off_axis, "two lumps": two_lumps}


def excess(shape: str, data: Table, tail_cut: float, count: int, rng: np.random.Generator) -> Table:
    """Background events with some features replaced. Their MET is the background's, and so no help."""
    tail = data["met"] > tail_cut
    rows = [
        rng.choice(np.flatnonzero(side), size) for side, size in ((tail, count), (~tail, int(count * SIDEBAND_SHARE)))
    ]
    events = take(data, np.concatenate(rows))
    changed = SHAPES[shape](events, rng, len(events["met"]))
    events["event_id"] = rng.integers(2**64, size=len(events["met"]), dtype=np.uint64)
    return events | {name: values.astype(np.float32) for name, values in changed.items()}


def distorted(control: Table, feature: str, size: float, power: int) -> Table:
    """The feature times 1 + size·((MET − 700 GeV) / 500 GeV)^power, up to 2 TeV. Power 0 is a step at 1 TeV."""
    growth: Array = ((np.minimum(control["met"], 2000) - 700) / 500) ** power if power else control["met"] > 1000
    return control | {feature: (control[feature] * (1 + size * growth)).astype(np.float32)}


def with_noise(table: Table, names: tuple[str, ...], rng: np.random.Generator) -> Table:
    return table | {name: rng.standard_normal(len(table["met"]), np.float32) for name in names}
