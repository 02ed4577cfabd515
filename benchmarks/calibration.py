"""Whether the p-values are valid, with the background model's uncertainties off so that they hide nothing.

    python -m benchmarks.calibration plain gamma.json -o out/studies --toys 10000
    python -m benchmarks.calibration halvings two_periods.json --config two_periods.yaml -o out/studies --toys 200
    python -m benchmarks.calibration far

`plain` draws data, and twice as many control events, from the control, and takes the conditions below in turn.
`halvings` deals all events of data and control into two halves. Both keep one flow, and repeat all that follows it.
`far` reaches 5σ by importance sampling.
"""

import argparse
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from conrad_coffea import Execution
from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.method.points import Points
from conrad_coffea.significance.background.extrapolation import extrapolate
from conrad_coffea.significance.candidates.profiles import profiles
from conrad_coffea.significance.candidates.shapes import BUMP, kernels
from conrad_coffea.method.events import Channel
from conrad_coffea.significance.events import CONTROL, DATA, Pooled
from conrad_coffea.method.global_test import global_scan
from conrad_coffea.significance.grid import CENTRES
from conrad_coffea.significance.trials import evidence, global_z, log_terms
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.test import measure_reference, pool_events
from conrad_coffea.steps.train import cuts_of
from conrad_coffea.studies.context import open_study

EXACT = BackgroundSettings(drift=0, shape=0, learned=0, migration=0, level=0)
CONDITIONS = ("unit weights", "point masses", "weights that depend on x", "negative weights")
TOYS_A_TASK = 100
LEVELS = (0.1, 0.01, 1e-3, 1e-4)
STRENGTH = 5.5
"""The mean local significance that importance sampling plants."""


def _conditioned(test: Channel, events: Pooled, condition: str, rng: np.random.Generator) -> Pooled:
    """Each leaves the control's weighted density equal to the data's."""
    control, chance, high = events.source == CONTROL, rng.random(len(events)), events.u[:, 0] > 1
    if condition == "point masses":
        failed = chance < 0.01 * (1 + 4 * (events.m > test.cuts.tail_cut))
        points = Points(events.m, events.x * ~failed[:, None], events.keys, events.weights)
        return replace(test.reference.place(points, test.reference.flow(points).x, DATA), source=events.source)
    if condition == "weights that depend on x":
        weights = np.where(control & high, 10.0, 1.0)
        return replace(events, weights=weights)[chance * weights < 1]
    if condition == "negative weights":
        negative = control * np.where(high, 0.3, 0.1)
        weights = np.where(rng.random(len(events)) < negative, -1.0, 1.0)
        return replace(events, weights=weights)[~control | (chance * (1 - 2 * negative) < 0.4)]
    return events


def _toys(shared: tuple[Channel, int], first: int) -> list[float]:
    (test, events), found = shared, []
    for index in range(first, first + TOYS_A_TASK):
        rng = np.random.default_rng(index)
        drawn = test.events[np.sort(rng.choice(len(test.events), 3 * events, replace=False))] if events else test.events
        sources = np.where(rng.random(len(drawn)) < (1 / 3 if events else 1 / 2), DATA, CONTROL).astype(np.int16)
        drawn = replace(drawn, source=sources)
        drawn = _conditioned(test, drawn, CONDITIONS[index % len(CONDITIONS)], rng) if events else drawn
        extrapolation = extrapolate(test.reference, drawn, test.cuts.tail_cut)
        found.append(global_scan([replace(test, events=drawn, extrapolation=extrapolation)]).z)
    return found


def pseudo_experiments(options: argparse.Namespace) -> None:
    analysis, events = Analysis.load(options.datasets, options.config), options.events * (options.kind == "plain")
    with open_study(analysis, options.output, "calibration.json", Execution(executor=options.executor)) as context:
        setup, flow, work = replace(context.setup, backgrounds=[]), context.flow(1), context.session.work
        cuts = cuts_of(setup, context.table(setup.data)[setup.variables.tail].astype(float))
        test = pool_events(setup, measure_reference(setup, flow, work), cuts, work)
        pool = test.events[test.events.source == CONTROL] if events else test.events
        shared = replace(test, settings=EXACT, events=pool, extrapolation=None), events
        z = np.concatenate(list(work.map(_toys, shared, range(0, options.toys, TOYS_A_TASK), "Pseudo-experiments")))
    parts = {name: z[at :: len(CONDITIONS)] for at, name in enumerate(CONDITIONS) if events} | {"all": z}
    print("| Condition | Pseudo-experiments | Mean | Largest |", " | ".join(f"p ≤ {one:g}" for one in LEVELS), "|")
    for name, part in parts.items():
        seen = " | ".join(f"{np.sum(ndtr(-part) <= level):,}" for level in LEVELS)
        print(f"| {name} | {len(part):,} | {part.mean():.2f} | {part.max():.2f} | {seen} |")


def far(toys: int) -> None:
    """Normal noise in the cells of two features and twelve slices, with a bump from the prior planted in each toy.

    The weight of a toy is one over the likelihood ratio of that whole mixture, which is a sum over the bumps.
    """
    rng, bumps, density = np.random.default_rng(0), kernels(BUMP), np.exp(-0.5 * CENTRES**2)
    axes = [(profiles(12).values, profiles(12).log_prior, 0.7 ** np.arange(12))]
    axes += [(bumps.values[1:], bumps.log_prior[1:], density)] * 2
    # Each kernel as a unit vector in the space of the cells' unit-normal noise.
    units = [
        (one := values * np.sqrt(events)) / np.linalg.norm(one, axis=1, keepdims=True) for values, _, events in axes
    ]
    prior: Array = np.exp(reduce(np.add.outer, [log_prior for _, log_prior, _ in axes]))
    found, weights = [], []
    for planted in rng.choice(prior.size, toys, p=prior.ravel() / prior.sum()):
        mean = reduce(
            np.multiply.outer,
            [unit[at] for unit, at in zip(units, np.unravel_index(planted, prior.shape), strict=True)],
        )
        cells = rng.normal(STRENGTH) * mean + rng.standard_normal(mean.shape)
        z = np.einsum("abc,ia,jb,kc->ijk", cells, *units, optimize=True)
        z, chances = z[z > 1], prior[z > 1]
        found.append(global_z(evidence(log_terms(z, np.log(chances)))))
        weights.append(np.sqrt(2) * np.exp(STRENGTH**2 / 2 - logsumexp((z + STRENGTH) ** 2 / 4, b=chances)))
    for level in (3, 4, 5, 6):
        terms = np.array(weights) * (np.array(found) > level)
        p, error = terms.mean(), terms.std() / np.sqrt(toys)
        print(
            f"z_global > {level}: p = {p / ndtr(-level):.2f} ± {error / ndtr(-level):.2f} of nominal, {-ndtri(p):.2f}σ"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["plain", "halvings", "far"])
    parser.add_argument("datasets", nargs="?")
    parser.add_argument("-o", "--output")
    parser.add_argument("--config")
    parser.add_argument("--toys", type=int, default=1000)
    parser.add_argument("--events", type=int, default=3000, help="in the data of a plain toy")
    parser.add_argument("--executor", default="futures")
    options = parser.parse_args()
    if options.kind == "far":
        far(options.toys)
    elif options.datasets and options.output:
        pseudo_experiments(options)
    else:
        parser.error(f"{options.kind} needs a fileset and -o")


if __name__ == "__main__":
    main()
