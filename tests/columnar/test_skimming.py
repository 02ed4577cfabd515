import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import NanoEventsFactory
from coffea.processor import column_accumulator

from conrad_coffea import Config, InputError, SkimProcessor, TreeSchema
from conrad_coffea.columnar.skimming import to_skimmed
from tests.rootfiles import event, skim, write_delphes

CONFIG = Config(tail_variable="m", features=["x"])
ROWS = {"m": np.array([1.0, 2, 3]), "x": np.array([4, 5, 6])}


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    path = write_delphes(
        tmp_path_factory.mktemp("events") / "a.root", [event(weight=2, met=m) for m in (0, 750, 800, 900)]
    )
    metadata = {"dataset": "sample", "role": "signal"}
    return NanoEventsFactory.from_root({str(path): "Delphes"}, schemaclass=TreeSchema, metadata=metadata).events()


def test_chunks_and_empty_files_accumulate(example, tmp_path):
    path = example / "three_prong.root"
    whole, cutflow = skim(path)
    joined, joined_cutflow = skim(write_delphes(tmp_path / "empty.root", []), path, chunksize=1500)
    np.testing.assert_equal(joined, whole)
    assert list(joined_cutflow.items()) == list(cutflow.items())


@pytest.mark.parametrize("stop", [0, 4])
def test_built_in_output_passes_unchanged(events, stop):
    config = Config(systematics={"met_scale": 0.1})
    output = SkimProcessor(config).process(events[:stop])
    skimmed = to_skimmed(output, events[:stop], config)
    np.testing.assert_equal(skimmed.columns, {name: column.value for name, column in output["columns"].items()})
    assert list(skimmed.cutflow.items()) == list(output["cutflow"].items())
    assert (skimmed.sum_weights, list(skimmed.variations)) == (2 * stop, ["met_scale_up", "met_scale_down"])


@pytest.mark.parametrize(
    "output",
    [
        ROWS | {"extra": np.zeros(3)},
        ak.Array(ROWS),
        [ak.Array(ROWS)[:1], ak.Array(ROWS)[1:]],
        {name: column_accumulator(column) for name, column in ROWS.items()},
        {"columns": column_accumulator(ak.Array(ROWS)), "histogram": object()},
        {"sample": {"columns": ROWS}},
    ],
)
def test_forms_of_output(events, output):
    skimmed = to_skimmed(output, events, CONFIG)
    assert [column.dtype.name for column in skimmed.columns.values()] == ["float32", "float32", "float64", "uint64"]
    assert [skimmed.columns[name].tolist() for name in ("m", "x", "weight")] == [[1, 2, 3], [4, 5, 6], [1, 1, 1]]
    assert (skimmed.cutflow["read"], skimmed.cutflow["selected"], skimmed.sum_weights) == (4, 3, 4)


def test_undefined_rows_are_dropped_and_counted(events):
    columns = ak.Array({"m": [1, None, 3, 4], "x": [1, 2, np.inf, 4], "weight": [5, 6, 7, 8], "event_id": [1, 2, 3, 4]})
    output = {"columns": columns, "cutflow": {"mine": np.int64(4)}, "variations": {"up": np.array([9, 9, 9, 10])}}
    skimmed = to_skimmed(output, events, CONFIG)
    assert skimmed.cutflow == {"read": 4, "mine": 4, "valid_features": 2, "selected": 2}
    assert (skimmed.columns["event_id"].tolist(), skimmed.sum_weights) == ([1, 4], 8)
    assert skimmed.variations["up"]["weight"].tolist() == [9, 10]
    assert to_skimmed(output | {"sum_weights": 0.5}, events, CONFIG).sum_weights == 0.5


@pytest.mark.parametrize("output", [[], {"m": [], "x": []}, ak.Array(ROWS)[:0]])
def test_no_rows(events, output):
    assert to_skimmed(output, events, CONFIG).cutflow["selected"] == 0


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (3, "returned int in place of columns"),
        ({"m": ROWS["m"], "xx": ROWS["x"]}, '"x" is missing, and is a feature. Did you mean "xx"'),
        (ROWS | {"x": ak.Array([[1], [], [2]])}, '"x" is jagged'),
        (ROWS | {"x": ak.Array(["a", "b", "c"])}, '"x" holds string'),
        (ROWS | {"weight": 2.0}, '"weight" is float'),
        (ROWS | {"event_id": np.ones(3)}, "must be whole numbers"),
        ({"columns": ROWS, "variations": {"up": np.ones(2)}}, 'variation "up": the lengths differ'),
        ({"columns": ROWS, "cutflow": {"mine": "many"}}, "plain numbers"),
    ],
)
def test_faulty_output(events, output, words):
    with pytest.raises(InputError, match=words):
        to_skimmed(output, events, CONFIG)
