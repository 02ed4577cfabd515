"""Years and control groups, from a fileset to every command."""

import json

import awkward as ak
import numpy as np
import pytest
from distributed import get_task_stream

from conrad_coffea import AnomalyStage, Execution, InputError, Result, apply, confirm, limit, reach, run, study_null
from tests.analyses import CONFIG, background, resonance, table
from tests.execution.sites import local_client
from tests.refits import pyhf_significance
from tests.searches import read_columns, read_histograms, yields

YEARS = {"channel_by": "year", "luminosity": None, "channel_luminosity": {2017: 10, 2018: 20}}


def years(seed=0):
    return {
        "met_2017": table("data", background(seed + 1, 8000), year=2017),
        "met_2018": table("data", background(seed + 2, 16_000), year="2018"),
        "photon_2017": table("control", background(seed + 3, 12_000), year=2017),
        "photon_2018": table("control", background(seed + 4, 12_000), year=2018, control_group="photon"),
        "dimuon_2018": table(
            "control", background(seed + 5, 6000).assign(weight=0.01), year=2018, control_group="dimuon"
        ),
        "x": table("signal", resonance(6, 1500), cross_section=0.002),
    }


@pytest.fixture(scope="module")
def options(quick, inline):
    return {"config": quick | CONFIG | YEARS, "execution": inline}


@pytest.fixture(scope="module")
def both(tmp_path_factory, options):
    folder = tmp_path_factory.mktemp("years")
    return folder, run(years(), folder, inject={"x": 120}, **options)


def test_a_search_of_two_years(both):
    folder, result = both
    assert Result.load(folder) == result
    assert result.z_global > max(5, *(one.z_global for one in result.channels.values()))
    assert result.checks_passed
    assert [one.message[:5] for one in result.checks if one.name == "controls"] == ["2018:"]
    assert result.injected["x"].tail == 120
    assert result.channels["2018"].injected["x"].tail == pytest.approx(80, abs=15)
    assert "The channels agree" in result.verdict
    assert read_columns(folder, "x")["weight"].sum() == pytest.approx(0.002 * 30 * 1000)
    assert read_histograms(folder)["stack/met"]["data", "tail", :].sum(flow=True).value == sum(
        point.A + point.C for own in result.channels.values() for point in own.working_points[:1]
    )
    assert pyhf_significance(folder / "statistics/excess.json") == pytest.approx(result.leading.z_local, abs=0.3)
    assert Result.load(folder / "channels/2018").z_global == result.channels["2018"].z_global
    assert (folder / "channels/2017/statistics/workspace_fpr0.1.json").exists()


def test_groups_count_by_their_events_and_not_by_their_weights(both):
    sums = [read_columns(both[0], name)["fitted_weight"].sum() for name in ("photon_2018", "dimuon_2018")]
    assert sums == pytest.approx([16_000 * 2 / 3, 16_000 / 3], rel=0.02)


def test_a_stage_takes_the_model_of_its_channel(both):
    columns = read_columns(both[0], "met_2018")
    scored = AnomalyStage.load(both[0], channel=2018)(
        ak.Array({name: columns[name] for name in ("met", "mass", "tau")})
    )
    assert np.array_equal(scored.score, columns["score"])
    with pytest.raises(InputError, match="Choose among 2017, 2018"):
        AnomalyStage.load(both[0])


def test_apply_and_confirm(both, inline, tmp_path):
    folder, result = both
    assert apply(folder, years(), tmp_path / "apply", inject={"x": 120}, execution=inline).z_global == result.z_global
    confirmed = confirm(folder, years(10), tmp_path / "confirm", inject={"x": 120}, execution=inline)
    assert confirmed.z_global > max(5, *(one.z_global for one in confirmed.channels.values()))
    other = {name: one for name, one in years(10).items() if "2017" in name}
    for one in other.values():
        one["metadata"]["year"] = 2016
    with pytest.raises(InputError, match='channel "2016"'):
        apply(folder, other, tmp_path / "other", execution=inline)


@pytest.fixture
def on_dask(options):
    with local_client(n_workers=2, threads_per_worker=1, processes=False) as client:
        yield options | {"execution": Execution(client=client)}


def test_limit_and_reach_of_a_signal_that_one_year_lacks(on_dask, tmp_path):
    datasets = years() | {"x": table("signal", resonance(6, 1500), cross_section=0.002, year=2018)}
    with get_task_stream(on_dask["execution"].client) as stream:
        found = limit(datasets, tmp_path, regions=["mass > 200"], **on_dask)
    assert len({task["worker"] for task in stream.data if "_train_member" in task["key"]}) == 2
    assert found.cross_section.observed * 20_000 == pytest.approx(found.tail_yield.observed)
    (region,), data = found.regions, [datasets[name]["files"] for name in ("met_2017", "met_2018")]
    assert region.observed == sum(len(one.query("met > 1000 and mass > 200")) for one in data)
    assert region.visible_cross_section.observed * 30_000 == pytest.approx(region.events.observed)
    expected = reach(datasets, tmp_path, **on_dask).signals["x"]
    assert expected.expected_limit[2] == pytest.approx(found.tail_yield.expected[2], rel=0.25)
    assert expected.events_3_sigma < expected.events_5_sigma < 120


def test_one_channel_gives_the_result_of_none(quick, inline, tmp_path):
    datasets = {name: one for name, one in years().items() if "2018" not in name}
    plain, named = (
        run(datasets, tmp_path / str(at), config=quick | CONFIG | more, inject={"x": 70}, execution=inline)
        for at, more in enumerate([{}, {"channel_by": ["year"]}])
    )
    assert (named.z_global, named.excesses, yields(named)) == (plain.z_global, plain.excesses, yields(plain))
    assert not plain.channels
    assert json.loads((tmp_path / "1/result.json").read_text())["channels"]["2017"]["z_global"] == plain.z_global


def test_controls_that_declare_nothing_are_pooled_with_a_note(quick, inline, tmp_path):
    datasets = {
        name: table(role, background(at, 5000))
        for at, (name, role) in enumerate(zip("abc", ["data", "control", "control"], strict=True))
    }
    result = run(datasets, tmp_path, config=quick | CONFIG, blind=True, execution=inline)
    assert any("b, c are pooled" in note and "control_group" in note for note in result.notes)
    assert "controls" not in [one.name for one in result.checks]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"photon_2017": None}, 'the channel "2017" of met_2017 has no control dataset. Add one with the same year'),
        ({"met_2017": table("data", background(1))}, 'met_2017 has no name or number under "year"'),
        (
            {"a": table("data", background(7), year="B"), "b": table("data", background(8), year="b")},
            'b is in the channel "b".*Spell them alike',
        ),
        (
            {"a": table("data", background(7), year=1), "b": table("control", background(8), year=1)},
            'channel_luminosity lacks the channel "1" of a',
        ),
        ({"photon_2017": table("control", background(4, 12_000), year=2017)}, "occur twice"),
        (
            {f"w{year}": table("background", background(7, 500), year=year, normalised=True) for year in (2017, 2018)},
            "own part of the simulation",
        ),
    ],
)
def test_faults(options, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run({name: one for name, one in (years() | changes).items() if one}, tmp_path, **options)


def test_a_study_of_the_method_takes_one_channel(options, tmp_path):
    with pytest.raises(InputError, match="a study takes one channel"):
        study_null(years(), tmp_path, **options)
