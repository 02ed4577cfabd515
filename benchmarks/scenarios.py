"""Made-up excesses and channels, as changes to the benchmark's columns."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from conrad_coffea.core.arrays import Table

Shape = Callable[[np.random.Generator, int], Table]
TAIL_EVENTS = 1220
"""S/√B = 4 in the benchmark."""
SIDEBAND_SHARE = 0.3

CHANNELS = {"a": (0.97, 0.0, 0.5), "b": (1.0, 0.5, 0.83), "c": (1.03, 0.83, 1.0)}
"""Each has a third of the data, this scale of the mass, and this part of the control."""


def narrow(rng: np.random.Generator, count: int) -> Table:
    return {"mass": rng.normal(170, 5, count)}


def broad(rng: np.random.Generator, count: int) -> Table:
    return {
        "mass": rng.lognormal(np.log(200), 0.5, count),
        "tau21": rng.beta(4, 6, count),
        "tau32": rng.beta(7, 6, count),
    }


def off_axis(rng: np.random.Generator, count: int) -> Table:
    along = rng.uniform(-0.15, 0.15, count)
    return {"tau21": 0.55 + along + rng.normal(0, 0.015, count), "tau32": 0.62 - along + rng.normal(0, 0.015, count)}


def two_lumps(rng: np.random.Generator, count: int) -> Table:
    first = rng.random(count) < 0.5
    return {
        "mass": np.where(first, 90, 400) * rng.normal(1, 0.08, count),
        "tau21": np.where(first, 0.25, 0.5) + rng.normal(0, 0.06, count),
    }


SHAPES: dict[str, Shape] = {"narrow": narrow, "broad": broad, "off-axis": off_axis, "two lumps": two_lumps}


def excess(shape: str, data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Background events with some features replaced. Their MET is the background's, and so no help."""
    tail = data[data.met > 1000].sample(TAIL_EVENTS, random_state=rng)
    sideband = data[data.met <= 1000].sample(int(SIDEBAND_SHARE * TAIL_EVENTS), random_state=rng)
    events = pd.concat([tail, sideband])
    return events.assign(**SHAPES[shape](rng, len(events)))
