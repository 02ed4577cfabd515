"""Whether the global p-value is valid, with the background model's uncertainties off so that they hide nothing.

    python -m benchmarks.calibration plain gamma.json -o out/studies --toys 20000
    python -m benchmarks.calibration halvings two_periods.json --config two_periods.yaml -o out/studies --toys 200
    python -m benchmarks.calibration far

`plain` draws data, and twice as many control events, from the control. `halvings` deals all events of data and control
into two halves. Both keep one flow, and repeat all that follows it. `far` reaches 5σ by importance sampling.
"""

import argparse
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from conrad_coffea import Execution
from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.bumps import CELLS, GRID
from conrad_coffea.significance.calibration import evidence, global_z, log_terms
from conrad_coffea.significance.events import CONTROL, DATA
from conrad_coffea.significance.global_test import GlobalTest
from conrad_coffea.significance.patterns import Products, tail_profiles
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.testing import prepare_test
from conrad_coffea.steps.training import cuts_of
from conrad_coffea.studies.context import open_study

EXACT = BackgroundSettings(drift=0, shape=0, learned=0)
TOYS_A_TASK = 100
LEVELS = (0.5, 0.1, 0.01, 1e-3, 1e-4)
STRENGTH = 5.5
"""The mean local significance that importance sampling plants."""


def _toys(shared: tuple[GlobalTest, int], first: int) -> list[float]:
    (test, events), found = shared, []
    for index in range(first, first + TOYS_A_TASK):
        rng = np.random.default_rng(index)
        drawn = test.events[np.sort(rng.choice(len(test.events), 3 * events, replace=False))] if events else test.events
        sources = np.where(rng.random(len(drawn)) < (1 / 3 if events else 1 / 2), DATA, CONTROL).astype(np.int16)
        found.append(replace(test, events=replace(drawn, source=sources)).scan().z)
    return found


def pseudo_experiments(options: argparse.Namespace) -> None:
    analysis, events = Analysis.load(options.datasets, options.config), options.events * (options.kind == "plain")
    with open_study(analysis, options.output, "calibration.json", Execution(executor=options.executor)) as context:
        setup, flow, work = replace(context.setup, backgrounds=[]), context.flow(1), context.session.work
        cuts = cuts_of(setup, context.table(setup.data)[setup.variables.tail].astype(float))
        test = prepare_test(setup, flow, cuts, work)
        test = replace(
            test, settings=EXACT, events=test.events[test.events.source == CONTROL] if events else test.events
        )
        z = np.concatenate(
            list(work.map(_toys, (test, events), range(0, options.toys, TOYS_A_TASK), "Pseudo-experiments"))
        )
    print(f"{len(z):,} pseudo-experiments: mean {z.mean():.2f}, width {z.std():.2f}, largest {z.max():.2f}")
    for level in LEVELS:
        print(f"p ≤ {level:g}: {np.sum(ndtr(-z) <= level):,} seen, {level * len(z):g} if uniform")


def far(toys: int) -> None:
    """Normal noise in the cells of three axes and six slices, with a pattern from the prior planted in each toy.

    The weight of a toy is one over the likelihood ratio of that whole mixture, which is a sum over the patterns.
    """
    family, rng = Products("u", 3), np.random.default_rng(0)
    profiles, chances = tail_profiles(shares := np.array([0.25, 0.25, 0.22, 0.16, 0.09, 0.03]))
    cells: Array = np.stack(np.meshgrid(GRID, GRID, GRID, indexing="ij"), axis=-1).reshape(-1, 3)
    variances = (shares[:, None] * np.exp(-0.5 * np.sum(cells**2, axis=1))).astype(np.float32)
    errors = np.sqrt(profiles**2 @ family.smooth(variances, 2))
    prior = np.outer(chances, family.prior).ravel()
    prior, found, weights = prior / prior.sum(), [], []
    for planted in rng.choice(len(prior), toys, p=prior):
        shape, pattern = divmod(planted, errors.shape[1])
        centre, matrix = family.bump(int(pattern))
        distances = ((cells - centre) * np.diag(matrix)) ** 2
        bump = np.exp(-0.5 * distances.sum(axis=1)) * np.all(distances < 14, axis=1)
        mean = rng.normal(STRENGTH) / errors[shape, pattern] * variances * np.outer(profiles[shape], bump)
        noise = np.sqrt(variances) * rng.standard_normal((len(shares), CELLS**3), np.float32)
        z = (profiles @ family.smooth((noise + mean).astype(np.float32)) / errors).ravel()
        rows = np.flatnonzero(z > 1)
        found.append(global_z(evidence(log_terms(z[rows], np.log(prior[rows])))))
        weights.append(np.sqrt(2) * np.exp(STRENGTH**2 / 2 - logsumexp((z[rows] + STRENGTH) ** 2 / 4, b=prior[rows])))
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
