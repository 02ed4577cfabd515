"""Random signals, each just large enough that an analyst who knew it would see 8σ by cutting and counting.

A signal is a Gaussian lump in some of the features, and is like the background in the others. The analyst takes a
window in M and an ellipsoid around the lump, and compares the share of events inside it between data and control. So
the spectrum of M is free, as it is for `z_global`.

Arrays of events are by (event, variable), with the tail variable first.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import xlogy

from benchmarks.zoo.backgrounds import Background, Limits
from conrad_coffea.core.arrays import Array

__all__ = ["INFORMED_Z", "Signal", "draw"]

INFORMED_Z = 8.0
LARGEST_SHARE = 0.06
"""A signal that needs more than this share of the data's tail is drawn again."""
POOL = 20_000
"""How many events of a signal are made before its size is known."""
NEIGHBOURS = 200
"""A signal's event takes its other features from a background event at most so many places away in M."""
WINDOWS = ((0, 1), (0.05, 1), (0.05, 0.95), (0.3, 1), (0.6, 1))
"""The windows in M that the analyst tries, as quantiles of the signal."""
RADII = (1.2, 1.6, 2, 2.5, 3.2)
"""The ellipsoids that the analyst tries, in widths of the lump."""


@dataclass(frozen=True)
class Signal:
    events: pd.DataFrame
    """Those in the tail, and then any in the sideband."""
    in_tail: int
    description: str


@dataclass(frozen=True)
class _Lump:
    features: Array
    """The numbers of the features in which the signal is a Gaussian."""
    centre: Array
    width: Array

    def count(self, events: Array, window: Array, radius: float) -> Array:
        """How many of the events in a window of M are inside the ellipsoid, and how many are outside."""
        m = events[:, 0]
        x = events[(m >= window[0]) & (m <= window[1]), 1:]
        pulls = (x[:, self.features] - self.centre) / self.width
        inside = np.sum(np.sum(pulls**2, axis=1) < radius**2)
        return np.array([inside, len(x) - inside])


@dataclass(frozen=True)
class _Selection:
    """The shares of all signal and of all background events that lie inside an ellipsoid, and outside it."""

    signal: Array
    background: Array


def draw(background: Background, seed: int, times: float = 1) -> Signal:
    """A random signal for this background. `times` multiplies its size."""
    rng = np.random.default_rng(seed)
    other = background.other.to_numpy()
    tail = other[other[:, 0] > background.cut].astype(float)
    tail = tail[np.argsort(tail[:, 0])]
    largest_size = LARGEST_SHARE * len(background.data) * len(tail) / len(other)
    while True:
        m, spectrum = _draw_spectrum(rng, tail[:, 0], background.cut)
        pool, lump = _draw_features(rng, m, tail, background.limits)
        selections = _selections(lump, pool, tail, background_size=len(other))
        if _beyond_informed_z(largest_size, selections, background) > 0:
            break
    informed_size = brentq(_beyond_informed_z, 0, largest_size, args=(selections, background))
    in_tail = round(times * informed_size)

    in_sideband = round(in_tail * rng.choice([0, 0.3]))
    sideband = pool[in_tail : in_tail + in_sideband].copy()
    sideband[:, 0] = rng.uniform(np.quantile(other[:, 0], 0.3), background.cut, len(sideband))
    events = np.concatenate([pool[:in_tail], sideband]).astype(np.float32)

    names = background.data.columns[1:][lump.features]
    places = [
        f"{name} {centre:.3g} ± {width:.2g}" for name, centre, width in zip(names, lump.centre, lump.width, strict=True)
    ]
    return Signal(
        events=pd.DataFrame(events, columns=background.data.columns),
        in_tail=in_tail,
        description=f"{spectrum}; {', '.join(places)}; {len(sideband)} in the sideband",
    )


