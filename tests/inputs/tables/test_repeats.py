import shutil

import numpy as np
import pandas as pd
import pytest

from conrad_coffea import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs import repeats
from conrad_coffea.inputs.duplicates import refuse_duplicates
from conrad_coffea.steps.session import Analysis, open_session
from tests.tablefiles import CONFIG, dataset, frame, read, rows_of, write


def whole(rows, seed):
    return frame(rows, seed).round().drop(columns="event")


def search_for_duplicates(folder, datasets, execution):
    with open_session(Analysis.load(datasets, CONFIG, needs=()), folder / "out", "x.json", execution) as session:
        refuse_duplicates("fileset", list(session.read().samples), Work())


@pytest.mark.parametrize("form", ["a.csv", "ttree.root", "memory"])
def test_datasets_may_share_a_table_but_no_row(tmp_path, form):
    table = frame()
    files = table if form == "memory" else write(tmp_path, form, table)
    first = dataset(files, where={"kind": 0})
    _, found = read(
        {"d": first, "c": dataset(files, "control", weighted=False, where={"kind": [0, None]})}, chunksize=90
    )
    assert sorted([*found["d"]["origin_entry"], *found["c"]["origin_entry"]]) == list(range(300))
    shared = table.query("kind == 0 and m > 60").index[0]
    with pytest.raises(InputError, match=f"d and s share rows of .*the first being row {shared} "):
        read(
            {"d": first, "s": dataset(files, "signal", weighted=False, where={"m": [60, None]})},
            chunksize=90,
            training=False,
        )


def test_equal_whole_numbers_are_different_events(tmp_path, inline):
    data, control = whole(20_000, 1), whole(20_000, 2)
    assert data.duplicated(["m", "x", "n"]).mean() > 0.8
    search_for_duplicates(tmp_path, {"d": dataset(data), "c": dataset(control, "control", weighted=False)}, inline)


def test_sorted_tables_that_begin_alike_are_different_events(tmp_path, inline):
    data, control = (pd.concat([whole(1, 1)] * 1000 + [whole(rows, rows)]) for rows in (500, 600))
    search_for_duplicates(tmp_path, {"d": dataset(data), "c": dataset(control, "control", weighted=False)}, inline)


def test_a_copy_of_a_file_holds_the_same_events(tmp_path, inline):
    path = write(tmp_path, "a.csv", whole(2000, 1))
    with pytest.raises(InputError, match=r"2,000 of the same events occur twice in a.csv .* and b.csv"):
        search_for_duplicates(tmp_path, {"d": dataset([path, shutil.copy(path, tmp_path / "b.csv")])}, inline)


def test_identifying_columns_find_an_event_whose_values_differ(tmp_path, inline):
    datasets = {"d": dataset([frame(seed=1), frame(seed=2)], event_id="event")}
    with pytest.raises(InputError, match="300 of the same events"):
        search_for_duplicates(tmp_path, datasets, inline)
    simulated = {
        "d": dataset(frame(seed=1), event_id="event"),
        "s": dataset(frame(seed=2), "signal", weighted=False, event_id="event"),
    }
    search_for_duplicates(tmp_path, simulated, inline)


def test_a_few_shared_events_are_left_out_of_the_control():
    table = frame(2000)
    datasets = {
        "d": dataset(table[:1003], event_id="event"),
        "c": dataset(table[1000:], "control", weighted=False, event_id="event"),
    }
    assert read(datasets)[1]["c"]["origin_event"].tolist() == table.event[1003:].tolist()


def test_an_event_id_column_that_counts_rows_is_not_an_identity(tmp_path, inline):
    tables = [frame(seed=seed).assign(event_id=range(300), weight=1.0) for seed in (1, 2)]
    search_for_duplicates(tmp_path, {"d": dataset(tables)}, inline)


@pytest.mark.parametrize("held", [300_000, 7000])
def test_copied_rows_with_fine_values_are_refused(monkeypatch, held):
    monkeypatch.setattr(repeats, "HELD", held)
    table = frame(20_000)
    twice = pd.concat([table, table[5000:5400]])
    with pytest.raises(InputError, match=r"\d00 rows|about [345]\d\d rows") as error:
        rows_of(twice, chunksize=6000)
    assert error.match(r"occur twice.* row 5(\d\d\d) of .* and row 20\1 of")
    assert len(rows_of(twice, event_id=[])["m"]) == 20_400


@pytest.mark.parametrize("digits", [0, 1, 2, 3, 4])
def test_rounded_values_that_match_by_chance_pass(digits):
    table = frame(100_000)
    table["x"] += np.log(table.m) * 3
    assert len(rows_of(table.round(digits))["m"]) == 100_000


def test_identities_do_not_depend_on_the_files_names_or_order(tmp_path):
    first, second = whole(400, 1), whole(400, 2)
    one = rows_of([write(tmp_path, "a.csv", first), write(tmp_path, "a.tsv", second)], chunksize=77)
    other = rows_of([write(tmp_path, "a.parquet", second), first], {"features": ["n", "x"]})
    assert set(one["event_id"]) == set(other["event_id"])
    assert len(set(one["event_id"])) == 800
