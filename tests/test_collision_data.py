"""CMS open data of 2010, with default settings."""

import pytest

from benchmarks.searches import with_random_signal
from benchmarks.zoo import backgrounds
from conrad_coffea import load_config, run
from conrad_coffea.output.histograms.files import read_histograms
from conrad_coffea.report.survey import Survey
from tests.refits import assert_refits


def search(shared, name, folder, inline):
    tables = shared / "public" / "tables"
    config = load_config(tables / f"{name}.yaml", cuts=False)
    settings = {"tail_variable": config.tail_variable, "tail_cut": config.tail_cut, "features": config.features}
    return run(tables / f"{name}.json", folder, config=settings | {"plots": {"draw": False}}, execution=inline)


def test_the_z_boson_is_rediscovered(shared, inline, tmp_path):
    result = search(shared, "z_boson", tmp_path, inline)
    assert_refits(tmp_path, result.excesses[0])
    assert result.z_global > 6
    assert result.checks_passed
    assert result.excesses[0].location["mass"].peak == pytest.approx(91, abs=5)

    with_bands = [box for box in result.survey if box.expected_limits]
    assert with_bands == [box for boxes in Survey.of(result).ranges.values() for box in boxes]
    for box in with_bands:
        assert box.expected_limits == sorted(box.expected_limits)
        assert box.expected_limits[2] == pytest.approx(box.expected_limit, rel=0.01)

    # Most pairs are back to back, and the calibration of dphi must not empty the range below its limit at π.
    stack = read_histograms(tmp_path, result).histograms["stack/dphi"][:, "sideband", 2.7j:]
    assert stack["control", :].values() == pytest.approx(stack["data", :].values(), rel=0.15)


def test_two_periods_agree(shared, inline, tmp_path):
    result = search(shared, "two_periods", tmp_path, inline)
    assert result.z_global < 3
    assert result.checks_passed


def test_a_peak_beyond_the_z_boson_is_found_although_a_heavy_control_event_lies_beside_it(shared):
    """Its core has 109 events and no background. The scan's summit alone gave a local 1.2σ."""
    pairs = backgrounds.muons(shared / "public" / "tables")
    assert with_random_signal(pairs, seed=1015, times=4).z_global() > 10
