"""The plan of the sequential test: which guess is tested on which events, and with what share of the variance.

The data are dealt into steps at random. Everything about a step is decided from the steps before it, and the
control events that it uses are its own. docs/method.md derives from this that the combination is unit normal.
"""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import SequenceSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.models.points import Contrast, Points
from conrad_coffea.models.randomness import Stream, generator, is_held_out, uniform
from conrad_coffea.significance.learners import LEARNERS, Guess
from conrad_coffea.significance.spectrum import Spectrum

__all__ = ["LEVELS", "Bet", "Lesson", "Sequence", "learn", "lessons", "plan", "step_count"]

RATES = np.array([0.75, 0.5, 0.3, 0.17, 0.1, 0.05, 0.025, 0.012, 0.006, 0.003, 0.0015])
"""The fractions of background above the edges between the score bins."""
LEVELS = len(RATES) + 1
FEWEST_A_BIN = 6
FEWEST_A_STEP = 600
CONFIDENT = 3.0
"""The evidence at which testing starts. It starts half way in any case."""
TREES_EVERY = 3
TEMPLATE_RATIO = 8
BINNING_EVENTS = 50_000
PROFILE_EVENTS = 10_000


@dataclass(frozen=True)
class Lesson:
    """One learner's turn before one step."""

    learner: str
    step: int


@dataclass(frozen=True)
class Bet:
    guess: Guess
    edges: Array
    pattern: Array
    """The mean of the guess in each bin: the shape of the excess that is tested."""
    profile: Array
    """The size of the guessed excess in each slice of M."""


@dataclass(frozen=True)
class Sequence:
    steps: int
    flow_fraction: float
    bets: tuple[Bet, ...]
    """For the last steps, which share the variance and the held-out control events equally."""

    @property
    def first(self) -> int:
        return self.steps - len(self.bets)

    def held_out(self, control: Points) -> Array:
        return is_held_out(control.keys, self.flow_fraction)

    def steps_of(self, points: Points, control: bool) -> Array:
        """Each event's step. Control events on which the flow may have trained have none, and get −1."""
        place = uniform(points.keys, Stream.STEP)
        if not control:
            return (place * self.steps).astype(np.int8)
        place = (place - self.flow_fraction) / (1 - self.flow_fraction)
        return np.where(place < 0, -1, self.first + np.floor(place * len(self.bets))).astype(np.int8)

    def __call__(self, points: Points, ranks: Array, steps: Array) -> tuple[Array, Array]:
        """The excess that each event's own step expects there, and its bin. Untested events get NaN and −1."""
        excess, levels = np.full(len(points), np.nan, np.float32), np.full(len(points), -1, np.int8)
        for step, bet in enumerate(self.bets, self.first):
            rows = np.flatnonzero(steps == step)
            values = bet.guess(np.column_stack([points.x[rows], ranks[rows]]))
            excess[rows], levels[rows] = values, np.searchsorted(bet.edges, values)
        return excess, levels


def step_count(settings: SequenceSettings, tail_events: float) -> int:
    return int(np.clip(tail_events // FEWEST_A_STEP, 2, settings.steps))


def lessons(settings: SequenceSettings, steps: int) -> list[Lesson]:
    """Trees are slow and change little from step to step, so they take fewer turns where lumps fill the gaps."""
    every = {"lumps": 1, "trees": min(TREES_EVERY, steps // 2)}
    return [
        Lesson(learner, step)
        for step in range(steps - 1, 0, -1)
        for learner in dict.fromkeys(settings.learners)
        if step % every[learner] == 0
    ]


def learn(data: Points, spectrum: Spectrum, lesson: Lesson, steps: int, tail_events: float, seed: int) -> Bet:
    """A guess from the steps before the lesson's. `tail_events` is the size of the smaller sample's tail."""
    past = data[uniform(data.keys, Stream.STEP) * steps < lesson.step]
    points, in_tail = np.column_stack([past.x, spectrum.ranks(past)]), past.m > spectrum.cut
    template = points[~in_tail][: TEMPLATE_RATIO * int(in_tail.sum())]
    sample = Contrast(points[in_tail], template, np.ones(len(template)))
    guess = LEARNERS[lesson.learner](sample, generator(seed, Stream.STEP, lesson.step))
    values = guess(template[:BINNING_EVENTS])
    rates = RATES[RATES * min(tail_events / steps, len(values)) >= FEWEST_A_BIN]
    # Edges lie just above a value, so that rounding cannot move a tie across one.
    edges = np.unique(np.quantile(values, 1 - rates, method="lower")) + 1e-9
    edges = edges[edges < values.max()]
    levels = np.searchsorted(edges, values)
    pattern = np.bincount(levels, values, LEVELS) / np.maximum(np.bincount(levels, minlength=LEVELS), 1)
    return Bet(guess, edges, pattern, _profile(guess, template[:PROFILE_EVENTS], spectrum))


def _profile(guess: Guess, template: Array, spectrum: Spectrum) -> Array:
    profile, slices = np.zeros(spectrum.slices.max() + 1), spectrum.slices[spectrum.searched]
    for index in np.unique(slices):
        rank = np.full(len(template), spectrum.rank_values[slices == index].mean())
        profile[index] = guess(np.column_stack([template[:, :-1], rank])).std()
    return profile


def plan(offers: list[tuple[Lesson, Bet]], steps: int, flow_fraction: float) -> Sequence:
    """At each step, take the learner whose latest guess has the most evidence."""
    latest: dict[str, Bet] = {}
    bets: list[Bet] = []
    for step in range(1, steps):
        latest |= {lesson.learner: bet for lesson, bet in offers if lesson.step == step}
        best = max(latest.values(), key=lambda bet: bet.guess.evidence, default=None)
        if best and (bets or best.guess.evidence > CONFIDENT or step >= steps // 2):
            bets.append(best)
    return Sequence(steps, flow_fraction, tuple(bets))
