"""Limits, confirmation, reach and control groups in pseudo-experiments. A second call resumes the first.

    python -m benchmarks.pseudo_experiments coverage ../shared/delphes -o out/studies

Each draws its events from the benchmark, shares one flow, and repeats all that follows it.
"""

import argparse
import importlib
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from conrad_coffea import Execution
from conrad_coffea.core.arrays import Array, Table, concatenate, take
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.inputs.splitting import balanced
from conrad_coffea.method.likelihood.limits import Exclusion
from conrad_coffea.significance.background.reference import Reference
from conrad_coffea.method.events import Channel
from conrad_coffea.method.confirmation import Frozen, frozen_z
from conrad_coffea.significance.controls import compare_controls
from conrad_coffea.significance.events import Pooled
from conrad_coffea.significance.excess.description import measure
from conrad_coffea.significance.excess.regions import best_box
from conrad_coffea.method.global_test import blind_test, global_scan, tail_search
from conrad_coffea.significance.resampling import as_data
from conrad_coffea.significance.sensitivity.expected import median_z, with_expected_tail
from conrad_coffea.method.sensitivity.reach import events_needed, first_estimate
from conrad_coffea.significance.sensitivity.signals import SignalEvents, tailor
from conrad_coffea.steps.session import Analysis
from conrad_coffea.steps.test import measure_reference, pool_events, pool_signal
from conrad_coffea.steps.train import cuts_of
from conrad_coffea.studies.context import Snapshot, open_study
from conrad_coffea.studies.mismodelling import mismodelled

SMALL, LARGE = 15_000, 70_000
"""Data events of a pseudo-experiment, where hundreds are made, and where dozens are."""
NEGATIVE = 0.15
INJECTIONS = 15
LIMITS = {"mass": (0, np.inf), "tau21": (0, 1), "tau32": (0, 1)}


@dataclass(frozen=True)
class World:
    pool: Snapshot
    other_control: Table
    reference: Reference
    signals: dict[str, Table]

    def drawn(self, rng: np.random.Generator, size: int, parts: int = 1) -> list[Snapshot]:
        """Data and controls of that size, with no event in common."""
        data, control = (rng.permutation(len(one["weight"])) for one in (self.pool.data, self.pool.control))
        rows = [slice(at * size, (at + 1) * size) for at in range(parts)]
        return [
            replace(self.pool, data=take(self.pool.data, data[one]), control=take(self.pool.control, control[one]))
            for one in rows
        ]

    def channel(self, events: Snapshot, second: Table | None = None, blind: bool = False) -> Channel:
        """`second` is another control group."""
        if blind:
            events = replace(events, data=take(events.data, events.data["met"] <= events.config.tail_cut))
        setup = replace(events.setup(1), blind=blind)
        if second:
            group = replace(
                Sample.in_memory("z", "control", second), metadata={"role": "control", "control_group": "z"}
            )
            setup = replace(setup, control=balanced([*setup.control, group], "met"))
        return pool_events(setup, self.reference, cuts_of(setup, events.data["met"].astype(float)), Work())

    def signal(self, name: str, rows: slice = slice(None)) -> Pooled:
        """With one event in the tail."""
        sample = Sample.in_memory(name, "signal", take(self.signals[name], rows))
        events, _ = pool_signal(self.pool.setup(1), self.reference, [sample])
        return replace(events, weights=events.weights / events.weights[events.m > self.pool.config.tail_cut].sum())

    def injected(self, channel: Channel, name: str, count: int, rng: np.random.Generator) -> Channel:
        """As --inject does it."""
        events = self.signal(name)
        events = events[rng.permutation(len(events))]
        last = np.searchsorted(np.cumsum(events.m > channel.cuts.tail_cut), count)
        return channel.with_events(as_data(events, (np.arange(len(events)) <= last).astype(int)))


def _with_negative_weights(control: Table, rng: np.random.Generator) -> Table:
    return control | {"weight": np.where(rng.random(len(control["weight"])) < NEGATIVE, -1.0, 1.0)}


