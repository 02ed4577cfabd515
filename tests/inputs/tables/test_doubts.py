"""Tables that would give a wrong number if they were read without a word."""

import numpy as np
import pandas as pd
import pytest

from conrad_coffea import InputError, run
from conrad_coffea.inputs.inspection import inspect
from tests.tablefiles import CONFIG, dataset, frame, read, write


def plain(rows=300, seed=1):
    return frame(rows, seed)[["m", "x", "n"]]


def notes(table, role="control", **options):
    return " ".join(read({"d": dataset(table, role, **options)}, training=False)[0].notes)


WEIGHTS = """weight_mc weight_nominal xsec_weight sWeight wt w genWeight Weight EventWeight evt.wgt mcweight
nsig_sw evtWt scale1fb w_mc weight_pileup totalWeights"""
OTHERS = "W W_pt mW mWT w_mass nWeights weight_up weightDown sumWeights pt_weighted_charge width twt sweep"


@pytest.mark.parametrize("name", WEIGHTS.split())
def test_a_column_that_looks_like_a_weight_stops_a_search(name):
    with pytest.raises(InputError, match=rf'has a column "{name}".*"weight": "{name}", or say "weighted": false'):
        read({"d": dataset(plain().assign(**{name: 2.5}), "control")})


def test_other_columns_do_not():
    table = plain().assign(weight_scheme="flat", **dict.fromkeys(OTHERS.split(), 2.5))
    assert read({"d": dataset(table, "control")})[0].notes == []


@pytest.mark.parametrize("role", ["control", "signal", "background"])
def test_the_metadata_settles_the_weight_and_other_commands_note_it(tmp_path, role):
    path = write(tmp_path, "a.csv", plain().assign(weight_mc=2.5))
    with pytest.raises(InputError, match="weight_mc"):
        read({"d": dataset(path, role, normalised=True)})
    assert 'has a column "weight_mc"' in notes(path, role) and 'has a column "weight_mc"' in str(inspect(path))
    for metadata, weight in (({"weight": "weight_mc"}, 2.5), ({"weighted": False}, 1)):
        events, found = read({"d": dataset(path, role, normalised=True, **metadata)})
        assert (set(found["d"]["weight"]), events.notes) == ({weight}, [])
    assert notes(path, "data") == ""
    assert 'but only "weight" is used' in notes(plain().assign(weight=1.0, weight_mc=2.5), role)


def candidates(names):
    events = plain(500).assign(**dict.fromkeys(names[:-1], 1), **{names[-1]: np.arange(500)})
    rows = events.loc[events.index.repeat(2)].reset_index(drop=True)
    return rows.assign(m=rows.m * np.random.default_rng(1).normal(1, 0.01, len(rows)))


@pytest.mark.parametrize(
    "names",
    [["Run", "Event"], ["runNumber", "eventNumber"], ["run", "luminosityBlock", "event"], ["evt"], ["EVENT_NO"]],
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_several_rows_an_event_stop_a_search(names, shuffled):
    table = candidates(names).sample(frac=1, random_state=1) if shuffled else candidates(names)
    with pytest.raises(InputError, match=rf'd: 500 of its 1,000 rows repeat an event.*drop_duplicates.*"{names[-1]}"'):
        read({"d": dataset(table)}, chunksize=300)
    assert "repeat an event" in notes(table)
    assert notes(table.drop_duplicates(names)) == notes(table, event_id=[]) == ""


def test_the_rows_of_an_event_may_differ_or_lie_in_several_files():
    assert "repeat an event" in notes(plain().assign(event=np.arange(300) // 2))
    table = candidates(["Run", "Event"])
    assert "repeat an event" in notes([table[::2], table[1::2]])


def test_numbers_that_start_again_or_count_something_else_are_no_repeats():
    slices = [plain(2000, seed).eval(f"m = m + {100 * seed}").assign(Run=1, Event=range(2000)) for seed in range(4)]
    assert notes(slices) == notes(pd.concat(slices)) == ""
    assert notes(plain(3000).assign(event=0)) == notes(plain().assign(nEvent=np.arange(300) // 2, evt=0.5)) == ""


def test_near_misses_of_where_are_dropped_and_counted():
    table = plain().assign(sample=["tt", "TT", "tt.", "tt; ", "ttH", "tt+"] * 50)
    events, found = read({"d": dataset(table, where={"sample": "tt"})}, chunksize=70)
    assert len(found["d"]["m"]) == 50
    assert ['left out 150 rows whose "sample" differs' in note for note in events.notes] == [True]
    assert notes(table, where={"sample": "ttH"}) == ""


@pytest.mark.parametrize("value", [-999, -1, 9999])
def test_a_stand_in_is_named(value):
    table = plain(2000).eval("x = 100 + 10 * x")
    assert f'"x" is {value} in 25.0% of the events' in notes(table.assign(x=table.x.where(table.index % 4 > 0, value)))
    assert notes(table.round()) == notes(table.assign(x=table.x.clip(upper=110))) == ""


def test_simulation_is_offered_as_the_control(tmp_path):
    with pytest.raises(InputError, match=r"no control dataset.*Simulation can be the control.* qcd"):
        run({"d": dataset(plain()), "qcd": dataset(plain(seed=2), "background")}, tmp_path, config=CONFIG)
