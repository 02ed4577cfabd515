"""Signals that are no Gaussian lumps. Among `SIZE` Z+jets events, an informed analyst would see each at 9σ or more.

Each takes background events of the tail that are not in the search, and returns the signal's events.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

__all__ = ["ALL", "SIZE", "draw"]

SIZE = 48_000


def ring(tail: pd.DataFrame, rng: Generator, count: int) -> pd.DataFrame:
    """A thin ellipse in the plane of two features."""
    angle = rng.uniform(0, 2 * np.pi, count)
    radius = rng.normal(1, 0.03, count)
    events = _like_background(tail, count, rng)
    return events.assign(tau21=0.5 + 0.2 * radius * np.cos(angle), tau32=0.72 + 0.14 * radius * np.sin(angle))


def follows_m(tail: pd.DataFrame, rng: Generator, count: int) -> pd.DataFrame:
    """The mass is a fixed share of M."""
    events = _like_background(tail, count, rng)
    return events.assign(mass=events.met * rng.normal(0.3, 0.006, count))


def sheet(tail: pd.DataFrame, rng: Generator, count: int) -> pd.DataFrame:
    """The signal is thin in a combination of two features."""
    events = _like_background(tail, count, rng)
    return events.assign(tau32=0.44 + 0.5 * events.tau21 + rng.normal(0, 0.005, count))


def narrow_line(tail: pd.DataFrame, rng: Generator, count: int) -> pd.DataFrame:
    """A resonance that is three hundred times narrower than the feature's spread."""
    events = _like_background(tail, count, rng)
    return events.assign(mass=rng.normal(125, 0.3, count))


def _like_background(tail: pd.DataFrame, count: int, rng: Generator) -> pd.DataFrame:
    """Some of the background's events, moved a little in M so that they are no copies."""
    rows = rng.choice(len(tail), count, replace=False)
    events = tail.iloc[rows].astype(float)
    return events.assign(met=events.met + rng.uniform(0, 1, count))


ALL: dict[str, tuple[Callable[[pd.DataFrame, Generator, int], pd.DataFrame], int]] = {
    "ring": (ring, 600),
    "follows_m": (follows_m, 230),
    "sheet": (sheet, 350),
    "narrow_line": (narrow_line, 140),
}
"""Each with its number of events."""


def draw(name: str, tail: pd.DataFrame, rng: Generator, times: int = 1) -> pd.DataFrame:
    """`times` multiplies its size."""
    shape, count = ALL[name]
    return shape(tail, rng, times * count)
