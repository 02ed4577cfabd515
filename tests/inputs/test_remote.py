import itertools
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem

from conrad_coffea import Execution, InputError, run, skim
from conrad_coffea.cli import main
from conrad_coffea.inputs.storage import remote
from tests.helpers import fileset, wait_until, yields
from tests.rootfiles import dataset, read, rows

CHUNKED = Execution(executor="iterative", chunksize=2500)


class WholeFiles(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class Ranges(WholeFiles):
    def do_GET(self):
        wanted, path = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""), self.translate_path(self.path)
        if not wanted or not Path(path).exists():
            super().do_GET()
            return
        whole, start = Path(path).read_bytes(), int(wanted[1])
        part = whole[start : int(wanted[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part)


def failing(handler, fails, how=503):
    """A handler that fails the requests whose number, from 0, `fails`: with a status, or by hanging up."""
    numbers = itertools.count()

    class Failing(handler):
        def parse_request(self):
            if not super().parse_request():
                return False
            if not fails(next(numbers)):
                return True
            if how:
                self.send_error(how)
            self.close_connection = True
            return False

    return Failing


class Server(ThreadingHTTPServer):
    request_queue_size = 128


@pytest.fixture
def http(small, request):
    with Server(("127.0.0.1", 0), partial(getattr(request, "param", Ranges), directory=small)) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def xrootd(small):
    pytest.importorskip("fsspec_xrootd", reason="needs the xrootd extra")
    if not shutil.which("xrootd"):
        pytest.skip("needs the xrootd server (Debian: xrootd-server)")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def listening():
        assert server.poll() is None, (folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    # The server gives up root's rights, and could then not enter pytest's folders.
    with tempfile.TemporaryDirectory() as name:
        folder, user = Path(name), []
        shutil.copytree(small, folder / "files")
        paths = f"all.export {folder}/files r/o\nall.adminpath {folder}\nall.pidpath {folder}\n"
        (folder / "config").write_text(paths + "xrd.allow host 127.0.0.1\n")
        if os.getuid() == 0:
            user = ["-R", "nobody"]
            for path in (folder, *folder.rglob("*")):
                shutil.chown(path, "nobody")
        with (folder / "log").open("w") as log:
            command = ["xrootd", "-p", str(port), "-I", "v4", "-c", "config", *user]
            server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        try:
            wait_until(listening)
            yield f"root://127.0.0.1:{port}/{folder}/files"
        finally:
            server.kill()
            server.wait()


def test_xrootd(xrootd, settings, reference, tmp_path, redone):
    assert yields(run(fileset(xrootd), tmp_path, config=settings, execution=CHUNKED)) == reference
    redone()
    run(fileset(xrootd), tmp_path, config=settings, execution=CHUNKED)
    assert redone() == {}


@pytest.mark.parametrize("http", [Ranges, WholeFiles], indirect=True)
def test_http(http, settings, reference, tmp_path, caplog, redone, request):
    assert yields(run(fileset(http), tmp_path, config=settings, execution=CHUNKED)) == reference
    assert ("ignores range requests" in caplog.text) == (request.node.callspec.params["http"] is WholeFiles)
    redone()
    skim({"three_prong": fileset(http)["three_prong"]}, tmp_path / "skim", config=settings, execution=CHUNKED)
    assert redone() == {"Reading events": 1}
    skim({"three_prong": fileset(http)["three_prong"]}, tmp_path / "skim", config=settings, execution=CHUNKED)
    assert redone() == {}


@pytest.mark.parametrize("server", ["http", "xrootd"])
def test_a_file_that_the_server_lacks(server, settings, tmp_path, request):
    with pytest.raises(InputError, match=r"jets_met_1\.root cannot be read from"):
        skim(fileset(request.getfixturevalue(server) + "/elsewhere"), tmp_path, config=settings, execution=CHUNKED)


@pytest.mark.parametrize("http", [WholeFiles], indirect=True)
def test_a_token_in_a_url_stays_out_of_the_result(http, settings, tmp_path):
    signal = {"three_prong": {"files": [f"{http}/three_prong.root?token=secret"]}}
    assert skim(signal, tmp_path, config=settings, execution=CHUNKED).inputs[0].file == f"{http}/three_prong.root"
    assert read(signal, tmp_path).samples[0].chunks[0].file == f"{http}/three_prong.root"
    assert "secret" not in (tmp_path / "result.json").read_text() + (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("http", [Ranges, WholeFiles], indirect=True)
def test_inspect_over_http(http, capsys):
    assert main(["inspect", f"{http}/three_prong.root"]) == 0
    assert "FatJet" in capsys.readouterr().out


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between tries, which are noted in place of being made."""
    made = []
    monkeypatch.setattr(remote, "time", type("Clock", (), {"sleep": made.append}))
    return made


def read_skipping(folder, *paths):
    return read({"sample": dataset(*paths)}, folder, chunksize=2500, skip_bad_files=True)


@pytest.mark.parametrize(
    "http",
    [
        failing(Ranges, lambda number: number == 0),
        failing(Ranges, lambda number: number % 5 in (1, 2)),
        failing(Ranges, lambda number: number % 3 == 0, how=None),
        failing(WholeFiles, lambda number: number % 2 == 0, how=429),
    ],
    indirect=True,
)
def test_passing_faults_lose_no_event(http, small, tmp_path, pauses):
    events = read_skipping(tmp_path, f"{http}/three_prong.root")
    assert pauses and not events.skipped
    np.testing.assert_equal(
        rows(events.samples[0]), rows(read_skipping(tmp_path, small / "three_prong.root").samples[0])
    )


@pytest.mark.parametrize("http", [failing(Ranges, lambda number: True)], indirect=True)
def test_a_server_that_is_down_is_not_damage(http, small, tmp_path, pauses):
    (skipped,) = read_skipping(tmp_path, f"{http}/jets_met_1.root?token=secret", small / "three_prong.root").skipped
    assert pauses[:3] == [1, 3, 9]
    assert "failed 4 times" in skipped.reason and "503" in skipped.reason
    assert "damaged" not in skipped.reason and "secret" not in skipped.reason


def test_a_missing_file_is_not_asked_for_again(http, small, tmp_path, pauses):
    assert len(read_skipping(tmp_path, f"{http}/none.root", small / "three_prong.root").skipped) == 1
    assert not pauses


@pytest.fixture
def flaky_xrootd(monkeypatch):
    """Local files under root://, which fail with XRootD's words while `fails(request number)`."""
    pytest.importorskip("fsspec_xrootd", reason="needs the xrootd extra")

    class Flaky(LocalFileSystem):
        protocol, cachable, requests = "root", False, 0

        @classmethod
        def _strip_protocol(cls, path):
            return path.removeprefix("root://localhost/")

        def cat_file(self, path, start=None, end=None, **options):
            Flaky.requests += 1
            if Flaky.fails(Flaky.requests):
                raise OSError("File did not read properly: [ERROR] Operation expired")
            return super().cat_file(path, start, end)

    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "root", Flaky)
    assert fsspec.get_filesystem_class("root") is Flaky
    return Flaky


def test_xrootd_faults(flaky_xrootd, small, tmp_path, pauses):
    url = f"root://localhost/{small}/three_prong.root"
    flaky_xrootd.fails = lambda number: False
    whole = read_skipping(tmp_path, url)
    needed, flaky_xrootd.requests = flaky_xrootd.requests, 0
    shutil.rmtree(tmp_path / "cache")
    flaky_xrootd.fails = lambda number: number >= needed
    with pytest.raises(InputError, match=r"could not be read to the end: .*Operation expired.* Run the command again"):
        read_skipping(tmp_path, url)
    flaky_xrootd.fails = lambda number: number % 3 > 0
    assert read_skipping(tmp_path, url).cutflow == whole.cutflow
