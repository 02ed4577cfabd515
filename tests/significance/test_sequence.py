import numpy as np
import pytest
from scipy import stats

from conrad_coffea.config.settings import SequenceSettings
from conrad_coffea.core import archive
from conrad_coffea.models.points import Contrast, Points
from conrad_coffea.models.randomness import EventHash, Stream, uniform
from conrad_coffea.significance.learners import LEARNERS, Guess
from conrad_coffea.significance.lumps import fit_lumps
from conrad_coffea.significance.sequence import Bet, Lesson, Sequence, learn, lessons, plan
from conrad_coffea.significance.spectrum import Spectrum


def events(count, seed):
    rng = np.random.default_rng(seed)
    keys = rng.integers(2**64, size=count, dtype=np.uint64)
    return Points(700 + rng.exponential(150, count), rng.standard_normal((count, 3), np.float32), keys, np.ones(count))


def with_excess(signal, rng, count=20_000):
    size = signal.shape[1]
    observed = np.concatenate([rng.standard_normal((count, size)), signal]).astype(np.float32)
    return Contrast(observed, rng.standard_normal((5 * count, size), np.float32), np.ones(5 * count))


def improvement(score, signal, background):
    """S/√B gained by weighting events with the score."""
    return (score(signal).mean() - score(background).mean()) / score(background).std()


def gaussian(mean, widths, angle=0.0):
    turn = np.eye(len(mean))
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return stats.multivariate_normal(mean, turn @ np.diag(np.square(widths)) @ turn.T)


