"""CMS open data of 2010, with default settings."""

import pytest

from conrad_coffea import load_config, run


def search(shared, name, folder, inline, reverse):
    tables = shared / "public" / "tables"
    config = load_config(tables / f"{name}.yaml", cuts=False)
    features = list(config.features)[:: -1 if reverse else 1]
    settings = {"tail_variable": config.tail_variable, "tail_cut": config.tail_cut, "features": features}
    return run(tables / f"{name}.json", folder, config=settings | {"plots": {"draw": False}}, execution=inline)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_z_boson_is_rediscovered(shared, inline, tmp_path, reverse):
    result = search(shared, "z_boson", tmp_path, inline, reverse)
    assert result.z_global > 5
    assert result.checks_passed
    assert result.excesses[0].location["mass"].peak == pytest.approx(91, abs=5)


def test_two_periods_agree(shared, inline, tmp_path):
    result = search(shared, "two_periods", tmp_path, inline, reverse=False)
    assert result.z_global < 3
    assert result.checks_passed
