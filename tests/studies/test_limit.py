import json

import numpy as np
import pytest

from conrad_coffea import InputError, limit, run, skim
from tests.searches import read_columns, small_fileset

CROSS_SECTION, LUMINOSITY, GENERATED = 0.02, 100, 4000


@pytest.fixture(scope="module")
def options(tmp_path_factory, quick, inline):
    datasets = small_fileset(tmp_path_factory.mktemp("files"))
    datasets["three_prong"]["metadata"]["cross_section"] = CROSS_SECTION
    config = quick | {"features": ["mass", "tau32"], "luminosity": LUMINOSITY, "systematics": {"met_scale": 0.03}}
    return {"datasets": datasets, "output": tmp_path_factory.mktemp("limit"), "config": config, "execution": inline}


@pytest.fixture(scope="module")
def study(options):
    return limit(**options | {"config": options["config"] | {"plots": {"draw": True}}}, toys=12)


def test_the_limit_lies_where_cls_falls(study, options):
    found = study.tail_yield
    assert list(found.expected) == sorted(found.expected)
    assert 0 < found.expected[0] <= found.observed < study.points[-1].injected * 1.2
    assert study.points[0].cls > 0.3
    assert all(point.cls <= 0.1 for point in study.points if point.injected > found.observed)
    assert np.median(study.points[-1].z_global) > np.median(study.points[0].z_global) + 2
    assert (
        json.loads((options["output"] / "limit_three_prong.json").read_text())["tail_yield"]["observed"]
        == found.observed
    )
    assert (options["output"] / "plots" / "limit_three_prong.pdf").is_file()
    assert "Cross section" in study.summary()


def test_it_is_the_search_of_conrad_run(study, options, tmp_path):
    result = run(**options | {"output": tmp_path})
    assert study.z_global == result.z_global
    assert study.counting.data.A == result.working_points[1].A
    assert (
        run(**options | {"output": tmp_path}, inject={"three_prong": 2 * round(study.tail_yield.observed)}).z_global > 3
    )


def test_efficiencies_are_shares_of_the_tail(study):
    signal = study.points[0].signal
    tails = {name: regions.A + regions.C for name, regions in signal.variations.items()}
    assert pytest.approx(1) == signal.yields.A + signal.yields.C
    assert tails["met_scale_down"] < 1 < tails["met_scale_up"]


def test_cross_section(study, options, tmp_path):
    skim(**options | {"output": tmp_path})
    acceptance = (read_columns(tmp_path, "three_prong")["met"] > 1000).sum() / GENERATED
    events = study.cross_section.observed * 1000 * LUMINOSITY * acceptance
    assert events == pytest.approx(study.tail_yield.observed, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fpr": 1}, "rate"),
        ({"injections": []}, "empty"),
        ({"injections": [10**6]}, "at most"),
        ({"toys": 2}, "at least 8"),
    ],
)
def test_faults(options, change, message):
    with pytest.raises(InputError, match=message):
        limit(**options | change)
