import numpy as np
import pytest

from conrad_coffea.significance import checks
from conrad_coffea.stats.abcd import Estimate, Regions

ZONES, CENTRES = np.array([0, 0, 1, 2, 2, 2]), np.array([730.0, 800, 920, 1040, 1170, 1450])


def tables(excess):
    """Four equal steps, in which the data's high scores exceed the control's by `excess` in each slice."""
    control = np.outer([20, 15, 12, 3, 3, 2], [1900.0, 100])
    data = control * (1 + np.outer(excess, [0, 1]))
    return checks.StepTables(
        *(np.stack([part] * 4) for part in (data, control, control)),
        np.array([[0, 1.0]] * 4),
        np.array([ZONES == 2] * 4),
        ZONES,
        CENTRES,
    )


def judged(excess):
    found = tables(np.array(excess))
    z = checks.combine(found.excess(2))
    made = (
        checks.closure_check(checks.combine(found.excess(1)), "here"),
        checks.drift_check(z, checks.combine(found.beyond_drift()), "met"),
    )
    return z, [check.name for check in made if not check.passed]


def test_a_bump_in_the_tail_passes_the_checks():
    z, failed = judged([0, 0, 0, 0.3, 0.5, 0.05])
    assert (z > 7, failed) == (True, [])


@pytest.mark.parametrize(("slope", "expected"), [(3.5e-4, ["drift"]), (1e-3, ["closure", "drift"])])
def test_a_drift_that_fakes_an_excess_fails_a_check(slope, expected):
    z, failed = judged(slope * (CENTRES - 700))
    assert (z > 3, failed) == (True, expected)


def test_steps_add_in_quadrature():
    assert checks.combine(np.array([1.0, 2, 3, -2])) == 2


@pytest.mark.parametrize(
    ("kappa", "error", "passed"), [(1.2, 0.001, True), (2, 0.5, True), (1.6, 0.05, False), (0.5, 0.05, False)]
)
def test_independence_fails_where_kappa_is_surely_far_from_one(kappa, error, passed):
    check = checks.independence_check({0.1: Estimate(1, 0.01), 0.01: Estimate(kappa, error), 0.001: None}, "met")
    assert check.passed == passed


def test_independence_does_not_pass_unmeasured():
    assert not checks.independence_check({0.1: None}, "met").passed


def test_non_closure_is_observed_over_predicted():
    found = checks.non_closure(Regions(1320, 1000, 10_000, 10_000), Regions(1100, 1000, 10_000, 10_000))
    assert found.value == pytest.approx(0.2)
    assert found.error == pytest.approx(1.2 * np.sqrt(1 / 1320 + 1 / 1100 + 2 / 1000 + 4 / 10_000))
    assert checks.unexplained(Estimate(0.2, 0.15)) == 0
    assert checks.unexplained(Estimate(0.2, 0.001)) == pytest.approx(0.2, abs=1e-3)


def test_one_control_event_where_six_are_expected_is_no_failure():
    assert checks.independence_check({0.001: Estimate(1 / 6, 1 / 6)}, "met").passed
    assert not checks.independence_check({0.001: Estimate(1 / 60, 1 / 60)}, "met").passed
