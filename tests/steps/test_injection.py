import numpy as np
import pytest

from conrad_coffea import Config, InputError
from conrad_coffea.formats.trained import Variables
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.randomness import EventHash
from conrad_coffea.steps.inject import sample_signal
from conrad_coffea.steps.prepare import Setup

SETUP = Setup("datasets.json", Config(), Variables("met", ("mass",), EventHash(1, ("met", "mass"))), [], [])


def signal(weights):
    """Half of it is in the tail, and each event's mass is its weight."""
    weight = np.resize(np.array(weights, dtype=float), 60_000)
    return Sample.in_memory("z", "signal", {"met": np.linspace(700, 1300, 60_000), "mass": weight, "weight": weight})


def test_the_chance_follows_the_weight_and_is_zero_for_negative_ones():
    drawn = sample_signal(SETUP, signal([1, 3, -5]), 1000)
    assert np.sum(drawn["met"] > 1000) == 1000
    assert np.sum(drawn["met"] <= 1000) == pytest.approx(1000, rel=0.15)
    assert (set(drawn["mass"]), set(drawn["weight"])) == ({1, 3}, {1})
    assert np.mean(drawn["mass"] == 3) == pytest.approx(0.75, abs=0.04)


def test_a_larger_draw_contains_a_smaller():
    none, few, many = (set(sample_signal(SETUP, signal([1]), count)["met"]) for count in (0, 10, 100))
    assert set() == none < few < many


def test_negative_events_are_not_in_stock():
    with pytest.raises(InputError, match="only 15000 events in the tail"):
        sample_signal(SETUP, signal([1, -1]), 15_001)
