"""Backgrounds that are unlike the benchmark's jets. Each is dealt at random, so its data and control agree exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

__all__ = ["ALL", "POSITIVE", "Background", "Limits", "drifted"]

Limits = tuple[float, float]
"""The lowest and the highest value that a feature can have."""

POSITIVE: Limits = (0, np.inf)
RATIO = (0, 1.35)


@dataclass(frozen=True)
class Background:
    """Three independent samples. Each frame has the tail variable first, and then the features."""

    data: pd.DataFrame
    control: pd.DataFrame
    other: pd.DataFrame
    """Events that are in neither sample, from which signals are drawn."""
    cut: float
    """Where the tail starts."""
    limits: list[Limits]


def drifted(background: Background, feature: str, size: float) -> pd.DataFrame:
    """The data, with a feature's scale changing by `size` from the sideband's mean log M to the tail's."""
    data = background.data
    tail_variable, *features = data.columns
    log_m = np.log(data[tail_variable])
    in_tail = data[tail_variable] > background.cut
    sideband_mean = log_m[~in_tail].mean()
    tail_mean = log_m[in_tail].mean()
    distance = (log_m - sideband_mean) / (tail_mean - sideband_mean)
    scaled = data[feature] * (1 + size * distance.clip(upper=2))
    low, high = background.limits[features.index(feature)]
    return data.assign(**{feature: scaled.clip(low, high)})


def disc() -> Background:
    """A made-up round camera, so that the corners of the plane are empty. Its spectrum falls as a power."""
    rng = np.random.default_rng(0)
    count = 240_000
    energy = 0.2 * (1 + rng.pareto(1.15, count))
    radius = 2.5 * rng.beta(2 + 0.25 * np.log(energy / 0.2), 2)
    angle = rng.uniform(0, 2 * np.pi, count)
    events = pd.DataFrame({"energy": energy, "x": radius * np.cos(angle), "y": radius * np.sin(angle)})
    return _deal(events[energy < 100], cut=1, limits=[(-3.5, 3.5), (-3.5, 3.5)])


def dijets(tables: Path) -> Background:
    """The QCD of the LHC Olympics. It has four features, and the two jets are ordered by mass."""
    events = pd.read_parquet(tables / "lhco_rnd.parquet")
    qcd = events[events.label == 0].drop(columns="label")
    return _deal(qcd, cut=3500, limits=[POSITIVE, POSITIVE, RATIO, RATIO])


def muons(tables: Path) -> Background:
    """Collision data with narrow peaks in the mass. Each feature is nearly fixed by M and the others."""
    events = pd.read_csv(tables / "dimuon_2010.csv")
    return _deal(events[["pt1", "mass", "deta", "dphi"]], cut=14, limits=[POSITIVE, POSITIVE, (0, np.pi)])


def multijets(tables: Path) -> Background:
    """Collision data whose features have long tails, and are strongly correlated with M."""
    events = pd.read_csv(tables / "MultiJetRun2010B.csv")
    return _deal(events[["MR", "Rsq", "HT", "MET"]], cut=480, limits=[POSITIVE, POSITIVE, POSITIVE])


def _deal(events: pd.DataFrame, cut: float, limits: list[Limits]) -> Background:
    shuffled = events.sample(frac=1, random_state=0, ignore_index=True)
    third = len(shuffled) // 3
    return Background(
        data=shuffled[:third],
        control=shuffled[third : 2 * third],
        other=shuffled[2 * third :],
        cut=cut,
        limits=limits,
    )


ALL: dict[str, Callable[[Path], Background]] = {
    "disc": lambda _: disc(),
    "dijets": dijets,
    "muons": muons,
    "multijets": multijets,
}
"""Each takes the folder of the public tables."""
