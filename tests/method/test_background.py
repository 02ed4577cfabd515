"""Backgrounds that the control does not match. Each fakes a discovery without its part of the model."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.method.excess.checks import convergence_checks, independence_check
from tests.synthetic import CUT, events, failed, joined, peak, scan, search, signal

EVENTS = 100_000
GROWTH = {"linear": lambda m: (m - 800) / 350, "step": lambda m: m > CUT, "late": lambda m: m > 1150}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pulls(outcome):
    return {pull.name: pull for pull in outcome.channels[0].nuisances}


def scaled(points, size, growth="linear"):
    points.x[:, 1] *= 1 + size * GROWTH[growth](points.m)
    return points


@pytest.mark.parametrize("growth", GROWTH)
def test_a_drift_of_any_shape_in_m_is_no_discovery(growth, rng):
    outcome = search(scaled(events(rng, EVENTS), 0.025, growth), events(rng, EVENTS))
    assert outcome.z_global < 2.5 < 4 < outcome.z_stat
    assert max(outcome.losses, key=outcome.losses.get) == "drift"
    assert not failed(outcome)


def test_a_drift_is_measured_in_the_features_own_terms(rng):
    data = events(rng, EVENTS)
    data.x[:, 1] *= 1 + 0.05 * (data.m > CUT)
    found = pulls(search(data, events(rng, EVENTS)))["tau scale"]
    assert found.pull * found.size == pytest.approx(0.05, abs=3 * found.error * found.size + 0.005)
    assert found.error < 0.6


def test_a_drift_far_beyond_its_prior_fails_the_check(rng):
    data, control = events(rng, EVENTS), events(rng, EVENTS)
    data.x[:, 0] *= 1 + 0.25 * GROWTH["linear"](data.m)
    assert "drift" in failed(search(data, control))
    assert "drift" not in failed(search(data, control, drift=0.15))


def test_a_check_that_cannot_fail_is_not_listed(rng):
    outcome = search(events(rng, 5000), events(rng, 5000), drift=0, shape=0, level=0)
    assert [check.name for check in outcome.checks] == ["closure", "goodness"]


def test_another_spectrum_and_another_shape_fake_nothing(rng):
    data = events(rng, EVENTS, fall=220)
    data.x[:, 0] *= 1.2
    outcome = search(data, events(rng, EVENTS), drift=0)
    assert max(outcome.z_global, outcome.z_stat) < 2.5


def test_a_component_that_nobody_simulated_is_no_discovery(rng):
    data = joined(events(rng, EVENTS), peak(rng, 3000, 85, 0.4, fall=210))
    outcome = search(data, events(rng, EVENTS))
    assert outcome.z_global < 2 < outcome.z_stat
    assert not failed(outcome)


def test_a_large_signal_that_shows_in_the_sideband_is_not_absorbed(rng):
    below = peak(rng, 700, 250, 0.45)
    data = joined(events(rng, EVENTS), signal(rng, 2000), replace(below, m=rng.uniform(850, CUT, 700).round()))
    outcome = search(data, events(rng, EVENTS))
    assert outcome.z_global > 5
    assert sum(one.events for one in outcome.excesses) == pytest.approx(2000, rel=0.2)


@pytest.mark.parametrize("rate", [0.7, 1.4])
def test_a_simulated_process_gets_its_rate_from_the_data(rate, rng):
    """It is much harder than the rest, so the sideband alone would not explain it."""
    data = joined(events(rng, 40_000), peak(rng, round(1500 * rate), 170, 0.4, fall=600))
    control, simulated = events(rng, 40_000), peak(rng, 6000, 170, 0.4, fall=600, weight=0.25)
    outcome = search(data, control, [simulated])
    assert outcome.z_global < 2.5 < 4 < scan(data, control, learned=0).z
    background = outcome.channels[0].fit.background
    control_weights, simulated_weights = (background.weights(load()).sum() for load in background.channel.chunks[1:])
    assert simulated_weights == pytest.approx(1500 * rate, rel=0.15)
    assert control_weights + simulated_weights == pytest.approx(len(data), rel=0.005)
    assert not failed(outcome)


def test_a_simulated_peak_that_moves_in_the_data_is_no_discovery(rng):
    moved = scaled(peak(rng, 6000, 170, 0.4, fall=300), 0.04)
    outcome = search(
        joined(events(rng, 40_000), moved), events(rng, 40_000), [peak(rng, 30_000, 170, 0.4, fall=300, weight=0.2)]
    )
    assert outcome.z_global < 2.5
    assert pulls(outcome)["simulated tau scale"].pull > 0.7


def test_a_simulation_that_is_far_off_fails_the_check(rng):
    data = joined(events(rng, 40_000), peak(rng, 2500, 170, 0.4))
    assert "simulation" in failed(search(data, events(rng, 40_000), [peak(rng, 5000, 170, 0.4, weight=0.1)]))


def test_a_small_simulation_of_heavy_events_fakes_nothing(rng):
    z = [
        scan(
            joined(events(rng, 10_000), peak(rng, 1500, 170, 0.4)),
            events(rng, 10_000),
            [peak(rng, 100, 170, 0.4, weight=15)],
        ).z
        for _ in range(12)
    ]
    assert max(z) < 3
    assert np.mean(z) < 0.5


def test_a_sharp_variation_of_the_control_takes_its_own_excess_and_no_other(rng):
    control = events(rng, 40_000)
    inside = (np.abs(control.x[:, 0] - 120) < 8) & (control.m > CUT)
    varied = {"trigger_up": replace(control, weights=1.0 + inside)}
    extra = events(rng, 40_000)
    data = joined(events(rng, 40_000), extra[(np.abs(extra.x[:, 0] - 120) < 8) & (extra.m > CUT)])
    outcome = search(data, control, varied=varied)
    assert outcome.z_global < 2.5 < 5 < outcome.z_stat
    assert max(outcome.losses, key=outcome.losses.get) == "variations"
    assert pulls(outcome)["trigger"].pull > 0.3
    assert scan(joined(data, signal(rng, 300)), control, varied=varied).z > 5


def test_a_blind_test_checks_the_validation_region(rng):
    hidden = replace(peak(rng, 300, 250, 0.45), m=rng.uniform(900, CUT, 300).round())
    clean, control = events(rng, 40_000), events(rng, 40_000)
    outcome = search(joined(clean, hidden), control, blind=True)
    assert (outcome.z_global, list(failed(outcome))) == (None, ["closure"])
    assert not failed(search(clean, control, blind=True))


@pytest.mark.parametrize(("shift", "passes"), [(0.0, True), (0.4, False)])
def test_latents_that_move_with_m_fail_the_check(shift, passes, rng):
    points = events(rng, 10_000)
    latents = replace(points, x=rng.normal(size=points.x.shape) + [0, shift] * (points.m > CUT)[:, None])
    assert independence_check(latents, CUT, ("met", "mass", "tau")).passed == passes


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_converges_on_tall_peaks_anywhere(seed):
    """Their first steps overshoot by far."""
    rng = np.random.default_rng(seed)
    tall = signal(rng, 1000, rng.uniform(40, 400), rng.uniform(0.2, 0.9))
    outcome = search(joined(events(rng, 10_000), tall), events(rng, 10_000))
    assert outcome.z_global > 3
    assert sum(one.events for one in outcome.excesses) == pytest.approx(1000, rel=0.1)


def test_a_signal_beyond_the_control_is_found_although_the_sideband_shows_it(rng):
    below = replace(peak(rng, 40, 600, 0.6), m=rng.uniform(950, CUT, 40).round())
    outcome = search(joined(events(rng, 4000), signal(rng, 360, 600, 0.6), below), events(rng, 4000))
    assert outcome.z_global > 5
    assert not failed(outcome)
    assert (outcome.excesses[0].events, outcome.excesses[0].location["mass"].peak) == pytest.approx(
        (360, 600), rel=0.06
    )


@pytest.mark.parametrize("fall", [100, 150, 230])
def test_a_background_beyond_the_control_passes(fall, rng):
    outcome = search(joined(events(rng, 4000), peak(rng, 400, 600, 0.6, fall=fall)), events(rng, 4000))
    assert outcome.z_global < 3
    assert not failed(outcome)


@pytest.mark.parametrize(("mass", "seed"), [(450, 0), (600, 1)])
def test_a_signal_that_pulls_a_simulated_rate_is_not_lost(mass, seed):
    rng = np.random.default_rng(seed)
    below = replace(peak(rng, 2000, mass, 0.6), m=rng.uniform(800, CUT, 2000).round())
    real, simulated = events(rng, 10_000), events(rng, 10_000)
    real.x[:, 0], simulated.x[:, 0] = 1.3 * real.x[:, 0], 1.3 * simulated.x[:, 0]
    data = joined(events(rng, 20_000), real, signal(rng, 4000, mass, 0.6), below)
    outcome = search(data, events(rng, 30_000), [simulated])
    assert outcome.z_global > 5
    assert "simulation" not in failed(outcome)


@pytest.mark.parametrize("factor", [2, 4])
def test_a_sharp_ratio_that_is_the_same_at_every_m_is_no_discovery(factor, rng):
    """Heavy jets are a far larger share of the tail than of the sideband, so no added process explains this."""
    control = events(rng, 40_000)
    control = control[(control.x[:, 0] < 200) | (rng.random(len(control)) < 1 / factor)]
    outcome = search(events(rng, 40_000), control)
    assert outcome.z_global < 3
    assert not failed(outcome)


def test_a_pattern_that_changes_within_the_sideband_is_not_taken_for_a_signal(rng):
    data, control = events(rng, EVENTS), events(rng, EVENTS)
    shape = np.cos(2 * (data.x[:, 1] - 0.6) / 0.1) * np.tanh(2 * np.log(10 * data.x[:, 0] / data.m))
    outcome = search(data[2 * rng.random(EVENTS) < 1 + np.tanh((data.m - 780) / 150) * shape], control)
    assert {"closure", "goodness"} <= set(failed(outcome))


def test_an_excess_that_a_drift_could_explain_is_still_shown(rng):
    outcome = search(scaled(events(rng, EVENTS), 0.04, "step"), events(rng, EVENTS))
    assert outcome.z_global < 3 < 5 < outcome.z_stat
    assert outcome.hidden.observed > outcome.hidden.expected + 3 * outcome.hidden.expected_error


def test_a_drift_that_carries_events_past_the_controls_last_is_no_discovery(rng):
    data, control = events(rng, EVENTS), events(rng, EVENTS)
    for points in (data, control):
        points.x[:, 1] = 0.8 - rng.gamma(3, 0.06, EVENTS)
    outcome = search(scaled(data, 0.03), control)
    assert outcome.z_global < 3 < 8 < outcome.z_stat


def test_events_with_a_mismeasured_m_are_no_discovery(rng):
    def following(count):
        points = events(rng, count)
        points.x[:, 0] = points.m / 10 * rng.lognormal(0, 0.08, count)
        return points

    data = following(EVENTS)
    data = replace(data, m=(data.m + (rng.random(EVENTS) < 0.004) * rng.exponential(250, EVENTS)).round(1))
    outcome = search(data, following(EVENTS))
    assert outcome.z_global < 3 < 5 < outcome.z_stat
    assert max(outcome.losses, key=outcome.losses.get) == "migration"


@pytest.mark.parametrize(("factor", "limit_moves"), [(0.97, True), (1.002, True), (1.02, False)])
def test_a_feature_that_saturates_fakes_nothing(factor, limit_moves, rng):
    data, control = events(rng, EVENTS), events(rng, EVENTS)
    mass = data.x[:, 0]
    data.x[:, 0] = factor * mass.clip(max=250) if limit_moves else (factor * mass).clip(max=250)
    control.x[:, 0] = control.x[:, 0].clip(max=250)
    outcome = search(data, control)
    assert outcome.z_global < 3
    assert not failed(outcome)


@pytest.mark.parametrize("size", [-0.03, 0.03])
def test_a_drift_under_a_threshold_that_stays_fakes_nothing(size, rng):
    data, control = scaled(events(rng, 2 * EVENTS), size), events(rng, 2 * EVENTS)
    outcome = search(data[data.x[:, 1] > 0.58], control[control.x[:, 1] > 0.58])
    assert outcome.z_global < 3
    assert not failed(outcome)


@pytest.mark.parametrize("threshold_moves", [False, True])
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_calibration_is_fitted_up_to_a_threshold(factor, threshold_moves, rng):
    data, control = events(rng, EVENTS), events(rng, EVENTS)
    data.x[:, 1] *= factor
    data = data[data.x[:, 1] > 0.58 * (factor if threshold_moves else 1)]
    outcome = search(data, control[control.x[:, 1] > 0.58])
    assert outcome.z_global < 3
    assert not failed(outcome)

    histogram = outcome.channels[0].fit.histograms[1]
    assert histogram.background.sum() == pytest.approx(len(data.m), rel=0.002)
    observed = histogram.data[:, 0].sum()
    fitted = (histogram.background + histogram.post_fit().added)[:, 0].sum()
    assert fitted == pytest.approx(observed, abs=3 * np.sqrt(observed))


def test_a_threshold_keeps_its_own_cell_beside_a_point_mass_beyond_it(rng):
    data, control = scaled(events(rng, EVENTS), 0.03), events(rng, EVENTS)
    for points in (data, control):
        points.x[points.x[:, 1] <= 0.58, 1] = -1
    outcome = search(data, control)
    assert outcome.z_global < 3
    assert not failed(outcome)

    scale = outcome.channels[0].fit.background.scales[1]
    (threshold,) = scale.thresholds.tolist()
    assert scale.is_in_cell_at(threshold, np.array([-1, 0.59, 0.7])).tolist() == [False, True, False]


def test_a_hole_in_the_datas_tail_fails_the_goodness_check(rng):
    data = events(rng, 40_000)
    in_hole = (data.m > CUT) & (np.abs(data.x[:, 0] - 120) < 20) & (np.abs(data.x[:, 1] - 0.65) < 0.03)
    assert "dip" in failed(search(data[~in_hole], events(rng, 40_000)))["goodness"]


def test_a_variation_whose_sides_go_the_same_way_keeps_its_uncertainty(rng):
    def corner(points):
        return (points.m > CUT) & (points.x[:, 1] < 0.55) & (points.x[:, 0] > 120)

    control, extra = events(rng, EVENTS), events(rng, 50_000)
    data = joined(events(rng, EVENTS), extra[corner(extra)])
    raised = replace(control, weights=1 + 0.3 * corner(control))
    outcome = search(data, control, varied={"model_up": raised, "model_down": raised})
    assert outcome.z_global < 2 < 4 < scan(data, control).z
    assert outcome.channels[0].fit.one_sided_variations == ("model",)


def test_no_name_changes_the_model(rng):
    data, control = joined(events(rng, 10_000), signal(rng, 80)), events(rng, 10_000)
    varied = replace(control, weights=1 + 0.3 * (control.x[:, 1] < 0.5) * (control.m > CUT))
    names = ["plain", "cosine_1", "transfer_high", "fit_1", "growth"]
    assert len({round(scan(data, control, varied={f"{name}_up": varied}).z, 6) for name in names}) == 1


def test_a_fit_that_does_not_converge_says_so(rng):
    fit = search(events(rng, 5000), events(rng, 5000)).channels[0].fit
    assert not convergence_checks(fit)
    (check,) = convergence_checks(replace(fit, converged=False))
    assert not check.passed
    assert "did not converge" in check.message
