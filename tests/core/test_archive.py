import io
import json
import math
import pickle
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from conrad_coffea import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array


@dataclass(frozen=True)
class Leaf:
    values: Array
    label: str | None


@dataclass(frozen=True)
class Tree:
    leaves: tuple[Leaf, ...]
    table: dict[str, Array]
    by_number: dict[int, list[float]]
    pair: tuple[int, bool]
    raw: bytes
    kind: Literal["a", "b"]
    config: Config


arrays = npst.arrays(
    st.sampled_from([np.float32, np.float64, np.uint64, np.int8, bool]), npst.array_shapes(min_dims=0, min_side=0)
)
numbers = st.floats() | st.floats().map(np.float64)
trees = st.builds(
    Tree,
    st.lists(st.builds(Leaf, arrays | arrays.map(np.transpose), st.none() | st.text()), max_size=3).map(tuple),
    st.dictionaries(st.text(), arrays, max_size=3),
    st.dictionaries(st.integers(), st.lists(numbers, max_size=3), max_size=3),
    st.tuples(st.integers(), st.booleans()),
    st.binary(),
    st.sampled_from("ab"),
    st.builds(Config, tail_cut=st.floats(1, 1e4)),
)


def assert_same(found, wanted):
    if isinstance(wanted, Tree | Leaf):
        for field in fields(wanted):
            assert_same(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, np.ndarray | float):
        np.testing.assert_array_equal(found, wanted, strict=True)
    elif isinstance(wanted, dict):
        assert_same(list(found.items()), list(wanted.items()))
    elif isinstance(wanted, list | tuple):
        assert type(found) is type(wanted)
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    else:
        assert (type(found), found) == (type(wanted), wanted)


@given(trees)
def test_round_trip_keeps_types_values_and_digest(tree):
    found = archive.loads(Tree, archive.dumps(tree))
    assert_same(found, tree)
    assert archive.digest(found) == archive.digest(tree)


LEAF = Leaf(np.arange(2000.0), "leaf")
SAVED = archive.dumps(LEAF)


@settings(max_examples=300)
@given(st.integers(0, 200) | st.integers(-400, -1) | st.integers(0, len(SAVED) - 1), st.integers(1, 255))
def test_a_changed_byte_is_noticed_or_harmless(position, change):
    data = bytearray(SAVED)
    data[position] ^= change
    try:
        found = archive.loads(Leaf, bytes(data))
    except archive.DAMAGE:
        return
    assert_same(found, LEAF)


@pytest.mark.parametrize("data", [b"", b"text", SAVED[:-30], SAVED.replace(b"(2000,)", b"(1000,)")], ids=range(4))
def test_damage_is_refused(data):
    with pytest.raises(archive.DAMAGE):
        archive.loads(Leaf, data)


def test_nothing_is_pickled():
    with pytest.raises(ValueError, match="allow_pickle"):
        archive.dumps(np.array([{}]))
    with zipfile.ZipFile(io.BytesIO(SAVED)) as members:
        assert {np.load(members.open(name), allow_pickle=False).dtype.kind for name in members.namelist()} == {"f", "u"}


def test_nothing_is_unpickled(tmp_path):
    class Toucher:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    buffer = io.BytesIO()
    np.savez(buffer, np.array([Toucher()]), json=np.frombuffer(b'{"values": 0, "label": null}', np.uint8))
    for data in (buffer.getvalue(), pickle.dumps(Toucher())):
        with pytest.raises(archive.DAMAGE):
            archive.loads(Leaf, data)
    assert not (tmp_path / "touched").exists()


def test_json_is_strict_and_reads_back():
    plain = json.loads(archive.to_json({"z": [math.nan, np.float32("inf"), np.int64(3)], "x": np.array([np.nan, 1])}))
    assert plain == {"z": [None, None, 3], "x": [None, 1.0]}
    assert_same(archive.from_plain(dict[str, list[float]], plain)["x"], [math.nan, 1.0])


def test_digest_tells_values_shapes_and_types_apart():
    zeros = np.zeros(4, np.float32)
    values = [zeros, zeros + 1, zeros.reshape(2, 2), zeros.view(np.int32), None, *np.array([np.nan, np.inf]), 1, "1"]
    assert len({archive.digest(value) for value in values}) == len(values)
