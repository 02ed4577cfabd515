import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from conrad_coffea.core.arrays import concatenate, take
from conrad_coffea.inputs.samples import tables
from conrad_coffea.output.columns import stored_sample
from conrad_coffea.output.reprocessing import NUMBERS, share_events
from tests.searches import ROOT

COLUMNS = ("m", "a", "b", "c")


def draw(rng, count, columns=COLUMNS, width=1.0):
    return {name: width * rng.standard_normal(count) for name in columns}


def smeared(rng, table, size):
    return {name: values + size * rng.standard_normal(len(values)) for name, values in table.items()}


def numbered(table, names):
    return table | {name: np.arange(len(table["m"])) for name in names}


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(*[st.sampled_from([0, 10, 30, 200, 1500])] * 2),
    features=st.sampled_from([1, 3, 20]),
    width=st.sampled_from([1, 0.5, 2]),
    step=st.sampled_from([1e-9, 0.3, 2]),
)
def test_independent_samples_share_nothing(seed, sizes, features, width, step):
    """Whatever their sizes and shapes, with whole numbers, and with the same event numbers."""
    rng, columns = np.random.default_rng(seed), ("m", *map(str, range(features)))
    tables = draw(rng, sizes[0], columns), draw(rng, sizes[1], columns, width)
    old, new = (numbered({name: np.round(table[name] / step) for name in columns}, NUMBERS) for table in tables)
    assert not share_events(old, new, columns)


@pytest.mark.parametrize(
    ("size", "kept", "others"), [(1e-7, 5000, 0), (0.15, 5000, 0), (0.01, 100, 0), (0.01, 500, 4500)]
)
def test_changed_copies_are_recognised_by_their_values(size, kept, others):
    rng = np.random.default_rng(0)
    old = draw(rng, 5000)
    assert share_events(old, concatenate([smeared(rng, take(old, slice(kept)), size), draw(rng, others)]), COLUMNS)


@pytest.mark.parametrize("names", [NUMBERS, ("event_id",)])
def test_much_changed_copies_are_recognised_by_their_numbers(names):
    rng = np.random.default_rng(0)
    new = smeared(rng, old := draw(rng, 1000), 1.5)
    assert not share_events(old, new, COLUMNS)
    assert share_events(numbered(old, names), numbered(new, names), COLUMNS)


@pytest.mark.parametrize("release", ["format1", "format2"])
def test_stored_data_are_read_and_damaged_files_left_out(release, tmp_path):
    source, folder = ROOT / "tests/data" / release / "columns.parquet", tmp_path / "columns/data"
    folder.mkdir(parents=True)
    (folder / "part-00000.parquet").write_text("met\n1\n")
    shutil.copy(source, folder / "part-00001.parquet")
    (stored,) = tables([stored_sample(tmp_path, "data", ["met", "absent"])])
    assert list(stored) == ["met"]
    np.testing.assert_array_equal(stored["met"], pq.read_table(source)["met"])
