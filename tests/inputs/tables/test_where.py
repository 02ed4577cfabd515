import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea import InputError
from conrad_coffea.inputs.fileset.options import read_where
from conrad_coffea.inputs.readers.source import Cells
from conrad_coffea.inputs.tables.where import select
from tests.tablefiles import frame, rows_of

VALUES = st.integers(-3, 3) | st.sampled_from([0.5, 2**60, 2**60 + 1])
BOUNDS = st.lists(st.none() | VALUES, min_size=2, max_size=2).filter(lambda ends: None in ends or ends[0] < ends[1])
CELLS = st.none() | st.integers(-3, 3) | st.sampled_from([2**60, 2**60 + 1])


def holds(cell, condition):
    if cell is None or not isinstance(condition, list):
        return cell == condition
    low, high = condition
    return (low is None or low < cell) and (high is None or cell < high)


def kept(where, **columns):
    possible, known = select(read_where(where), Cells(columns, str), len(next(iter(columns.values()))))
    return np.logical_and.reduce([possible, *known.values()]).tolist()


@given(st.lists(st.tuples(CELLS, CELLS)), VALUES | BOUNDS, VALUES | BOUNDS)
def test_rows_are_kept_as_plain_python_would(rows, first, second):
    whole = pa.array([a for a, _ in rows], pa.int64())
    text = pa.array(["" if b is None else str(b) for _, b in rows], pa.string())
    assert kept({"a": first, "b": second}, a=whole, b=text) == [holds(a, first) and holds(b, second) for a, b in rows]


def test_single_precision_equals_what_was_typed():
    column = pa.array([0.1, 0.2], pa.float32())
    assert (kept({"x": 0.1}, x=column), kept({"x": [0.1, None]}, x=column)) == ([True, False], [False, True])


@pytest.mark.parametrize(
    ("metadata", "words"),
    [
        ({"where": "kind == 1"}, "never evaluated as code"),
        ({"where": {"kind": [0, 1, 2]}}, "where.kind: a list of 3 is no condition"),
        ({"where": {"kind": {">": 1}}}, "a mapping is no condition"),
        ({"where": {"kind": None}}, "null is no condition"),
        ({"where": {"m": [5, 5]}}, "nothing lies strictly between"),
        ({"where": {"kind": "1"}}, "holds numbers, but where asks for the text"),
        ({"where": {"kynd": 1}}, 'no column "kynd", which the dataset\'s where names. Did you mean "kind"'),
        ({"Where": {"kind": 1}}, 'unknown key "Where". Did you mean "where"'),
        ({"weight_column": "w"}, 'Did you mean "weight"'),
        ({"id_columns": ["event"]}, 'Did you mean "event_id"'),
        ({"weight": 2}, "not the name of a column"),
        ({"event_id": "x"}, 'row 0 .*column "x": .* is no exact whole number'),
    ],
)
def test_metadata_that_is_refused(metadata, words):
    with pytest.raises(InputError, match=f"fileset: d: .*{words}"):
        rows_of(frame(20), **metadata)
