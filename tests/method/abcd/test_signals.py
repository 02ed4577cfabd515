import pytest

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import identifier, nuisance_of
from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.model import build_model
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.abcd.signals import Signal, SignalNuisance

EXACT = Regions(100, 10, 0, -1, (0, 0, 0, 0))


def test_variations_are_paired_or_mirrored():
    variations = {
        "jes_up": Regions(120, 10, 3, 0),
        "jes_down": Regions(90, 0, 0, 0),
        "met_down": Regions(50, 10, 0, 0),
        "pileup": Regions(125, 20, 0, 0),
        "no_effect": EXACT,
    }
    assert Signal("s", EXACT, variations).nuisances() == [
        SignalNuisance("jes", (0.9, 0.01, 1, 1), (1.2, 1, 1, 1)),
        SignalNuisance("met", (0.5, 1, 1, 1), (2, 1, 1, 1)),
        SignalNuisance("pileup", (0.8, 0.5, 1, 1), (1.25, 2, 1, 1)),
    ]
    assert Signal("s", EXACT).rates == (100, 10, 0, 0)


@pytest.mark.parametrize("yields", [Regions(100, 5, 5, 5), Regions(1e-10, 0, 0, 0, (1e-22, 0, 0, 0))])
def test_statistical_error_of_a(yields):
    (nuisance,) = Signal("s", yields).nuisances()
    assert nuisance.up == pytest.approx((1.1, 1, 1, 1))


@pytest.mark.parametrize("names", [["mu_up"], ["abcd_kappa"], ["jes", "jes_up"]])
def test_clashing_names_are_refused(names):
    with pytest.raises(InputError, match=names[-1]):
        Signal("s", EXACT, dict.fromkeys(names, EXACT)).nuisances()


def test_scaled_yields_need_variances():
    with pytest.raises(ValueError, match="variances"):
        Signal("s", Regions(0.3, 0, 0, 0))


@pytest.mark.parametrize("name", ["btag", "b-tag", "JES 2018", "x" * 80])
def test_a_variation_of_the_signal_and_the_background_is_one_nuisance(name):
    signal = Signal("s", Regions(10, 0, 0, 0, (0, 0, 0, 0)), {f"{name}_up": Regions(12, 0, 0, 0)})
    counting = Counting(Regions(100, 1000, 1000, 10_000), None, 0.0, {nuisance_of(f"{name}_up")[0]: 0.1})
    assert build_model(counting, signal).constrained == [identifier(name)]


def test_only_the_factors_that_pyhf_cannot_interpolate_are_capped():
    signal = Signal("s", Regions(100, 100, 100, 100, (0, 0, 0, 0)), {"veto_up": Regions(100, 0, 10, 3000)})
    (nuisance,) = signal.nuisances()
    assert nuisance.up == pytest.approx((1, 0.05, 0.1, 20))
    assert nuisance.down == pytest.approx((1, 20, 10, 0.05))