def _limit(world: World, item: tuple[bool, int]) -> tuple[float, float]:
    """The truth, at S/√B from 2 to 4, and its limit. They take different events of the signal."""
    (negative, index), rng = item, np.random.default_rng([3, *item])
    toy = mismodelled(world.pool, SMALL, world.reference.drifts, rng)
    channel = world.channel(replace(toy, control=_with_negative_weights(toy.control, rng)) if negative else toy)
    truth, true = (2 + index % 3) * math.sqrt(channel.data_in_tail), world.signal("three_prong", slice(0, None, 2))
    search = tail_search([channel.with_events(as_data(true, rng.poisson(truth * true.weights)))])
    tailored = tailor(
        search, search.tallies(search.search()[1]), [SignalEvents(world.signal("three_prong", slice(1, None, 2)))]
    )
    return truth, float(Exclusion(tailored.likelihood.model).limits()[0])


def coverage(world: World, work: Work, count: int) -> None:
    for negative in (False, True):
        truth, limit = np.array(list(work.map(_limit, world, [(negative, at) for at in range(count)], "Limits"))).T
        by_size = [f"{np.mean((limit >= truth)[at::3]):.1%}" for at in range(3)]
        print(f"Negative weights: {negative}. {np.sum(limit >= truth)} of {count} cover; by S/√B {by_size}", flush=True)


def _confirmed(world: World, index: int) -> list[float]:
    """Without signal: with a new control, with the first one, and with the first one taken for new."""
    first, second = world.drawn(np.random.default_rng(index), SMALL, 2)
    search = tail_search([world.channel(first)])
    found, _ = search.search()
    frozen = Frozen.of(measure(search, found.tallies, found.place, (0,), best_box(search, found)), [""])
    z = []
    for control, shares in ((second.control, [0]), (first.control, [1, 0])):
        again = tail_search([world.channel(replace(second, control=control))])
        tallies = again.tallies(again.fit(aside=[frozen.pattern]))
        z += [frozen_z(tallies, frozen.pattern, [share * frozen.shortfalls[""][0]])[0] for share in shares]
    return z


def confirm(world: World, work: Work, count: int) -> None:
    z = np.array(list(work.map(_confirmed, world, range(count), "Confirmations")))
    for name, own in zip(("New control", "Same control", "Same control, uncorrected"), z.T, strict=True):
        print(
            f"{name}: mean {own.mean():.2f}, width {own.std():.2f}, largest {own.max():.1f}, {np.sum(own > 2)} above 2"
        )


def _with_new_tail(seen: Snapshot, pool: Table, rng: np.random.Generator) -> Snapshot:
    """Keeps the control and the data's sideband, which a blind analyst has seen."""
    cut, share = seen.config.tail_cut, len(seen.data["met"]) / len(pool["met"])
    tail = take(pool, (pool["met"] > cut) & (rng.random(len(pool["met"])) < share))
    return replace(seen, data=concatenate([take(seen.data, seen.data["met"] <= cut), tail]))


def _reached(world: World, item: tuple[int, str]) -> list[float]:
    """The events for 5σ, the median z_global with that many, and the expected one with the events for 3σ."""
    name, rng = item[1], np.random.default_rng([2, item[0]])
    (seen,) = world.drawn(rng, LARGE)
    blind = world.channel(seen, blind=True)
    channels, signals = [with_expected_tail(blind, blind_test(blind).background)], [SignalEvents(world.signal(name))]
    search = tail_search(channels)
    tallies = search.tallies(search.fit())
    five, three = events_needed(channels, signals, first_estimate(tallies, tailor(search, tallies, signals)))
    if five is None or three is None:
        return [math.inf, math.nan, math.nan]
    unblinded = (world.channel(_with_new_tail(seen, world.pool.data, rng)) for _ in range(INJECTIONS))
    z = [global_scan([world.injected(one, name, round(five), rng)]).z for one in unblinded]
    return [five, float(np.median(z)), median_z(channels, signals, three)]


def reach(world: World, work: Work, count: int) -> None:
    items = list(enumerate(world.signals))[:count]
    print("| Signal | Events for 5σ | Median z_global | At the events for 3σ |")
    for (_, name), (needed, *z) in zip(items, work.map(_reached, world, items, "Reach"), strict=True):
        print(f"| {name} | {needed:.0f} |", *(f"{one:.1f} |" for one in z), flush=True)


def _second(world: World, rng: np.random.Generator) -> Table:
    return take(world.other_control, rng.permutation(len(world.other_control["weight"]))[:LARGE])