def _draw_spectrum(rng: np.random.Generator, tail_m: Array, cut: float) -> tuple[Array, str]:
    """The signal's values of M, and words for them."""
    decay_length = tail_m.mean() - cut
    kind = rng.choice(["like the background", "harder", "peaked"], p=[0.25, 0.25, 0.5])
    if kind == "peaked":
        peak = cut + decay_length * rng.uniform(0.7, 8)
        return np.maximum(rng.normal(peak, 0.07 * peak, POOL), cut * 1.001), f"M peaks at {peak:.4g}"
    if kind == "harder":
        decay_length *= 2.5
    return cut + rng.exponential(decay_length, POOL), f"M {kind}"


def _draw_features(rng: np.random.Generator, m: Array, tail: Array, limits: Sequence[Limits]) -> tuple[Array, _Lump]:
    """The signal's events at these values of M, and their lump. `tail` is the background, sorted by M."""
    tail_x = tail[:, 1:]
    feature_count = len(limits)
    nearest = np.clip(np.searchsorted(tail[:, 0], m), NEIGHBOURS, len(tail) - NEIGHBOURS - 1)
    neighbours = nearest + rng.integers(-NEIGHBOURS, NEIGHBOURS, len(m))
    smearing = 0.03 * tail_x.std(axis=0) * rng.normal(size=(len(m), feature_count))
    x = tail_x[neighbours] + smearing

    lump_dimensions = rng.integers(1, feature_count + 1)
    features = np.sort(rng.choice(feature_count, lump_dimensions, replace=False))
    centre, width = np.transpose([_draw_place(rng, tail_x[:, feature], limits[feature]) for feature in features])
    x[:, features] = rng.normal(centre, width, (len(m), len(features)))
    for feature, (low, high) in enumerate(limits):
        x[:, feature] = _reflect(x[:, feature], low, high)
    return np.column_stack([m, x]), _Lump(features=features, centre=centre, width=width)


def _draw_place(rng: np.random.Generator, values: Array, limits: Limits) -> tuple[float, float]:
    """A lump's centre and width in one feature: in the bulk, or in the outskirts as far as beyond the last event."""
    width = values.std() * rng.choice([0.08, 0.2, 0.5])
    is_in_bulk = rng.random() < 0.55
    if is_in_bulk:
        return np.quantile(values, rng.uniform(0.05, 0.95)), width
    is_above = rng.random() < 0.7
    edge_of_bulk, last_event = np.quantile(values, [0.97, 1] if is_above else [0.03, 0])
    centre = edge_of_bulk + rng.uniform(0, 1.1) * (last_event - edge_of_bulk)
    return np.clip(centre, *limits), width


def _reflect(values: Array, low: float, high: float) -> Array:
    values = np.where(values < low, 2 * low - values, values)
    values = np.where(values > high, 2 * high - values, values)
    return np.clip(values, low, high)


def _selections(lump: _Lump, signal: Array, tail: Array, background_size: int) -> list[_Selection]:
    """Every selection that the analyst tries."""
    selections = []
    for quantiles in WINDOWS:
        window = np.quantile(signal[:, 0], quantiles)
        for radius in RADII:
            # A place without any background event is not taken to be quite empty.
            background_counts = lump.count(tail, window, radius) + 0.1
            signal_counts = lump.count(signal, window, radius)
            selection = _Selection(signal=signal_counts / len(signal), background=background_counts / background_size)
            selections.append(selection)
    return selections


def _beyond_informed_z(size: float, selections: list[_Selection], background: Background) -> float:
    """How far the analyst's best selection exceeds `INFORMED_Z`, with so many signal events in the tail."""
    significances = []
    for selection in selections:
        data = size * selection.signal + len(background.data) * selection.background
        control = len(background.control) * selection.background
        significances.append(_asimov_significance(np.array([data, control])))
    return max(significances) - INFORMED_Z


def _asimov_significance(counts: Array) -> float:
    """The root of the likelihood ratio against equal shares. `counts` is by (data or control, inside or outside)."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    likelihood_ratio = 2 * xlogy(counts, counts / np.maximum(expected, 1e-300)).sum()
    return float(np.sqrt(max(likelihood_ratio, 0)))
