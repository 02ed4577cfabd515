import json
import logging

import numpy as np
import pytest
from scipy import stats

from conrad_coffea import InputError, study_null
from tests.analyses import CONFIG, background, table


@pytest.fixture(scope="module")
def options(tmp_path_factory, example, quick, inline):
    config = quick | {"features": ["mass", "tau32"], "plots": {"draw": True}}
    folder = tmp_path_factory.mktemp("null")
    return {
        "datasets": example / "datasets.json",
        "output": folder,
        "config": config,
        "events": 8000,
        "execution": inline,
    }


def test_p_values_are_not_too_small_and_a_longer_study_resumes(options, caplog):
    short = study_null(**options, toys=5, flow_every=10)
    with caplog.at_level(logging.DEBUG, "conrad_coffea"):
        study = study_null(**options, toys=20, flow_every=10)
    assert "5 of 20 tasks reused" in caplog.text
    assert study.z[:5] == short.z
    assert study.mean < 0.3
    assert 0 < study.width < 1.22
    count = int(np.sum(np.array(study.z) >= stats.norm.isf(0.1)))
    assert (study.rates[0].observed, study.rates[0].chance) == (
        count,
        pytest.approx(stats.binom.sf(count - 1, 20, 0.1)),
    )
    assert json.loads((options["output"] / "null.json").read_text())["z"] == study.z
    assert (options["output"] / "plots" / "null.png").read_bytes().startswith(b"\x89PNG")


def test_the_datas_own_events_give_no_excess(options, tmp_path):
    study = study_null(**options | {"output": tmp_path}, toys=15, source="data")
    assert study.mean < 0.6
    assert max(study.z) < 3.5


def test_a_blind_study_of_the_data_searches_the_validation_region(options, tmp_path):
    study = study_null(**options | {"output": tmp_path}, toys=3, source="data", blind=True)
    assert max(study.z) < 3.5
    assert (tmp_path / ".conrad" / "blind").exists()


def test_a_study_of_nothing_is_refused(options):
    with pytest.raises(InputError, match="toys"):
        study_null(**options, toys=0)


def test_negative_weights_shape_the_pseudo_data(quick, inline, tmp_path):
    """Half of the weight above a tau of 0.65 cancels in the tail. Dropping the negative weights would show."""
    control = background(2, 60_000)
    cancels = (control.met > 1000) & (control.tau > 0.65) & (np.arange(len(control)) % 4 == 0)
    datasets = {
        "data": table("data", background(1)),
        "control": table("control", control.assign(weight=1.0 - 2 * cancels)),
    }
    config = quick | CONFIG | {"background": {"drift": 0}}
    assert max(study_null(datasets, tmp_path, config=config, toys=4, events=18_000, execution=inline).z) < 2
