"""What the tests of execution share."""

import re
import time
from contextlib import suppress
from pathlib import Path

import psutil

PATIENCE = 300
"""Seconds. Only a failing test waits this long."""

BUILT_IN = """
from coffea.processor import ProcessorABC
from conrad_coffea import Config, SkimProcessor, TreeSchema

class Mine(ProcessorABC):
    schema = TreeSchema

    def process(self, events):
        return SkimProcessor(Config()).process(events)
"""


def fileset(place):
    """The example's datasets, in a folder or under a URL."""

    def dataset(*names, **metadata):
        return {"files": {f"{place}/{name}.root": "Delphes" for name in names}, "metadata": metadata}

    return {
        "jets_met": dataset("jets_met_1", "jets_met_2", role="data"),
        "gamma_jets": dataset("gamma_jets_1", "gamma_jets_2", role="control", delete="photon"),
        "three_prong": dataset("three_prong", role="signal"),
    }


def yields(result):
    regions = [(point.A, point.B, point.C, point.D) for point in result.working_points]
    # Sums over chunks differ in their last bits.
    return {"regions": regions, "z_global": result.z_global and round(result.z_global, 8)}


def contents(folder):
    """Every published file."""
    files = (path for path in folder.rglob("*") if path.is_file() and ".conrad" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def examples(page, language):
    """The code blocks of a page of the manual."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False