SHAPES = {
    "narrow": ([gaussian([0.5, 0, 0, 0], [0.12, 0.9, 0.9, 1])], 1000),
    "broad": ([gaussian([0.9, -0.6, 0.6, 0], [0.85, 0.85, 0.85, 1])], 2000),
    "off-axis": ([gaussian([-0.8, 0.5, 0.8, 0], [0.15, 0.9, 0.6, 1], np.pi / 4)], 1000),
    "two lumps": ([gaussian([1.2, 0.5, -1, 0], [0.4] * 3 + [1]), gaussian([-1, -1.2, 0, 0], [0.4] * 3 + [1])], 1400),
    "peaked in M": ([gaussian([1, 1, 0, 1], [0.4, 0.4, 1, 0.4])], 700),
    "ten features": ([gaussian([0, 0, 1.2, 0, -1, 0, 0, 0, 0.8, 0, 0], [1, 1, 0.3, 1, 0.5, 1, 1, 1, 0.6, 1, 1])], 600),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_lumps_come_near_the_likelihood_ratio(shape):
    parts, count = SHAPES[shape]
    rng = np.random.default_rng(0)
    signal, fresh = (np.concatenate([part.rvs(size // len(parts), rng) for part in parts]) for size in (count, 10_000))
    background = rng.standard_normal((100_000, signal.shape[1]))
    lumps, evidence = fit_lumps(with_excess(signal, rng))

    def ideal(points):
        density = np.mean([part.pdf(points) for part in parts], axis=0)
        return np.log1p(count / 20_000 * density / stats.norm.pdf(points).prod(axis=1))

    assert evidence > 10
    assert improvement(lambda points: np.log1p(lumps(points)), fresh, background) > 0.8 * improvement(
        ideal, fresh, background
    )


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("features", [1, 3])
def test_each_learner_has_evidence_for_an_excess_only(learner, features):
    rng = np.random.default_rng(1)
    nothing, excess = (with_excess(rng.normal(1, 0.3, (count, features + 1)), rng, 8000) for count in (0, 800))
    assert LEARNERS[learner](nothing, rng).evidence < 3 < 20 < LEARNERS[learner](excess, rng).evidence


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_bet_knows_nothing_of_its_own_step_or_later_ones(learner):
    data = events(30_000, 2)
    spectrum = Spectrum.fit(data.m, data.m, 850, 1000, blind=False)
    steps = Sequence(6, 0.3, ()).steps_of(data, control=False)

    def bet(moved):
        changed = Points(data.m, data.x + moved[:, None].astype(np.float32), data.keys, data.weights)
        return archive.digest(learn(changed, spectrum, Lesson(learner, 3), 6, 4000, seed=1))

    assert bet(steps >= 3) == bet(steps < 0) != bet(steps == 2)


def offers(evidences):
    return [(Lesson("lumps", step), Bet(Guess(value), *[np.empty(0)] * 3)) for step, value in enumerate(evidences, 1)]


@pytest.mark.parametrize(("evidences", "first"), [([9, 0, 0, 0, 0], 1), ([0, 9, 0, 0, 0], 2), ([0, 0, 0, 0, 9], 3)])
def test_testing_starts_with_evidence_or_half_way_and_never_stops(evidences, first):
    sequence = plan(offers(evidences), 6, 0.3)
    assert (sequence.first, [bet.guess.evidence for bet in sequence.bets]) == (first, evidences[first - 1 :])


@pytest.mark.parametrize("steps", range(2, 14))
@pytest.mark.parametrize("learners", [("trees",), ("lumps",), ("lumps", "trees")])
def test_every_choice_of_learners_leaves_a_step_to_test(steps, learners):
    turns = lessons(SequenceSettings(learners=learners), steps)
    sequence = plan([(turn, offers([0])[0][1]) for turn in turns], steps, 0.3)
    assert 1 <= sequence.first <= steps // 2


def test_the_flows_control_events_are_never_tested_and_the_rest_are_shared_equally():
    control, sequence = events(100_000, 3), plan(offers([0, 9, 0, 0, 0]), 6, 0.3)
    steps = sequence.steps_of(control, control=True)
    np.testing.assert_array_equal(steps >= 0, sequence.held_out(control))
    assert np.bincount(steps + 1) / 100_000 == pytest.approx([0.3, 0, 0, 0.175, 0.175, 0.175, 0.175], abs=0.006)


def test_ranks_are_alike_in_tail_and_sideband_and_follow_m_in_the_tail_alone():
    data = events(200_000, 4)
    ranks, tail = Spectrum.fit(data.m, data.m, 850, 1000, blind=False).ranks(data), data.m > 1000
    assert stats.ks_2samp(ranks[tail], ranks[~tail]).statistic < 0.01
    assert stats.spearmanr(ranks[tail], data.m[tail]).statistic > 0.99
    assert abs(stats.spearmanr(ranks[~tail], data.m[~tail]).statistic) < 0.01


def test_an_event_on_a_cut_is_below_it():
    spectrum = Spectrum.fit(events(9000, 5).m, events(9000, 6).m, 850, 1000, blind=False)
    assert spectrum.zones[spectrum.bins(np.array([850, 850.001, 1000, 1000.001]))].tolist() == [0, 1, 1, 2]


def test_dice_are_uniform_and_independent_between_streams_and_seeds():
    table = {"met": np.arange(50_000, dtype=np.float32) / 8}
    first, second = (EventHash(seed, ("met",)).keys(table) for seed in (1, 2))
    draws = [uniform(first, Stream.FOLD), uniform(first, Stream.STEP), uniform(second, Stream.FOLD), table["met"]]
    assert all(stats.kstest(values, "uniform").statistic < 0.01 for values in draws[:3])
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.02


def test_drawn_ranks_follow_a_tail_whose_bins_are_unequal():
    """Else a difference between data and control that is constant in M would look like an interaction."""
    data = events(100_000, 7)
    data = Points(np.round(data.m / 250) * 250, data.x, data.keys, data.weights)
    ranks, tail = Spectrum.fit(data.m, data.m, 800, 1000, blind=False).ranks(data), data.m > 1000
    assert np.unique(ranks[tail], return_counts=True)[1].max() > 0.7 * tail.sum()
    assert stats.ks_2samp(ranks[tail], ranks[~tail]).statistic < 0.015
