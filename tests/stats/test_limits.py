import math

import pyhf
import pytest

from conrad_coffea.stats.abcd import Regions
from conrad_coffea.stats.likelihood import Counting
from conrad_coffea.stats.limits import limit_over_injections, upper_limit
from conrad_coffea.stats.signals import EXCESS, Signal
from conrad_coffea.stats.workspace import workspace

CONTROL = Regions(1000, 5800, 85_000, 560_000)
SIGNAL = Signal(
    "s",
    Regions(100, 80, 50, 200, (25, 20, 12, 50)),
    {"jes_up": Regions(115, 80, 45, 200), "jes_down": Regions(92, 85, 55, 200), "pileup": Regions(104, 83, 52, 208)},
)
CASES = {
    "excess": Counting(Regions(1300, 6000, 90_000, 600_000), CONTROL, 0.03),
    "deficit": Counting(Regions(930, 6000, 90_000, 600_000), CONTROL, 0.03),
    "no control": Counting(Regions(95, 600, 90_000, 600_000), None),
    "few in control": Counting(Regions(12, 60, 9000, 60_000), Regions(3, 20, 3000, 20_000), 0.2),
    "none in control": Counting(Regions(12, 60, 9000, 60_000), Regions(0, 20, 3000, 20_000)),
    "none in data": Counting(Regions(0, 12, 900, 6000), Regions(4, 20, 3000, 20_000)),
}


@pytest.mark.parametrize("case", CASES)
def test_pyhf_finds_five_percent_at_each_limit(case):
    limit = upper_limit(CASES[case], SIGNAL)
    loaded = pyhf.Workspace(workspace(CASES[case], SIGNAL))
    model = loaded.model()
    data = loaded.data(model)
    assert pyhf.infer.hypotest(limit.observed, data, model) == pytest.approx(0.05, rel=0.02)
    for band, mu in enumerate(limit.expected):
        assert pyhf.infer.hypotest(mu, data, model, return_expected_set=True)[1][band] == pytest.approx(0.05, rel=0.02)


@pytest.mark.parametrize(("level", "sigmas"), [(0.95, 1.960), (0.9, 1.645)])
def test_large_counts_give_the_normal_limit(level, sigmas):
    limit = upper_limit(Counting(Regions(10**6, 10**6, 10**6, 10**6), None), EXCESS, level)
    assert (limit.observed, limit.expected[2]) == pytest.approx((sigmas * 2000,) * 2, rel=0.005)


def test_the_limit_scales_with_the_signal():
    tiny = Signal("s", Regions(1e-12, 0, 0, 0, (0, 0, 0, 0)))
    counting = CASES["excess"]
    assert upper_limit(counting, tiny).observed == pytest.approx(1e12 * upper_limit(counting, EXCESS).observed)


@pytest.mark.parametrize("yields", [Regions(0, 5, 5, 5), Regions(-1, 5, 5, 5, (1, 5, 5, 5))])
def test_no_efficiency_excludes_nothing(yields):
    limit = upper_limit(CASES["excess"], Signal("s", yields))
    assert {limit.observed, *limit.expected} == {math.inf}


def test_a_signal_shaped_like_the_background_is_bounded_by_the_total_only():
    signal = Signal("s", Regions(1, 10, 10, 100, (0, 0, 0, 0)))
    assert 100 < upper_limit(Counting(Regions(100, 1000, 1000, 10_000), None), signal).observed < 103


def test_limit_over_injections():
    assert limit_over_injections([100, 300, 900], [math.inf, 450, 200]) == 450
    assert limit_over_injections([100, 300, 900], [2000, 1000, 200]) == 900
    assert limit_over_injections([], []) == math.inf
    with pytest.raises(ValueError, match="NaN"):
        limit_over_injections([1], [math.nan])
    with pytest.raises(ValueError, match="shorter"):
        limit_over_injections([1, 2], [3])
