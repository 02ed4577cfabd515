"""The sequential test of a hand-made bet that leans on the rank in M, on events whose truth is known."""

import numpy as np
import pytest
from conrad_coffea.significance.learners import Guess
from conrad_coffea.significance.lumps import Lumps
from conrad_coffea.significance.sequence import LEVELS, Bet, Sequence
from conrad_coffea.significance.spectrum import Spectrum

from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.models.randomness import EventHash
from conrad_coffea.models.trees.classifier import Classifier
from conrad_coffea.significance.checks import combine
from conrad_coffea.steps.counting import measure


def significances(shift, slope, spectrum_scale=150):
    """z_global, and what is left beyond a drift, when the data's z is the control's plus shift + slope·(M − 700)."""
    rng, count = np.random.default_rng(0), 400_000
    m, control_m = 700 + rng.exponential(150, count), 700 + rng.exponential(spectrum_scale, count)
    data = {"met": m, "z": rng.normal(shift + slope * (m - 700)), "weight": np.ones(count)}
    control = {"met": control_m, "z": rng.standard_normal(count), "weight": np.ones(count)}
    spectrum = Spectrum.fit(m, control_m, 850, 1000, blind=False)
    # The excess is exp(z + rank).
    guess = Guess(0, lumps=Lumps(np.array([[[0, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]]])))
    edges = np.log1p(np.exp(np.linspace(-2.5, 2.5, LEVELS - 1)))
    in_tail = np.isin(np.unique(spectrum.slices), spectrum.slices[spectrum.searched])
    bet = Bet(guess, edges, np.arange(LEVELS, dtype=float), in_tail.astype(float))
    variables = Variables("met", ("z",), EventHash(1, ("met", "z")))
    model = TrainedSearch(variables, lambda points: points, Classifier(1, ()), spectrum, Sequence(2, 0.01, (bet, bet)))
    samples = [Sample.in_memory(role, role, table) for role, table in (("data", data), ("control", control))]
    counts = measure(model, samples, (), Work())
    return combine(counts.step_tables().excess(2)), combine(counts.step_tables(drawn_ranks=True).beyond_drift())


@pytest.mark.parametrize("spectrum_scale", [150, 220])
def test_differences_in_shape_and_in_spectrum_fake_nothing(spectrum_scale):
    assert significances(0.3, 0, spectrum_scale) == pytest.approx((0, 0), abs=3)


def test_nothing_of_a_linear_drift_is_left_beyond_it():
    z_global, beyond = significances(0.05, 4e-4)
    assert z_global > 10
    assert abs(beyond) < 3
