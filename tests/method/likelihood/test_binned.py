"""A candidate's likelihood, against exact enumeration and against pyhf."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.method.likelihood.fit import fit_null
from conrad_coffea.method.likelihood.model import BinnedModel, Kind, Parameter, Process
from conrad_coffea.method.likelihood.significance import deficit_significance, local_significance


def counting(data, control, exposure, pedestal=0.0, signal=None):
    """Without nuisance parameters. `data` and `control` are by (experiment, bin)."""
    zeros = np.zeros(np.shape(data))
    signal = zeros + (1.0 if signal is None else signal)
    signal = signal / np.maximum(signal.sum(axis=1, keepdims=True), 1e-9)
    no_slopes = np.zeros((*zeros.shape, 2))
    return BinnedModel(
        bin_names=tuple(map(str, range(zeros.shape[1]))),
        parameters=(Parameter("idle"), Parameter("mu", Kind.STRENGTH)),
        data=data + zeros,
        control=control + zeros,
        exposure=exposure + zeros,
        pedestal=pedestal + zeros,
        offset=zeros,
        slopes=no_slopes,
        others=(),
        signal=Process(name="signal", factors=np.ones(zeros.shape[1], int), rates=signal, slopes=no_slopes),
        centres=no_slopes[:, 0],
    )


def assert_valid(z, chances):
    for level in (2, 3, 4, 5):
        assert chances[z >= level].sum() <= 1.05 * stats.norm.sf(level), level


@settings(max_examples=30)
@given(st.floats(-3, 3), st.floats(-2.5, 3))
def test_few_events_give_valid_p_values(log_background, log_exposure):
    background, exposure = np.exp(log_background), np.exp(log_exposure)
    ends = [stats.poisson.isf(1e-10, mean) + 1 for mean in (background, background * exposure)]
    data, control = (one.reshape(-1, 1) for one in np.meshgrid(*map(np.arange, ends)))
    chances = stats.poisson.pmf(data, background) * stats.poisson.pmf(control, background * exposure)
    assert_valid(local_significance(counting(data, control, exposure)), chances.ravel())


@pytest.mark.parametrize("exposure", [0.1, 1, 2.5])
def test_the_local_significance_follows_the_exact_binomial_tail(exposure):
    data, control = (one.reshape(-1, 1) for one in np.meshgrid(np.arange(1, 250), np.arange(12)))
    exact = stats.norm.isf(stats.binom.sf(data - 1, data + control, 1 / (1 + exposure))).ravel()
    rows = (exact > 2) & (exact < 9)
    assert rows.sum() > 100
    assert local_significance(counting(data, control, exposure))[rows] == pytest.approx(exact[rows], abs=0.16)


@pytest.mark.parametrize("means", [(0.2, 1.0), (2.0, 0.5), (3.0, 3.0)])
def test_two_levels_give_valid_p_values(means):
    counts = np.stack([one.ravel() for one in np.meshgrid(*[np.arange(19)] * 2, *[np.arange(7)] * 2)], axis=1)
    data, control = counts[:, :2], counts[:, 2:]
    model = counting(data, control, 1.0, signal=[1.0, 0.3] * (data + control))
    assert_valid(local_significance(model), stats.poisson.pmf(counts, [*means, *means]).prod(axis=1))


@pytest.mark.parametrize("background", [1.0, 5.0, 20.0])
@pytest.mark.parametrize("negative", [0.15, 0.35])
def test_negative_weights_give_valid_p_values(background, negative):
    """The control's count is that of all its events, and twice the negative ones are its pedestal."""
    purity = 1 - 2 * negative
    means = np.array([1, (1 - negative) / purity, negative / purity]) * background
    counts = np.stack([one.ravel() for one in np.meshgrid(*map(np.arange, stats.poisson.isf(1e-9, means)))], axis=1)
    chances = stats.poisson.pmf(counts, means).prod(axis=1)
    (data, plus, minus), chances = counts[chances > 1e-12].T[:, :, None], chances[chances > 1e-12]
    model = counting(data, plus + minus, 1.0, 2 * minus)
    assert_valid(local_significance(model), chances)


def test_millions_of_events_give_the_normal_limit():
    assert local_significance(counting([[4e6 + 14_142]], [[4e6]], 1.0)) == pytest.approx(5, abs=0.01)


def test_a_dip_is_an_excess_of_the_control():
    dip = deficit_significance(counting([[10], [60]], [[60], [10]], 1.0), np.ones((2, 1)))
    assert dip == pytest.approx([local_significance(counting([[60]], [[10]], 1.0))[0], 0], abs=0.03)


@pytest.mark.parametrize("in_tail", [40, 80, 160, 320])
def test_the_fit_without_a_signal_finds_the_higher_of_its_two_maxima(in_tail):
    """The sideband has a small surplus. Either the background is higher everywhere, or an added process grows."""
    data, background = np.array([430.0, in_tail]), np.array([400.0, 8.0])
    of_level, added, of_growth = np.array([0.04, 0.3]), np.array([15.0, 0.5]), np.array([0.0, 0.6])
    slopes = np.zeros((2, 1, 2, 4))
    slopes[0, ..., 0], slopes[1, ..., 1] = of_level, of_growth
    model = replace(
        counting([data], [1e6 * background], 1e6),
        parameters=(
            Parameter("level"),
            Parameter("growth"),
            Parameter("share", Kind.FRACTION),
            Parameter("mu", Kind.STRENGTH),
        ),
        slopes=slopes[0],
        others=(Process(name="added", factors=np.full(2, 2), rates=added[None], slopes=slopes[1]),),
        signal=Process(name="signal", factors=np.full(2, 3), rates=np.array([[0.0, 1.0]]), slopes=0 * slopes[0]),
        centres=np.zeros((1, 4)),
    )
    level, growth, share = (
        axis[..., None] for axis in np.ix_(np.linspace(0, 12, 400), np.linspace(0, 12, 400), np.linspace(0, 1, 6))
    )
    expected = background * np.exp(of_level * level) + share * added * np.exp(of_growth * growth)
    poisson = 2 * np.sum(expected - data + data * np.log(data / expected), axis=-1, keepdims=True)
    assert fit_null(model).deviance[0] == pytest.approx(np.min(poisson + level**2 + growth**2), abs=0.1)


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch, caplog):
    model = counting([[400]], [[10]], 1.0)
    local_significance(model)
    assert not caplog.messages
    monkeypatch.setattr("conrad_coffea.method.likelihood.fit.MOST_STEPS", 1)
    local_significance(model)
    assert "did not converge" in caplog.text
