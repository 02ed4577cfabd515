import gc
import os
import threading
import time
from contextlib import contextmanager
from functools import partial

import h5py
import numpy as np
import pytest

from conrad_coffea import InputError
from conrad_coffea.inputs import tasks
from conrad_coffea.inputs.storage import remote, streams
from tests.inputs.test_remote import Ranges, Server, WholeFiles, failing
from tests.tablefiles import assert_same, dataset, frame, read, rows_of, write


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))


@contextmanager
def serving(folder, handler):
    with Server(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("name", ["a.parquet", "a.csv.gz", "compound.h5", "ttree.root"])
@pytest.mark.parametrize("handler", [Ranges, WholeFiles])
def test_a_server_that_fails_now_and_then_loses_no_row(tmp_path, name, handler):
    write(tmp_path, name, frame())
    with serving(tmp_path, failing(handler, lambda number: number % 5 in (1, 2))) as url:
        events, found = read({"d": dataset(f"{url}/{name}?token=secret")}, chunksize=200, skip_bad_files=True)
    assert_same(found["d"], rows_of(frame()))
    assert {one.file for one in (*events.inputs, *events.samples[0].chunks)} == {f"{url}/{name}"}


@pytest.mark.parametrize("handler", [Ranges, WholeFiles])
def test_a_table_that_changes_on_the_server_is_read_again(tmp_path, handler):
    with serving(tmp_path, handler) as url:
        for value, moment in ((1, 0), (2, 60)):
            os.utime(write(tmp_path, "a.csv", frame().assign(n=value)), (moment, moment))
            assert set(read({"d": dataset(f"{url}/a.csv")}, folder=tmp_path / "out")[1]["d"]["n"]) == {value}


def test_a_missing_file_may_be_skipped_but_an_outage_may_not(tmp_path, monkeypatch):
    write(tmp_path, "a.parquet", frame())
    down, cells = [], tasks._cells
    with serving(tmp_path, failing(Ranges, lambda _: bool(down))) as url:
        datasets = {"d": dataset([f"{url}/a.parquet", f"{url}/none.parquet?token=secret"])}
        (skipped,) = read(datasets, skip_bad_files=True)[0].skipped
        assert "none.parquet cannot be read" in skipped.reason and "secret" not in repr(skipped)
        monkeypatch.setattr(tasks, "_cells", lambda *arguments: down.append(1) or cells(*arguments))
        with pytest.raises(InputError, match=r"d: a.parquet could not be read to the end.*when the server is back"):
            read(datasets, skip_bad_files=True)


def test_garbage_of_h5py_does_not_block_a_remote_read(tmp_path, monkeypatch):
    path, fetch, blocked = write(tmp_path, "compound.h5", frame()), remote.RemoteFile._fetch, []

    def littering(self, *ends):
        cycle = [h5py.File(path, "r", locking=False)]
        cycle.append(cycle)
        del cycle
        # Another thread allocates enough to start a collection, as fsspec's does in the course of a request.
        other = threading.Thread(target=lambda: [[] for _ in range(100_000)], daemon=True)
        other.start()
        other.join(10)
        blocked.append(other.is_alive())
        return fetch(self, *ends)

    monkeypatch.setattr(remote.RemoteFile, "_fetch", littering)
    monkeypatch.setattr(streams, "REMOTE_BLOCK", 4096)
    with serving(tmp_path, Ranges) as url:
        assert_same(read({"d": dataset(f"{url}/compound.h5")})[1]["d"], rows_of(frame()))
    assert blocked and not any(blocked)
    assert gc.isenabled()


@pytest.mark.parametrize("name", ["a.parquet", "ttree.root"])
def test_only_silence_times_out(tmp_path, monkeypatch, name):
    class Slow(Ranges):
        def end_headers(self):
            super().end_headers()
            write, self.wfile.write = self.wfile.write, lambda data: trickle(write, data)

    def trickle(write, data):
        steps = 8 if len(data) > 2000 and not slow else 1
        slow.extend([1] * (steps > 1))
        for part in np.array_split(np.frombuffer(data, np.uint8), steps):
            write(part.tobytes())
            time.sleep(0.2 * (steps > 1))

    slow = []
    monkeypatch.setattr(remote, "TIMEOUT", 1)
    monkeypatch.setattr(remote, "PAUSES", ())
    write(tmp_path, name, frame())
    with serving(tmp_path, Slow) as url:
        assert_same(rows_of(f"{url}/{name}"), rows_of(frame()))
    assert slow


def test_a_glob_is_tried_again_and_keeps_its_secrets(tmp_path):
    class Guarded(Ranges):
        def do_GET(self):
            allowed = self.path.endswith("?authz=secret") and self.headers["Authorization"]
            super().do_GET() if allowed else self.send_error(403)

    (tmp_path / "a b").mkdir()
    write(tmp_path / "a b", "a.csv", frame())
    with serving(tmp_path, failing(Guarded, lambda number: number in (0, 2))) as url:
        secret = url.replace("//", "//me:secret@")
        events, _ = read({"d": dataset(f"{secret}/a */*.csv?authz=secret")})
        assert [(one.file, one.entries) for one in events.inputs] == [(f"{url}/a%20b/a.csv", 300)]
        twice = [f"{secret}/**/*.csv?authz=secret"] * 2
        for files in (f"{secret}/*.none?authz=secret", f"{secret}/*.csv?authz=other_secret", twice):
            with pytest.raises(InputError, match=r"matches no file|cannot be listed .*403|listed twice") as error:
                read({"d": dataset(files)})
            assert "secret" not in str(error.value)
