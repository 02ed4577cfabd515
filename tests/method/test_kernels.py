import errno
import importlib.util
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.caching import IndexDataCacheFile

from conrad_coffea.method.kernels import count_below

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


@given(st.lists(st.integers(-5, 5), max_size=12), st.lists(st.integers(-6, 6), max_size=30))
def test_count_below_is_numpys_search(edges, values):
    np.testing.assert_array_equal(
        count_below(np.sort(edges), np.array(values)), np.searchsorted(np.sort(edges), values)
    )
