"""The pseudo-experiments behind a limit: whole searches of the fitted background, with a signal mixed in."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.significance.events import DATA, Pooled, Variation
from conrad_coffea.significance.global_test import GlobalTest
from conrad_coffea.significance.model import BackgroundModel
from conrad_coffea.significance.pseudo_experiments import as_data, pseudo_experiment
from conrad_coffea.studies.neyman import Belt

__all__ = ["Experiment", "build_belt"]

FIRST_SIGNIFICANCE = 2.0
"""The S/√B in the tail from which the range of amounts is sought."""
PILOT_TOYS = 4
GRID = np.array([0.35, 0.65, 0.95, 1.3, 1.7])
"""In units of the amount at which half of the experiments pass the highest evidence of interest."""
GROWTH = 1.5
BACKGROUND_TOYS = 2
"""For each one with signal."""
MOST_INJECTED = 0.75
"""Of the signal's events in the tail. More would mostly repeat events."""


@dataclass(frozen=True)
class Experiment:
    test: GlobalTest
    background: BackgroundModel
    seed: int
    name: str
    signal: Pooled
    variations: tuple[Variation, ...]
    """Of the signal."""

    def in_tail(self, events: Pooled) -> Array:
        return np.asarray(events.m > self.test.cuts.tail_cut)

    @property
    def most_injected(self) -> int:
        return int(MOST_INJECTED * np.sum(self.in_tail(self.signal) & (self.signal.weights > 0)))


def _varied_signal(experiment: Experiment, rng: np.random.Generator) -> Pooled:
    """Each event moves towards its varied self by a unit-normal amount, and the yield moves with the varied one."""
    nominal = experiment.signal
    moved = {name: getattr(nominal, name).copy() for name in ("m", "x", "z", "u", "weights")}
    total = nominal.weights.sum()
    for name in sorted({one.name for one in experiment.variations}):
        pull = rng.standard_normal()
        side = max((one for one in experiment.variations if one.name == name), key=lambda one: one.sign * pull)
        _, here, there = np.intersect1d(nominal.ids, side.events.ids, return_indices=True)
        for column, values in moved.items():
            values[here] += pull * side.sign * (getattr(side.events, column)[there] - getattr(nominal, column)[here])
        total *= max(side.events.weights.sum() / nominal.weights.sum(), 0.01) ** (pull * side.sign)
    # Exponential weights are a bootstrap, which brings in the signal's finite statistics.
    weights = moved["weights"].clip(0) * rng.exponential(size=len(nominal))
    return replace(nominal, **moved | {"weights": weights * total / weights.sum()})


def _evidences(experiment: Experiment, item: tuple[int, list[int]]) -> list[float]:
    """Of one background, at each expected number of signal events in the tail. A larger signal contains a smaller."""
    index, amounts = item
    test = pseudo_experiment(experiment.test, experiment.background, np.random.default_rng([experiment.seed, index]))
    rng = np.random.default_rng([experiment.seed, index, 1])
    signal = _varied_signal(experiment, rng)
    rate = signal.weights.sum() / experiment.signal.weights[experiment.in_tail(experiment.signal)].sum()
    places, times = (np.random.default_rng(seed) for seed in rng.integers(2**62, size=2))
    count = int(1.5 * rate * max(amounts)) + 50
    rows = np.searchsorted(np.cumsum(signal.weights), places.random(count) * signal.weights.sum() * (1 - 1e-12))
    arrivals = np.cumsum(times.exponential(1 / rate, count))

    def evidence(amount: int) -> float:
        injected = as_data(signal, np.bincount(rows[arrivals <= amount], minlength=len(signal)))
        return replace(test, events=Pooled.join([test.events, injected]) if amount else test.events).scan().evidence

    return [evidence(amount) for amount in amounts]


def _run(experiment: Experiment, work: Work, toys: Iterable[int], amounts: Sequence[int]) -> Array:
    items = [(index, list(amounts)) for index in toys]
    return np.array(list(work.map(_evidences, experiment, items, "Pseudo-experiments")))


def _typical_amount(experiment: Experiment, work: Work, evidence: float) -> float:
    """Roughly where half of the experiments reach this evidence."""
    events, most = experiment.test.events, experiment.most_injected
    amount = min(FIRST_SIGNIFICANCE * math.sqrt(np.sum(experiment.in_tail(events) & (events.source == DATA))), most)

    def reaches(amount: float) -> bool:
        return bool(np.median(_run(experiment, work, range(PILOT_TOYS), [math.ceil(amount)])) > evidence)

    above = reaches(amount)
    factor = 1 / GROWTH if above else GROWTH
    while 2 < amount * factor < most and reaches(amount * factor) == above:
        amount *= factor
    return amount * math.sqrt(factor)


def build_belt(
    experiment: Experiment, observed: float, toys: int, work: Work, injections: Iterable[int] | None
) -> Belt:
    """Without `injections`, the amounts are chosen so that nearly every experiment passes the evidences of interest."""
    most = experiment.most_injected
    amounts = None if injections is None else sorted({int(count) for count in injections} - {0})
    if amounts == []:
        raise InputError("The list of injections is empty. Give at least one number of events above zero.")
    if not most or (amounts and amounts[-1] > most):
        raise InputError(
            f"{experiment.name} has too few events in the tail: at most {most} can be injected. "
            "Inject fewer, or add files."
        )
    background = _run(experiment, work, range(round(BACKGROUND_TOYS * toys)), [0])[:, 0]
    highest = max(observed, float(np.quantile(background, 0.975)))
    if amounts is None:
        amounts = (
            np.unique(np.ceil(_typical_amount(experiment, work, highest) * GRID).clip(1, most)).astype(int).tolist()
        )
    belt = Belt(np.array(amounts), _run(experiment, work, range(toys), amounts), background)
    while injections is None and belt.amounts[-1] < most and np.isinf(belt.crossings(highest)).mean() > 0.1:
        amount = min(math.ceil(GROWTH * belt.amounts[-1]), most)
        more = _run(experiment, work, range(toys), [amount])
        belt = Belt(np.append(belt.amounts, amount), np.hstack([belt.evidences, more]), background)
    return belt
