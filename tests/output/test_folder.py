import errno
import itertools
import json
import os
import resource
import shutil
from pathlib import Path

import pytest

from conrad_coffea import InputError, run, skim
from conrad_coffea.output.folder import open_output
from tests.helpers import contents, fileset

OLD = {"result.json": b"old", "plots/kept.png": b"old", "columns/gone/part": b"old"}
NEW = {"result.json": b"new", "plots/kept.png": b"new", "models/added": b"new"}


def publish(folder, files, summary="result.json"):
    with open_output(folder, summary) as output:
        for name, content in files.items():
            output.write(name, content)


@pytest.fixture
def folder(tmp_path):
    publish(tmp_path / "out", OLD)
    return tmp_path / "out"


def test_stale_files_go_and_all_others_stay(folder):
    publish(folder, {"study.json": b"study", "plots/study.png": b"study"}, "study.json")
    (folder / "plots/mine.png").write_bytes(b"mine")
    publish(folder, NEW)
    assert contents(folder) == NEW | {"plots/mine.png": b"mine", "study.json": b"study", "plots/study.png": b"study"}
    assert not (folder / "columns").exists()


def test_a_folder_in_place_of_a_stale_file_stays(folder):
    (folder / "columns/gone/part").unlink()
    (folder / "columns/gone/part").mkdir()
    (folder / "columns/gone/part/mine").write_bytes(b"mine")
    publish(folder, NEW)
    assert contents(folder) == NEW | {"columns/gone/part/mine": b"mine"}


@pytest.mark.parametrize("name", ["models/added", "models", "models/added/inside"])
def test_a_foreign_file_is_never_overwritten(folder, name):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(b"mine")
    with pytest.raises(InputError, match=r"models.* is in the way"):
        publish(folder, NEW)
    assert contents(folder) == OLD | {name: b"mine"}


@pytest.mark.parametrize("name", ["result.json", "report.html"])
def test_a_foreign_file_stops_a_run_before_any_work(small, settings, inline, tmp_path, name):
    (tmp_path / name).write_bytes(b"mine")
    with pytest.raises(InputError, match=f"{name} is in the way"):
        run(fileset(small), tmp_path, config=settings, execution=inline)
    assert contents(tmp_path) == {name: b"mine"}
    assert not list(tmp_path.glob(".conrad/cache/*"))


@pytest.mark.parametrize("manifest", ["", "[]", '{"files": 3}'])
def test_with_a_damaged_list_of_files_none_counts_as_ours(folder, manifest):
    (folder / ".conrad/files.json").write_text(manifest)
    with pytest.raises(InputError, match="in the way"):
        publish(folder, NEW)
    assert contents(folder) == OLD


def test_nothing_outside_the_folder_is_deleted(folder, tmp_path):
    (tmp_path / "mine").touch()
    names = [*OLD, "../mine", str(tmp_path / "mine")]
    (folder / ".conrad/files.json").write_text(json.dumps({"format": 1, "files": {"result.json": names}}))
    publish(folder, NEW)
    assert (tmp_path / "mine").exists()


def test_a_second_command_is_refused_and_harms_nothing(folder, small, settings, inline):
    with open_output(folder, "result.json") as output:
        output.write("result.json", "first")
        with pytest.raises(InputError, match="in use by another conrad command"):
            skim(fileset(small), folder, config=settings, execution=inline)
    assert contents(folder) == {"result.json": b"first"}


def failing_at(monkeypatch, name, count, error):
    calls, method = itertools.count(), getattr(Path, name)

    def call(*arguments):
        if next(calls) == count:
            raise error
        return method(*arguments)

    monkeypatch.setattr(Path, name, call)


@pytest.mark.parametrize("count", range(5))
def test_a_result_is_never_seen_with_the_files_of_another(folder, monkeypatch, count):
    failing_at(monkeypatch, "replace", count, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        publish(folder, NEW)
    assert contents(folder) in (OLD, NEW) or "result.json" not in contents(folder)
    with pytest.raises(ZeroDivisionError), open_output(folder, "result.json"):
        raise ZeroDivisionError
    assert contents(folder) == (NEW if count else OLD)


@pytest.mark.parametrize("count", range(5))
def test_a_full_disk_at_any_write(folder, monkeypatch, count):
    failing_at(monkeypatch, "write_bytes", count, OSError(errno.ENOSPC, "full"))
    with pytest.raises(InputError, match="cannot be written: No space left on device"):
        publish(folder, NEW)
    assert contents(folder) == OLD
    assert not (folder / ".conrad/staging").exists()


@pytest.mark.parametrize("name", ["", "plots", "columns/gone"])
def test_an_unwritable_folder(folder, monkeypatch, name):
    # Permissions do not bind root.
    monkeypatch.setattr(os, "access", lambda path, mode: path != folder / name)
    with pytest.raises(InputError, match=f"{name} cannot be written: Permission denied"):
        publish(folder, NEW)
    assert contents(folder) == OLD


def test_a_file_in_place_of_the_folder(folder):
    with pytest.raises(InputError, match=r"result\.json cannot be written"):
        publish(folder / "result.json", NEW)


@pytest.mark.parametrize("change", [{"working_points": [0.05]}, {"tail_cut": 950}], ids=["columns", "cache"])
def test_a_search_that_runs_out_of_room(undisturbed, small, settings, inline, tmp_path, change):
    folder = shutil.copytree(undisturbed[0], tmp_path / "out")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    largest_column_file = max(path.stat().st_size for path in folder.rglob("*.parquet"))
    room = largest_column_file - 1 if "working_points" in change else 10_000
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(InputError, match=r"cannot be written.*Earlier results are kept"):
            run(fileset(small), folder, config=settings | change, execution=inline)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(folder) == contents(undisturbed[0])
    assert not list(folder.rglob("*.partial"))
