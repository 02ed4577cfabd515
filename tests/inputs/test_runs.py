"""A Runs tree counts wherever it is, and counts once."""

import numpy as np
import pytest
import uproot

from conrad_coffea import InputError
from tests import tablefiles
from tests.rootfiles import as_nanoaod, branches_of, dataset, event, read, write_nanoaod

ROUND = {"run": [1], "genEventCount": [8], "genEventSumw": [8.0]}
DISTINCTIVE = {"run": [1], "genEventCount": [100], "genEventSumw": [97.3125], "genEventSumw2": [131.7]}
ONE_SIZE = {"run": [1], "genEventCount": [100], "genEventSumw": [60 * 0.37], "genEventSumw2": [100 * 0.37**2]}


def add_trees(path, **trees):
    with (uproot.update if path.exists() else uproot.recreate)(path) as file:
        for name, columns in trees.items():
            arrays = {column: np.asarray(columns[column]) for column in columns}
            file.mktree(name, {column: array.dtype for column, array in arrays.items()}).extend(arrays)
    return path


def nanoaod(path, events, runs, block=1):
    branches = as_nanoaod(branches_of([event(met=800 + number) for number in range(events)]))
    write_nanoaod(path, branches | {"luminosityBlock": np.full(events, block, np.uint32)})
    return add_trees(path, Runs=runs)


def flat(rows, seed=1, weight="genWeight"):
    return tablefiles.frame(rows, seed)[["m", "x", "n"]].assign(**{weight: 2.0})


def sum_and_notes(folder, *paths, config=None, **metadata):
    datasets = {"mc": dataset(*paths, role="signal", cross_section=1, **metadata)}
    events = read(datasets, folder, config)
    return events.datasets["mc"].sum_weights, " ".join(events.notes)


@pytest.mark.parametrize(
    ("metadata", "expected"),
    [
        ({"weight": "genWeight"}, 200),
        ({"weighted": False}, 100),
        ({"weight": "genWeight", "sum_genweights": "read"}, 40),
    ],
)
def test_a_flat_skim_is_normalised_by_its_runs_tree(tmp_path, metadata, expected):
    path = add_trees(tmp_path / "a.root", Events=flat(20), Runs={"genEventCount": [100], "genEventSumw": [200.0]})
    assert sum_and_notes(tmp_path, path, config=tablefiles.CONFIG, **metadata)[0] == expected


def test_a_flat_skim_s_own_weights_may_be_normalised_already(tmp_path):
    path = add_trees(tmp_path / "a.root", Events=flat(4, weight="weight"), Runs=ROUND)
    with pytest.raises(InputError, match="may include the cross section already"):
        sum_and_notes(tmp_path, path, config=tablefiles.CONFIG)
    _, notes = sum_and_notes(tmp_path, path, config=tablefiles.CONFIG, weight="weight")
    assert "right only if it is the generator weight" in notes


def test_two_trees_of_a_file_share_its_runs_tree(tmp_path):
    path = add_trees(tmp_path / "a.root", early=flat(20), late=flat(20, seed=2), Runs=ONE_SIZE)
    trees = f"{path}:early", f"{path}:late"
    total, notes = sum_and_notes(tmp_path, *trees, config=tablefiles.CONFIG, weighted=False)
    assert total == 100 and "recur" not in notes


def test_a_job_without_a_tree_of_events_still_counts(tmp_path):
    paths = nanoaod(tmp_path / "a.root", 4, DISTINCTIVE), add_trees(tmp_path / "b.root", Runs=ROUND)
    assert sum_and_notes(tmp_path, *paths)[0] == 97.3125 + 8


@pytest.mark.parametrize(
    ("runs", "sizes", "blocks", "expected", "words"),
    [
        (ROUND, (4, 4), (1, 1), 8, "counted once"),
        (ROUND, (1, 2, 5), (1, 1, 1), 8, "counted once"),
        (DISTINCTIVE, (4, 3), (1, 2), 97.3125, "counted once"),
        (ROUND, (4, 4), (1, 2), 16, "counted as different jobs"),
        (ROUND, (4, 3), (1, 1), 16, "counted as different jobs"),
        (ONE_SIZE, (4, 3), (1, 2), 120 * 0.37, "counted as different jobs"),
        (ROUND, (5, 5), (1, 1), 16, ""),
        (ROUND, (8, 8), (1, 1), 16, ""),
    ],
)
def test_files_with_the_same_entries(tmp_path, runs, sizes, blocks, expected, words):
    paths = [nanoaod(tmp_path / f"{index}.root", size, runs, blocks[index]) for index, size in enumerate(sizes)]
    total, notes = sum_and_notes(tmp_path, *paths)
    assert total == pytest.approx(expected)
    assert words in notes and ("recur in 0.root, 1.root" in notes) == bool(words)


@pytest.mark.parametrize(("runs", "expected"), [(ROUND, 8), (DISTINCTIVE, 97.3125)])
def test_parts_that_were_merged_again(tmp_path, runs, expected):
    path = nanoaod(tmp_path / "a.root", 8, {branch: 2 * values for branch, values in runs.items()})
    total, notes = sum_and_notes(tmp_path, path)
    assert total == expected and "counted once" in notes
