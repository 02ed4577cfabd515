"""A real XRootD server on this machine, which a test can stop and start."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.helpers import wait_until


class XRootDServer:
    def __init__(self, folder):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            self.port = free.getsockname()[1]
        self.folder, self.files, self.process = folder, folder / "files", None
        self.url = f"root://127.0.0.1:{self.port}/{self.files}"
        self.files.mkdir()
        paths = f"all.export {self.files} r/o\nall.adminpath {folder}\nall.pidpath {folder}\n"
        (folder / "config").write_text(paths + "xrd.allow host 127.0.0.1\n")

    def start(self):
        user = []
        if os.getuid() == 0:
            user = ["-R", "nobody"]
            shutil.chown(self.folder, "nobody")
        with (self.folder / "log").open("w") as log:
            command = ["xrootd", "-p", str(self.port), "-I", "v4", "-c", "config", *user]
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        wait_until(self._listening)

    def _listening(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def xrootd_server():
    pytest.importorskip("fsspec_xrootd", reason="needs the xrootd extra")
    if not shutil.which("xrootd"):
        pytest.skip("needs the xrootd server (Debian: xrootd-server)")
    # The server gives up root's rights, and could then not enter pytest's folders.
    with tempfile.TemporaryDirectory() as name:
        server = XRootDServer(Path(name))
        try:
            server.start()
            yield server
        finally:
            server.stop()
