"""The test of the spectrum of M, on events whose transfer factor is known."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.background.trend import fit_trend
from conrad_coffea.method.confirmation import freeze, frozen_z
from conrad_coffea.method.events import InMemory
from conrad_coffea.method.scan.counter import candidate_bins
from conrad_coffea.method.scan.family import Family
from conrad_coffea.method.scan.scan import Scan
from conrad_coffea.method.scan.trials import global_z
from tests.synthetic import CUT, channel, events, failed, joined, scan, search, signal

SIZE = 30_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def doubled(rng, low=1300, high=np.inf, size=SIZE):
    """With twice the events in this range of M, and the M of those that were added."""
    more = events(rng, size)
    more = more[(more.m > low) & (more.m <= high)]
    return joined(events(rng, size), more), more.m


def spectrum_z(*channels, dips=False):
    return Scan.of_tail(fit_channels(channels).fits).run_spectrum(dips).z


def trend_of(*arguments, **options):
    (fit,) = fit_channels([channel(*arguments, **options)]).fits
    return fit_trend(fit.background, fit.background.binning.tail_slices)


def test_the_trend_carries_another_slope_into_the_tail(rng):
    trend = trend_of(events(rng, 100_000, fall=150), events(rng, 100_000, fall=180))
    expected = 100_000 * np.exp(-(CUT - 700) / 150)
    in_tail = slice(trend.fitted_slices, None)
    assert trend.unscaled_control[in_tail].sum() > 1.4 * expected
    assert trend.control[in_tail].sum() == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("slice_count", [1, 2, 7, 20])
def test_the_windows_priors_sum_to_one(slice_count):
    assert np.exp(Family(None, range(3, 3 + slice_count)).windows.log_priors).sum() == pytest.approx(1)


def test_the_trend_does_not_see_the_datas_tail(rng):
    data, control = events(rng, SIZE), events(rng, SIZE)
    trend = trend_of(data, control)
    emptied = replace(trend.sums, data=trend.sums.data * (np.arange(len(trend.control)) < trend.fitted_slices))
    assert replace(trend, sums=emptied).control == pytest.approx(trend.control)


@pytest.fixture(scope="module")
def discovery():
    """The outcome of a search whose data are doubled above 1300, and the M of the added events."""
    rng = np.random.default_rng(1)
    data, added = doubled(rng)
    return search(data, events(rng, SIZE), spectrum=0.05), added


def test_an_excess_with_the_backgrounds_features_is_found_and_counted(discovery):
    outcome, added = discovery
    (excess,) = outcome.excesses
    assert outcome.z_global > 5
    assert excess.in_spectrum
    assert excess.region.cuts.keys() == {"met"}
    low, high = excess.region.cuts["met"]
    assert low == pytest.approx(1300, abs=80)
    in_window = np.sum((added > low) & (added <= (high or np.inf)))
    assert excess.events == pytest.approx(in_window, abs=2.5 * excess.error)
    assert not failed(outcome)

    background = outcome.channels[0].fit.background
    control = outcome.channels[0].sample.control
    under_the_excess = background.weights(control)[(control.m > low) & (control.m <= (high or np.inf))].sum()
    assert under_the_excess == pytest.approx(in_window, rel=0.25)


def test_without_the_setting_it_is_only_described(rng):
    data, _ = doubled(rng)
    outcome = search(data, events(rng, SIZE))
    assert outcome.z_global < 2
    assert outcome.spectrum.departs_untested
    assert outcome.spectrum.departure.z > 5
    assert sum(entry.observed for entry in outcome.spectrum.slices) == len(data.m)


def test_a_dip_is_no_excess_but_fails_a_check(rng):
    data = events(rng, SIZE)
    outcome = search(data[(data.m < 1200) | (rng.random(SIZE) < 0.3)], events(rng, SIZE), spectrum=0.05)
    assert outcome.z_global < 3
    assert outcome.spectrum.departure.z < -5
    assert list(failed(outcome)) == ["goodness"]


@pytest.mark.parametrize("fall", [110, 150, 220])
def test_a_smoothly_different_spectrum_is_no_departure(rng, fall):
    data, control = events(rng, SIZE), events(rng, SIZE, fall=fall)
    assert spectrum_z(channel(data, control, spectrum=0.05)) < 2.5
    assert spectrum_z(channel(data, control, spectrum=0.05), dips=True) < 2.5


def test_a_step_counts_in_units_of_the_uncertainty_however_many_channels_there_are(rng):
    def stepped(name="", **settings):
        control = events(rng, SIZE)
        control = replace(control, weights=np.where(control.m > CUT, 1 / 1.4, 1.0))
        return channel(events(rng, SIZE), control, name=name, **settings)

    assert spectrum_z(stepped(spectrum=0.005)) > 5
    assert spectrum_z(stepped(spectrum=0.2)) < 2.5
    assert spectrum_z(*(stepped(name, spectrum=0.2) for name in "abc")) < 2.5


def test_a_turn_on_in_the_sideband_is_no_discovery(rng):
    control = events(rng, 100_000)
    control = control[rng.random(100_000) < 1 / (1 + np.exp((740 - control.m) / 25))]
    data = events(rng, 100_000)
    assert trend_of(data, control).error_scale > 3
    assert spectrum_z(channel(data, control, spectrum=0.05)) < 3


def test_a_simulated_process_is_part_of_the_prediction(rng):
    hard = events(rng, 1500, fall=600)
    simulated = replace(events(rng, 15_000, fall=600), weights=np.full(15_000, 0.1))
    data, control = joined(events(rng, SIZE), hard), events(rng, SIZE)
    assert spectrum_z(channel(data, control, spectrum=0.05)) > 3
    assert spectrum_z(channel(data, control, [simulated], spectrum=0.05)) < 2


def test_a_variation_of_the_controls_spectrum_covers_what_it_varies(rng):
    data, _ = doubled(rng)
    control = events(rng, SIZE)
    varied = {"theory_up": replace(control, weights=np.where(control.m > 1300, 1.8, 1.0))}
    assert spectrum_z(channel(data, control, varied=varied, spectrum=0.05)) < 2.5


def test_a_lump_pays_the_spectrums_share_of_the_prior(rng):
    data, control = joined(events(rng, SIZE), signal(rng, 150)), events(rng, SIZE)
    free, tested = scan(data, control), scan(data, control, spectrum=0.05)
    assert free.z > 5
    assert tested.z == pytest.approx(global_z(free.evidence + np.log(0.9)), abs=1e-3)


def test_the_chunks_do_not_matter(rng):
    data, _ = doubled(rng, size=10_000)
    whole = channel(data, events(rng, 10_000), spectrum=0.05)
    parts = tuple(InMemory(load()[start::3]) for load in whole.chunks for start in range(3))
    assert spectrum_z(replace(whole, chunks=parts)) == pytest.approx(spectrum_z(whole), abs=1e-6)


def test_a_blind_search_shows_the_sideband_alone(rng):
    data, _ = doubled(rng)
    spectrum = search(data, events(rng, SIZE), blind=True, spectrum=0.05).spectrum
    assert spectrum.departure is None
    assert spectrum.slices[-1].high == CUT


def test_other_data_confirm_it_only_if_they_have_it(rng, discovery):
    outcome, _ = discovery
    frozen = freeze(outcome.candidates[0], outcome.leading.region.cuts)

    def confirmed(data):
        fits = fit_channels([channel(data, events(rng, SIZE), spectrum=0.05)], frozen.candidate.profile.edges).fits
        (bins,) = candidate_bins(fits, [frozen.candidate], fits[0].background.binning.tail_slices)
        return frozen_z(bins, frozen, reused=())

    assert confirmed(doubled(rng)[0]) > 5
    assert confirmed(events(rng, SIZE)) < 2.5
