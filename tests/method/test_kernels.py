import errno
import importlib.util
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.caching import IndexDataCacheFile

from conrad_coffea.method.kernels import add_rows
from conrad_coffea.significance.background.cosines import along_axes, cosines, in_planes

SOURCE = "from conrad_coffea.method.kernels import compiled\n\n@compiled\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a compiled function as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernel", module)
        spec.loader.exec_module(module)
        return module.twice

    return load


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_written_again(load, tmp_path, pattern):
    assert load()(2) == 4
    (entry,) = tmp_path.rglob(pattern)
    entry.write_bytes(b"")
    assert load()(3) == 6
    assert ((again := load())(4), again.stats.cache_hits.total()) == (8, 1)


def test_a_full_cache_folder_stops_nothing(load, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert load()(2) == 4


@given(st.integers(0, 50), st.integers(0, 3))
def test_add_rows_is_numpys_sum(count, first):
    rng = np.random.default_rng(count)
    table, weights = rng.random((7, 9), np.float32), rng.random(count, np.float32)
    places, rows = rng.integers(4, size=count), rng.integers(7, size=count)
    found, expected = np.ones((2, 4, 13), np.float32)
    add_rows(found, first, places, weights, table, rows)
    np.add.at(expected[:, first : first + 9], places, weights[:, None] * table[rows])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@given(st.integers(1, 30))
def test_the_cosines_are_those_of_the_formula(axes):
    values = np.random.default_rng(axes).normal(0, 2, (20, axes))
    terms = np.concatenate([along_axes(axes, 10), in_planes(axes)])
    angles = (values.clip(-3.5, 3.5) + 3.5) * np.pi / 7
    np.testing.assert_allclose(cosines(values, terms), np.cos(angles[:, None] * terms).prod(axis=2), atol=5e-5)
