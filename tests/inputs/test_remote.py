import itertools
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from conrad_coffea import Execution, InputError, run, skim
from conrad_coffea.cli import main
from conrad_coffea.inputs.storage import remote
from tests.helpers import fileset, yields
from tests.rootfiles import dataset, read, rows
from tests.servers import xrootd_server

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
    with xrootd_server() as server:
        shutil.copytree(small, server.files, dirs_exist_ok=True)
        server.files.chmod(0o755)
        yield server.url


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
