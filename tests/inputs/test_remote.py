import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from conrad_coffea import Execution, InputError, run, skim
from conrad_coffea.cli import main
from tests.helpers import fileset, wait_until, yields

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
    assert "secret" not in (tmp_path / "result.json").read_text() + (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("http", [Ranges, WholeFiles], indirect=True)
def test_inspect_over_http(http, capsys):
    assert main(["inspect", f"{http}/three_prong.root"]) == 0
    assert "FatJet" in capsys.readouterr().out
