"""Whether the p-values are valid, with the background model's priors off so that they hide nothing.

    python -m benchmarks.calibration ../shared -o out/studies plain ridges far

`plain` deals γ+jets events into data and twice as many control events. `ridges` tests shapes that were learned from
noise. `far` reaches 5σ by importance sampling.
"""

from functools import reduce
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr

from benchmarks.searches import Samples, Search, main
from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.binning import Binning
from conrad_coffea.method.scan.family import Family
from conrad_coffea.method.scan.learned import proposals, seeds, tracing
from conrad_coffea.method.scan.tail import TailScan
from conrad_coffea.method.scan.trials import evidence, global_z, log_terms

EXACT = BackgroundSettings(drift=0, shape=0, learned=0, migration=0, level=0)
CONDITIONS = ("unit weights", "point masses", "weights that depend on x", "negative weights")
DATA_EVENTS = 3000
RIDGE_DATA_EVENTS = 9000
LEVELS = (0.1, 0.01, 1e-3)
PLANTED = 5.5
"""The mean local significance that importance sampling plants."""


def _toy(pool: pd.DataFrame, condition: str, rng: np.random.Generator) -> Search:
    """Each condition leaves the control's weighted density equal to the data's."""
    events = pool.iloc[rng.choice(len(pool), 3 * DATA_EVENTS, replace=False)]
    if condition == "point masses":
        has_failed = rng.random(len(events)) < np.where(events.met > 1000, 0.05, 0.01)
        events = events.assign(mass=events.mass * ~has_failed, tau32=events.tau32 * ~has_failed)
    data = events[:DATA_EVENTS]
    control = events[DATA_EVENTS:]
    is_heavy_jet = control.mass > 250
    chances = rng.random(len(control))
    if condition == "weights that depend on x":
        control = control.assign(weight=np.where(is_heavy_jet, 10.0, 1.0))
        control = control[chances * control.weight < 1]
    if condition == "negative weights":
        negative_share = np.where(is_heavy_jet, 0.3, 0.1)
        control = control.assign(weight=np.where(rng.random(len(control)) < negative_share, -1.0, 1.0))
        control = control[chances * (1 - 2 * negative_share) < 0.4]
    return Search(data, control, settings=EXACT)


def _small_p_values(z: Array) -> str:
    counts = ", ".join(f"{np.sum(ndtr(-z) <= level)} at p ≤ {level:g}" for level in LEVELS)
    return f"of {len(z)}, {counts}; the largest is {z.max():.1f}"


def plain(samples: Samples, draws: int) -> None:
    pool = samples.selected("gamma", "gamma_jets", ["met", "mass", "tau32"])
    for index, condition in enumerate(CONDITIONS):
        toys = (_toy(pool, condition, np.random.default_rng([index, toy])) for toy in range(draws or 500))
        print(f"{condition}: {_small_p_values(np.array([toy.z_global() for toy in toys]))}")


def _z_of_ridges(search: Search) -> float:
    """The global significance if the learned shapes had the whole prior."""
    tested = TailScan(fit_channels([search.channel()])).search_ridges((0,), enabled=())
    return global_z(evidence(np.array([entry.log_term for entry in tested])))


@patch.multiple(seeds, LEAST_Z=2.5, LEAST_PEAK_Z=1.5)
@patch.multiple(tracing, LEAST_GAIN=3.0, LEAST_PEAK_Z=1.5)
@patch.multiple(proposals, _is_the_backgrounds=lambda *_: False, HOPELESS=-np.inf)
def ridges(samples: Samples, draws: int) -> None:
    """Noise seldom makes a ridge. So the thresholds are lowered until it does, and no ridge is passed over."""
    pool = samples.selected("gamma", "gamma_jets", ["met", "mass", "tau32"])
    for index, control_events in enumerate((RIDGE_DATA_EVENTS // 3, RIDGE_DATA_EVENTS, 8 * RIDGE_DATA_EVENTS)):
        z = []
        for toy in range(draws or 100):
            events = pool.sample(RIDGE_DATA_EVENTS + control_events, random_state=np.random.default_rng([index, toy]))
            z.append(_z_of_ridges(Search(events[:RIDGE_DATA_EVENTS], events[RIDGE_DATA_EVENTS:], settings=EXACT)))
        print(f"{control_events:,} control events: {_small_p_values(np.array(z))}")


def far(samples: Samples, draws: int) -> None:
    """Normal noise in the cells of two features and twelve slices, with a bump from the prior planted in each toy.

    The weight of a toy is one over the likelihood ratio of that whole mixture, which is a sum over the bumps.
    """
    rng = np.random.default_rng(0)
    binning = Binning(0.0, np.arange(12.0), np.arange(12.0), (np.arange(39.0),))
    family = Family(binning, binning.tail_slices)
    density = np.exp(-0.5 * np.linspace(-2, 2, 40) ** 2)
    axes = [(family.profiles, 0.65 ** np.arange(12)), (family.curves(0), density), (family.curves(0), density)]
    # Each curve as a unit vector in the space of the cells' unit-normal noise.
    directions = [curves.values * np.sqrt(events) for curves, events in axes]
    directions = [vectors / np.linalg.norm(vectors, axis=1, keepdims=True) for vectors in directions]
    priors: Array = np.exp(reduce(np.add.outer, [curves.log_priors for curves, _ in axes]))

    global_zs = []
    weights = []
    for planted in rng.choice(priors.size, draws or 2000, p=priors.ravel() / priors.sum()):
        indices = np.unravel_index(planted, priors.shape)
        bump = reduce(np.multiply.outer, [vectors[index] for vectors, index in zip(directions, indices, strict=True)])
        cells = rng.normal(PLANTED) * bump + rng.standard_normal(bump.shape)
        z = np.einsum("abc,ia,jb,kc->ijk", cells, *directions, optimize=True)
        matters = z > 2
        global_zs.append(global_z(evidence(log_terms(z[matters], np.log(priors[matters])))))
        weights.append(
            np.sqrt(2) * np.exp(PLANTED**2 / 2 - logsumexp((z[matters] + PLANTED) ** 2 / 4, b=priors[matters]))
        )
    for level in (3, 4, 5, 6):
        ratios = np.array(weights) * (np.array(global_zs) > level) / ndtr(-level)
        print(
            f"z_global > {level}: {ratios.mean():.2f} ± {ratios.std() / np.sqrt(len(ratios)):.2f} of the nominal chance"
        )


if __name__ == "__main__":
    main([plain, ridges, far], __doc__)
