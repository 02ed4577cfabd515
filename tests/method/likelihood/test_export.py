"""Whatever the names and the sizes of its terms, the exported files hold the model that was fitted."""

from dataclasses import replace

import numpy as np
import pytest

from conrad_coffea.method.likelihood.cards import number
from conrad_coffea.method.likelihood.export import Exported
from conrad_coffea.method.likelihood.model import Parameter
from conrad_coffea.method.likelihood.significance import asymptotic_significance
from tests.method.likelihood.test_limits import PARAMETERS, every_term
from tests.refits import datacard_significance, lowest_yield, modifier_types, pyhf_significance


def with_variations(*names):
    variations = [Parameter(name, shared=True) for name in names]
    return replace(every_term(0, 130), parameters=(*variations, *PARAMETERS[len(names) :]))


@pytest.mark.parametrize(
    ("names", "label", "exported_names"),
    [
        (["transfer_qcd", "lumi"], "", ["transfer_qcd", "lumi"]),
        (["mu", "r"], "", ["mu_variation", "r_variation"]),
        (["mu", "mu_variation"], "", ["mu_variation_", "mu_variation"]),
        (["gamma_a", "migration_one"], "", ["gamma_a_variation", "migration_one_variation"]),
        (["growth_one", "growth_one_run"], "run", ["growth_one", "growth_one_run_variation"]),
    ],
)
def test_no_name_of_a_variation_changes_the_model(names, label, exported_names):
    model = with_variations(*names)
    exported = Exported(model, label)
    types = modifier_types(exported.workspace())
    assert [types[name] for name in exported_names] == [{"normsys"}] * 2
    assert all(f"\n{name} lnN" in exported.datacard() for name in exported_names)

    (z,) = asymptotic_significance(model)
    assert pyhf_significance(exported.workspace()) == pytest.approx(z, abs=0.03)
    assert datacard_significance(exported.datacard()) == pytest.approx(z, abs=0.03)


@pytest.mark.parametrize("slope", [3.0, -5.0])
def test_a_very_wide_log_normal_stays_positive_and_fits_the_same(slope):
    model = with_variations("wide")
    model.slopes[0, 1, 0] = slope
    exported = Exported(model)
    (z,) = asymptotic_significance(model)
    assert lowest_yield(exported.workspace()) > 0
    assert pyhf_significance(exported.workspace()) == pytest.approx(z, abs=0.03)
    assert datacard_significance(exported.datacard()) == pytest.approx(z, abs=0.03)


def test_the_card_asks_for_a_binned_model_and_tells_the_ranges_of_the_workspace():
    exported = Exported(every_term(0, 130), "run")
    lines = exported.datacard().splitlines()
    assert "--rMax" in lines[1]
    assert lines.index("kmax *") < lines.index("shapes * * FAKE") < [line[:4] for line in lines].index("bin ")

    option = next(line for line in lines if line.startswith("# --setParameterRanges")).split()[-1]
    ranges = dict(setting.split("=") for setting in option.split(":"))
    assert list(ranges) == [line.split()[0] for line in lines if line.split()[1:2] == ["lnN"]]
    settings = exported.workspace()["measurements"][0]["config"]["parameters"]
    bounds = {setting["name"]: setting["bounds"][0] for setting in settings}
    for name, ends in ranges.items():
        assert list(map(float, ends.split(","))) == bounds[name]


def test_a_count_keeps_all_its_digits():
    assert number(np.float64(123_456_789_012)) == "123456789012"