def _faulty(world: World, item: tuple[int, int, bool]) -> list[float]:
    """z_global with the groups apart and pooled, and that of their comparison. A lump is six times the events."""
    (place, which, hole), rng, features = item, np.random.default_rng(item[0]), world.pool.config.features
    (events,), second = world.drawn(rng, LARGE), _second(world, rng)
    control, axes = (events.control, second)[which], rng.permutation(features)[: 1 + place % 3]
    tail, share = control["met"] > events.config.tail_cut, rng.choice([0.01, 0.03, 0.1]) ** (1 / len(axes))
    inside = tail.copy()
    for name in axes:
        low, high = np.quantile(control[name][tail], rng.uniform(0, 1 - share) + np.array([0, share]))
        inside &= (control[name] > low) & (control[name] <= high)
    rows: Array = np.flatnonzero(~inside) if hole else np.repeat(np.arange(len(tail)), 1 + 5 * inside)
    changed = take(control, rows) | {"event_id": rng.integers(2**63, size=len(rows), dtype=np.uint64)}
    channel = world.channel(replace(events, control=events.control if which else changed), changed if which else second)
    pooled = replace(channel, groups=("",), events=replace(channel.events, group=0 * channel.events.group))
    comparisons = compare_controls(channel)
    return [tail_search([channel], [comparisons]).search()[0].scan.z, global_scan([pooled]).z, abs(comparisons[0].z)]


def _good(world: World, index: int) -> list[float]:
    """The comparison's significance. One in ten also has z_global of a signal with both controls, and with each."""
    rng = np.random.default_rng([1, index])
    (events,), second = world.drawn(rng, LARGE), _second(world, rng)
    both = world.channel(events, second)
    others = [both, world.channel(events), world.channel(replace(events, control=second))] if index % 10 == 0 else []
    with_signal = (world.injected(one, "three_prong", 200, np.random.default_rng(index)) for one in others)
    return [abs(compare_controls(both)[0].z), *(global_scan([one]).z for one in with_signal)]


def controls(world: World, work: Work, count: int) -> None:
    for hole in (True, False):
        items = list(product(range(10), range(2), [hole]))
        z, pooled, between = np.array(list(work.map(_faulty, world, items, "Faulty controls"))).T
        fails = f"The check fails in {np.sum(between > 3)} of {len(z)}"
        print(f"Hole: {hole}. z_global at most {z.max():.1f} (pooled {pooled.max():.1f}). {fails}.", flush=True)
    found = list(work.map(_good, world, range(count), "Good controls"))
    between = np.array([one[0] for one in found])
    print(f"Good pairs: {np.sum(between > 3)} of {count} fail, and the largest has {between.max():.1f}σ.")
    print("Median z_global with both, photons, and Z:", np.median([one[1:] for one in found[::10]], axis=0).round(1))


def _zoo(benchmark: Path, pool: Snapshot) -> dict[str, Table]:
    """Ten random signals, from seeds that served nothing else."""
    sys.path.append(str(benchmark.parent / "zoo"))
    draw, names = importlib.import_module("signals").draw, ("met", *pool.config.features)
    background, found = np.column_stack([pool.data[name] for name in names]), {}
    for seed in range(110, 120):
        events = draw(
            seed, background, pool.config.tail_cut, LARGE, LARGE, names[1:], [LIMITS[one] for one in names[1:]], 20
        ).events
        found[f"zoo {seed}"] = dict(zip(names, events.T, strict=True)) | {"weight": np.ones(len(events))}
    return found


def main() -> None:
    parts: dict[str, tuple[Callable[[World, Work, int], None], int]]
    parts = {"coverage": (coverage, 400), "confirm": (confirm, 200), "reach": (reach, 12), "controls": (controls, 100)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("benchmark", type=Path)
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--features", nargs="+", default=list(LIMITS))
    parser.add_argument("--count", type=int)
    parser.add_argument("--executor", default="futures")
    options = parser.parse_args()
    config, execution, other = {"features": options.features}, Execution(executor=options.executor), Table()
    if options.part == "controls":
        with open_study(
            Analysis.load(options.benchmark / "ideal.json", config), options.output, "ideal.json", execution
        ) as context:
            other = context.snapshot().control
    with open_study(
        Analysis.load(options.benchmark / "gamma.json", config), options.output, "gamma.json", execution
    ) as context:
        pool, work, (part, count) = context.snapshot(), context.session.work, parts[options.part]
        signals = {one.name: context.table([one]) for one in context.setup.signals}
        signals |= _zoo(options.benchmark, pool) if part is reach else {}
        part(
            World(pool, other, measure_reference(context.setup, context.flow(1), work), signals),
            work,
            options.count or count,
        )


if __name__ == "__main__":
    main()
