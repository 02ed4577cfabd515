"""Listings, retries and restarts, against a real server."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from conrad_coffea import InputError, skim
from conrad_coffea.inputs import tasks
from conrad_coffea.inputs.fileset.locations import expand
from conrad_coffea.inputs.storage import remote
from tests import rootfiles
from tests.servers import xrootd_server
from tests.tablefiles import CONFIG, assert_same, dataset, frame, read, rows_of, write

PATIENCE = 30
"""Seconds. The client's own settings would take minutes."""


@pytest.fixture
def server():
    with xrootd_server() as running:
        yield running


@pytest.fixture
def pauses(monkeypatch):
    """What happens in place of each pause between tries."""
    actions = []
    monkeypatch.setattr(remote, "time", type("Clock", (), {"sleep": lambda _: actions and actions.pop(0)()}))
    return actions


def fill(server, *folders):
    for seed, folder in enumerate(folders):
        (server.files / folder).mkdir(parents=True)
        write(server.files / folder, "a.csv", frame(seed=seed))


@pytest.mark.parametrize(
    ("pattern", "folders"),
    [
        ("*/a.csv", ["x", "y"]),
        ("**/*.csv", ["x", "x/deep", "y"]),
        ("**", ["x", "x/deep", "y"]),
        ("[x]/d*/*", ["x/deep"]),
    ],
)
def test_globs(server, tmp_path, pattern, folders):
    fill(server, "x/deep", "y", ".hidden")
    write(server.files / "x", "a.csv", frame())
    assert expand(f"{server.url}/{pattern}", tmp_path) == [f"{server.url}/{folder}/a.csv" for folder in folders]


@pytest.mark.parametrize("pattern", ["*/*.csv", "**/*.csv", "*/a.csv"])
def test_a_folder_that_the_server_refuses_is_not_left_out_in_silence(server, pattern):
    fill(server, "open", "closed")
    (server.files / "closed").chmod(0)
    datasets = {"d": dataset(f"{server.url}/{pattern}")}
    with pytest.raises(InputError, match=r"refuses to list .*/closed,|cannot be read from .*/closed/a.csv"):
        read(datasets)
    events, _ = read(datasets, skip_bad_files=True)
    assert (events.cutflow["d"]["read"], ["/closed/" in one.file for one in events.skipped]) == (300, [True])
    with pytest.raises(InputError, match=r"cannot be listed .*refuses"):
        read({"d": dataset(f"{server.url}/closed/*.csv")}, skip_bad_files=True)
    (server.files / "closed").chmod(0o755)


@pytest.mark.parametrize("name", ["a.csv", "ttree.root"])
def test_a_second_call_reads_what_is_there_now(server, tmp_path, name):
    datasets = {"d": dataset(f"{server.url}/*")}
    write(server.files, name, frame(100))
    assert read(datasets, folder=tmp_path / "out")[0].cutflow["d"]["read"] == 100
    (server.files / name).unlink()
    write(server.files, name, frame(250, seed=2))
    shutil.copy(write(tmp_path, name, frame(50, seed=3)), server.files / f"new_{name}")
    found = read(datasets, folder=tmp_path / "out")[1]["d"]
    assert sorted(found["m"]) == sorted(rows_of([frame(250, seed=2), frame(50, seed=3)])["m"])


def test_a_token_reaches_the_server_and_nothing_else(server, tmp_path, inline):
    fill(server, "x")
    result = skim({"d": [f"{server.url}/*/*.csv?authz=se/cret"]}, tmp_path, config=CONFIG, execution=inline)
    assert [(one.file, one.entries) for one in result.inputs] == [(f"{server.url}/x/a.csv", 300)]
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"se/cret" in path.read_bytes()]
    for pattern in ("*.none", "none/*.csv", "none.csv"):
        with pytest.raises(InputError, match=r"matches no file|cannot be (listed|read)") as error:
            read({"d": dataset(f"{server.url}/{pattern}?authz=se/cret")})
        assert "cret" not in str(error.value)


@pytest.mark.parametrize("name", ["a.parquet", "ttree.root"])
def test_a_restart_in_mid_file_loses_no_row(server, monkeypatch, pauses, name):
    write(server.files, name, frame())
    fetch, requests = remote.RemoteFile._fetch, []

    def counted(self, *ends):
        requests.append(ends)
        if len(requests) == 3:
            server.stop()
        return fetch(self, *ends)

    monkeypatch.setattr(remote.RemoteFile, "_fetch", counted)
    pauses += [lambda: None, server.start]
    began = time.monotonic()
    assert_same(rows_of(f"{server.url}/{name}", chunksize=100), rows_of(frame()))
    assert not pauses and time.monotonic() - began < PATIENCE


def test_an_outage_is_named_and_what_was_read_is_kept(server, small, tmp_path, monkeypatch, pauses, redone):
    shutil.copy(small / "jets_met_1.root", server.files)
    datasets, run = {"d": rootfiles.dataset(f"{server.url}/*.root")}, tasks.run_chunk
    began, chunks = time.monotonic(), []

    def stopping(*arguments):
        chunks.append(1)
        if len(chunks) == 2:
            server.stop()
        return run(*arguments)

    monkeypatch.setattr(tasks, "run_chunk", stopping)
    with pytest.raises(InputError, match=r"could not be read to the end: the server failed 4 times.*server is back"):
        rootfiles.read(datasets, tmp_path, chunksize=2500, skip_bad_files=True)
    with pytest.raises(InputError, match=r"cannot be listed \(.*the server failed 4 times, last with .*(onnect|ocket)"):
        rootfiles.read(datasets, tmp_path)
    server.start()
    found = rootfiles.read(datasets, tmp_path, chunksize=2500)
    assert redone() == {"Reading events": len(found.samples[0].chunks) - 1}
    assert found.cutflow == rootfiles.read({"d": rootfiles.dataset(small / "jets_met_1.root")}, tmp_path).cutflow
    assert time.monotonic() - began < PATIENCE


def test_the_user_s_settings_of_the_client_are_kept_and_an_open_file_lets_it_exit(server):
    url = f"{server.url}/{write(server.files, 'a.csv', frame()).name}"
    code = (
        "from XRootD import client; from conrad_coffea.inputs.storage import remote;"
        "client.EnvPutInt('ConnectionRetry', 7); "
        f"file = remote.RemoteFile({url!r}); file.read(10); file.cycle = file;"
        "print(*map(client.EnvGetInt, remote.XROOTD_SETTINGS))"
    )
    environment = os.environ | {"XRD_CONNECTIONWINDOW": "120"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=PATIENCE).split() == [
        b"120",
        b"7",
        b"0",
    ]


def test_roots_is_refused_with_what_to_write():
    with pytest.raises(InputError, match="write root://"):
        read({"d": dataset("roots://127.0.0.1:1//a.csv")})
