"""Limits and exported files, against pyhf, closed forms and exact enumeration."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from conrad_coffea.method.likelihood.export import Exported
from conrad_coffea.method.likelihood.fit import asimov
from conrad_coffea.method.likelihood.limits import Exclusion, strength_for, upper_limits
from conrad_coffea.method.likelihood.model import BinnedModel, Kind, Parameter, Process
from conrad_coffea.method.likelihood.significance import asymptotic_significance
from tests.method.likelihood.test_binned import counting
from tests.refits import datacard_significance, pyhf_cls, pyhf_significance

PARAMETERS = (
    *map(Parameter, ("first", "second", "growth_one", "growth_two")),
    *(Parameter(f"migration_{channel}", Kind.HALF_NORMAL) for channel in ("one", "two")),
    *(Parameter(f"unsimulated_{channel}", Kind.FRACTION) for channel in ("one", "two")),
    Parameter("mu", Kind.STRENGTH),
)


def every_term(seed, strength):
    """Two channels of two bins."""
    rng, shape = np.random.default_rng(seed), (1, 4)
    background, signal = np.array([[300.0, 60, 90, 28]]), np.array([[0, 0.4, 0.1, 0.5]])
    exposure, pedestal = rng.uniform(0.7, 3, shape), rng.uniform(0, 5, shape)
    channel = np.array([0, 0, 1, 1])

    def slopes(size):
        return rng.normal(0, size, (*shape, len(PARAMETERS))) * (np.arange(len(PARAMETERS)) < 2)

    growth = slopes(0)
    growth[0, np.arange(4), 2 + channel] = [0, 0.4, 0, 0.6]
    return BinnedModel(
        bin_names=tuple("abcd"),
        parameters=PARAMETERS,
        data=rng.poisson(background + strength * signal).astype(float),
        control=rng.poisson(background * exposure + pedestal).astype(float),
        exposure=exposure,
        pedestal=pedestal,
        offset=rng.normal(0, 0.05, shape),
        slopes=slopes(0.08),
        others=(
            Process(name="migrated", factors=4 + channel, rates=rng.uniform(0, 1, shape), slopes=slopes(0)),
            Process(name="unsimulated", factors=6 + channel, rates=np.array([[15, 3, 5, 1.0]]), slopes=growth),
        ),
        signal=Process(name="signal", factors=np.full(4, 8), rates=signal, slopes=slopes(0.1)),
        centres=np.zeros((1, len(PARAMETERS))),
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_exported_files_give_the_same_significance(seed):
    model = every_term(seed, 130)
    (z,), exported = asymptotic_significance(model), Exported(model)
    assert z > 3
    assert pyhf_significance(exported.workspace()) == pytest.approx(z, abs=0.03)
    assert datacard_significance(exported.datacard()) == pytest.approx(z, abs=0.03)


@pytest.mark.parametrize(("seed", "strength"), [(0, 0), (1, 0), (2, -25), (3, 60)])
def test_pyhf_finds_a_cls_of_five_percent_at_the_limit(seed, strength):
    model = every_term(seed, strength)
    (limit,), workspace = Exclusion(model, asymptotic=True).limits(), Exported(model).workspace()
    assert pyhf_cls(workspace, limit)[0] == pytest.approx(0.05, abs=0.004)
    for band, expected in enumerate(upper_limits(model)[0].expected):
        assert pyhf_cls(workspace, expected)[1][band] == pytest.approx(0.05, abs=0.01)


def test_many_events_give_the_normal_bands():
    bands = np.arange(-2, 3)
    limit = upper_limits(counting([[1e6]], [[1e6]], 1.0))[0].scaled(1 / np.sqrt(2e6))
    observed, expected = limit.observed, limit.expected
    assert expected == pytest.approx(stats.norm.ppf(1 - 0.05 * stats.norm.cdf(bands)) + bands, rel=0.01)
    assert observed == pytest.approx(1.96, rel=0.01)


def test_few_events_give_nearly_the_poisson_limits():
    seen = np.arange(8)
    limits = Exclusion(counting(seen[:, None], 0.0, 100.0)).limits()
    assert limits == pytest.approx(stats.chi2.ppf(0.95, 2 * seen + 2) / 2, rel=0.06)


@settings(max_examples=10)
@given(st.floats(-3, 2.5), st.floats(-1, 2))
def test_limits_cover_by_exact_enumeration(log_background, log_exposure):
    background, exposure = np.exp(log_background), np.exp(log_exposure)
    ends = [stats.poisson.isf(1e-5, mean) + 1 for mean in (background + 20, background * exposure)]
    data, control = (one.reshape(-1, 1) for one in np.meshgrid(*map(np.arange, ends)))
    limits = Exclusion(counting(data, control, exposure)).limits()
    for signal in np.linspace(1, 20, 39):
        chances = stats.poisson.pmf(data, background + signal) * stats.poisson.pmf(control, background * exposure)
        assert chances.ravel() @ (limits >= signal) > 0.935


def test_the_signal_for_a_discovery_and_where_there_is_none():
    expected = asimov(counting([[1e6], [1e6]], [[1e6], [1e6]], 1.0))
    swamped = replace(expected, slopes=np.array([[[0.0, 0]], [[1.0, 0]]]))
    needed = strength_for(swamped, np.full(2, 5.0), np.full(2, 1e6))
    assert needed.tolist() == [pytest.approx(5 * np.sqrt(2e6), rel=0.01), np.inf]


@pytest.mark.parametrize("events", [300, 134_059, 10**7])
@pytest.mark.parametrize("beside", [0, 3, 100])
def test_the_bands_rise_where_little_measures_the_background(events, beside):
    """The signal's bin shares a free transfer factor with one that is nearly empty."""
    counts = np.array([[beside, events]], float)
    model = replace(
        counting(counts, counts, 1.0, signal=[0, 1]),
        parameters=(Parameter("transfer", Kind.TRANSFER), Parameter("mu", Kind.STRENGTH)),
        slopes=np.array([[[1.0, 0], [1.0, 0]]]),
    )
    (limit,) = upper_limits(model)
    assert np.all(np.diff(limit.expected) > 0)
    assert Exclusion(model).cls(np.zeros(1, int), np.array([limit.observed])) == pytest.approx(0.05, abs=0.003)
