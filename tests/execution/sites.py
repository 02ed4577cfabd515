"""Real Dask clusters on this machine."""

import errno
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from distributed import Client, LocalCluster

import conrad_coffea
from tests.helpers import PATIENCE, wait_until

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Site:
    """`dask scheduler` and `dask worker` processes, each in a folder of its own. None can import torch."""

    def __init__(self, folders):
        self.folders, self.processes = folders, []

    def start(self, *arguments):
        folder = self.folders.mktemp(arguments[0])
        # `python -m` looks for modules in its folder first.
        for name in ("torch", "nflows"):
            (folder / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
        environment = os.environ | {"PYTHONPATH": str(Path(conrad_coffea.__file__).parents[1]), "TMPDIR": str(folder)}
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        with (folder / "log").open("w") as log:
            self.processes.append(subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log))
        return folder

    def workers(self):
        return [process for process in self.processes[1:] if process.poll() is None]

    def with_two_workers(self):
        for _ in range(2 - len(self.workers())):
            self.start("worker", self.client.scheduler.address, "--nthreads", "1", "--no-nanny")
        wait_until(lambda: len(self.client.nthreads()) == 2)
        return self

    def hide(self, folder):
        """For the present workers, nothing in this folder exists or can be made, as if it were on another machine."""

        def install(hidden):
            stat = os.stat

            def refuse(path):
                if str(path).startswith(hidden):
                    raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)

            def audit(event, arguments):
                if event in ("open", "os.mkdir", "os.rename", "os.listdir", "os.scandir"):
                    refuse(arguments[0])

            sys.addaudithook(audit)
            os.stat = lambda path, **options: refuse(path) or stat(path, **options)

        self.client.run(install, str(folder))


@contextmanager
def open_site(folders):
    site = Site(folders)
    try:
        address = site.start("scheduler", "--port", "0", "--scheduler-file", "address.json") / "address.json"
        wait_until(address.exists)
        with Client(scheduler_file=str(address), timeout=PATIENCE, set_as_default=False) as site.client:
            yield site
    finally:
        for process in site.processes:
            process.kill()
            process.wait()


@contextmanager
def local_client(**options):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", protocol="tcp", memory_limit=0, scheduler_kwargs=scheduler, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client
