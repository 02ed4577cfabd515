"""Conditions without any signal that a real experiment meets.

Each takes the benchmark's data and control, and returns them as that experiment would have them. The frames have `met`
first and then the features, and the control may gain a `weight`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

__all__ = ["BAD", "GOOD", "JET", "WITH_PT", "Condition", "with_drift"]

DataAndControl = tuple[pd.DataFrame, pd.DataFrame]
Condition = Callable[[pd.DataFrame, pd.DataFrame, Generator], DataAndControl]

JET = ["met", "mass", "tau21", "tau32"]
WITH_PT = ["met", "mass", "tau21", "jet_pt"]


def plain(data: pd.DataFrame, control: pd.DataFrame, rng: Generator) -> DataAndControl:
    return data[JET], control[JET]


def thinned(data: pd.DataFrame, control: pd.DataFrame, rng: Generator, where: str, weight: float) -> DataAndControl:
    """Part of the control comes from a sample with less luminosity. Its weighted density is unchanged."""
    weights = np.where(control.eval(where), float(weight), 1.0)
    weighted = control[JET].assign(weight=weights)
    return data[JET], _keep(weighted, 1 / weights, rng)


def negative_weights(data: pd.DataFrame, control: pd.DataFrame, rng: Generator) -> DataAndControl:
    """In the control, 8% of the light jets and 35% of the heavy ones weigh −1. Its weighted density is unchanged."""
    negative_share = 0.08 + 0.27 * _smooth_step((control.mass - 200) / 40)
    is_negative = rng.random(len(control)) < negative_share
    weighted = control[JET].assign(weight=np.where(is_negative, -1.0, 1.0))
    mean_weight = 1 - 2 * negative_share
    return data[JET], _keep(weighted, 0.3 / mean_weight, rng)


def jet_pt(
    data: pd.DataFrame, control: pd.DataFrame, rng: Generator, scale: float = 1.0, smearing: float = 0.0
) -> DataAndControl:
    """One feature is the jet's pT, which follows M closely. In the data it is scaled and smeared, alike at every M."""
    response = scale + smearing * rng.standard_normal(len(data))
    return data[WITH_PT].assign(jet_pt=data.jet_pt * response), control[WITH_PT]


def gluon_drift(data: pd.DataFrame, control: pd.DataFrame, rng: Generator, change: float) -> DataAndControl:
    """The data's share of gluon-like jets, which is about 20%, gains `change` by 1200 GeV."""
    gluon_chance = _smooth_step(1.6 * np.log(data.mass / data.met / 0.13) + 3 * (data.tau21 - 0.58) - 1.4)
    gluon_share = gluon_chance.mean()
    gluon_over_quark = gluon_chance / gluon_share - (1 - gluon_chance) / (1 - gluon_share)
    weights = 1 + change * _distance(data) * gluon_over_quark
    return _keep(data[JET], weights / weights.quantile(0.9995), rng), control[JET]


def fake_met(data: pd.DataFrame, control: pd.DataFrame, rng: Generator, share: float) -> DataAndControl:
    """At every M, some of the data gain MET that their jet does not have."""
    is_mismeasured = rng.random(len(data)) < share
    extra_met = is_mismeasured * rng.exponential(300, len(data))
    return data[WITH_PT].assign(met=data.met + extra_met), control[WITH_PT]


def with_drift(events: pd.DataFrame, feature: str, size: float) -> pd.DataFrame:
    """A feature's scale changes by `size` between 700 and 1200 GeV."""
    return events.assign(**{feature: events[feature] * (1 + size * _distance(events))})


def drift(data: pd.DataFrame, control: pd.DataFrame, rng: Generator, feature: str, size: float) -> DataAndControl:
    return with_drift(data[JET], feature, size), control[JET]


def turn_on(data: pd.DataFrame, control: pd.DataFrame, rng: Generator) -> DataAndControl:
    """The data's trigger turns on 40 GeV later for each 100 GeV of jet mass."""
    threshold = 680 + 0.4 * (np.minimum(data.mass, 300) - 100)
    efficiency = _smooth_step((data.met - threshold) / 30)
    return _keep(data[JET], efficiency, rng), control[JET]


def failed_jets(data: pd.DataFrame, control: pd.DataFrame, rng: Generator) -> DataAndControl:
    """In data and control alike, all features default to 0: never at 700 GeV, and in 2% of the events at 1200 GeV."""

    def with_failures(events: pd.DataFrame) -> pd.DataFrame:
        is_good = rng.random(len(events)) >= 0.02 * _distance(events) ** 2
        return events[JET].assign(**{feature: events[feature] * is_good for feature in JET[1:]})

    return with_failures(data), with_failures(control)


def small_control(data: pd.DataFrame, control: pd.DataFrame, rng: Generator) -> DataAndControl:
    return data[JET], _keep(control[JET], 0.1, rng)


def saturated(
    data: pd.DataFrame, control: pd.DataFrame, rng: Generator, bound: float = 550, scale: float = 1.01
) -> DataAndControl:
    """The mass saturates in both samples. The data are then calibrated, alike at every M."""
    data_mass = data.mass.clip(upper=bound) * scale
    control_mass = control.mass.clip(upper=bound)
    return data[JET].assign(mass=data_mass), control[JET].assign(mass=control_mass)


def _distance(events: pd.DataFrame) -> pd.Series:
    """How far each event is towards the tail: 0 at 700 GeV, 1 at 1200 GeV, and at most 2."""
    return np.minimum((events.met - 700) / 500, 2)


def _smooth_step(x: pd.Series) -> pd.Series:
    return 1 / (1 + np.exp(-x))


def _keep(events: pd.DataFrame, chance: pd.Series | float, rng: Generator) -> pd.DataFrame:
    return events[rng.random(len(events)) < chance]


GOOD: dict[str, Condition] = {
    "plain": plain,
    "weight 100 above a mass of 450": partial(thinned, where="mass > 450", weight=100),
    "weight 100 above a mass of 300": partial(thinned, where="mass > 300", weight=100),
    "prescaled by 20 below 850": partial(thinned, where="met < 850", weight=20),
    "negative weights": negative_weights,
    "jet pT": jet_pt,
    "jet pT +2%": partial(jet_pt, scale=1.02),
    "jet pT smeared by 3%": partial(jet_pt, smearing=0.03),
    "mass drifts by 5%": partial(drift, feature="mass", size=0.05),
    "tau32 drifts by -3%": partial(drift, feature="tau32", size=-0.03),
    "failed jets": failed_jets,
    "small control": small_control,
    "saturated": saturated,
}
"""Under these, the search should stay below 3σ and pass all its checks."""

BAD: dict[str, Condition] = {
    "trigger turn-on": turn_on,
    "gluon share +0.3": partial(gluon_drift, change=0.3),
    "fake MET 0.5%": partial(fake_met, share=0.005),
}
"""The sideband shows these. The search should stay below 3σ, or else fail a check."""
