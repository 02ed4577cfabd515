import os
import shutil
import tempfile

import pytest

from conrad_coffea import Execution, InputError, run
from conrad_coffea.execution.pools import open_pool
from conrad_coffea.execution.work import Work
from tests.helpers import alive, fileset, yields


def test_local_processes_give_the_same_yields(small, settings, reference, tmp_path):
    result = run(fileset(small), tmp_path, config=settings, execution=Execution(executor="futures", workers=2))
    assert yields(result) == reference


@pytest.mark.parametrize("chunksize", [1300, 2500])
def test_chunk_size_does_not_matter(small, settings, undisturbed, reference, tmp_path, chunksize):
    execution = Execution(executor="iterative", chunksize=chunksize)
    result = run(fileset(small), tmp_path, config=settings, execution=execution)
    assert len(list(tmp_path.glob("columns/jets_met/*"))) == 2 * -(-5000 // chunksize)
    assert yields(result) == reference
    assert result.cutflow == undisturbed[1].cutflow


def test_names_and_order_do_not_matter(small, settings, inline, reference, tmp_path):
    names, renamed = iter("abcde"), {}
    for dataset in reversed(fileset(small).values()):
        files = [str(shutil.copy(path, tmp_path / f"{next(names)}.root")) for path in reversed(dataset["files"])]
        renamed[f"set {len(renamed)}"] = dataset | {"files": dict.fromkeys(files, "Delphes")}
    assert yields(run(renamed, tmp_path / "out", config=settings, execution=inline)) == reference


def test_a_worker_builds_what_is_shared_once_and_leaves_nothing(tmp_path, monkeypatch):
    def count(seen, item):
        seen.append(item)
        return os.getpid(), len(seen), os.environ["OMP_NUM_THREADS"]

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    with open_pool(Execution(workers=1)) as pool:
        pids, counts, threads = zip(*Work(pool).map(count, [], range(30), "Counting"), strict=True)
        assert not list(tmp_path.glob("*/*"))
    assert counts == tuple(range(1, 31))
    assert set(threads) == {"1"}
    assert not alive(pids[0])
    assert not list(tmp_path.iterdir())


def test_a_worker_that_dies_gives_a_remedy():
    with pytest.raises(InputError, match=r"worker process died.*--workers"), open_pool(Execution(workers=1)) as pool:
        list(Work(pool).map(lambda shared, item: os._exit(1), None, [0], "Dying"))


def test_an_unwritable_temporary_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with open_pool(Execution(workers=1)) as pool:
        shutil.rmtree(pool.folder)
        with pytest.raises(InputError, match=r"conrad-.* cannot be written.*TMPDIR"):
            pool.share(1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"executor": "future"}, 'Did you mean "futures"'),
        ({"executor": "futures", "scheduler": "tcp://127.0.0.1:1"}, "contradicts"),
        ({"chunksize": 0}, "at least 1"),
        ({"workers": 0}, "at least 1"),
    ],
)
def test_impossible_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        Execution(**options)
