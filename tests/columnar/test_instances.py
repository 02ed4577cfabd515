"""A processor given as an object: on every executor, and when a command is resumed."""

import importlib.util
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from conrad_coffea import Execution, InputError, skim
from tests.execution.sites import local_client
from tests.searches import dataset, read_columns

SOURCE = """
from pathlib import Path
from coffea.processor import ProcessorABC
from conrad_coffea import jet_met_columns

HEAVIEST = 400
YEARS = {"2016", "2017", "2018"}

def is_light(columns):
    return columns.mass < HEAVIEST

class Mine(ProcessorABC):
    def __init__(self, lightest, extra=None):
        super().__init__()
        self.lightest, self.extra, self.years, self.chunks = lightest, extra, set(YEARS), 0

    def process(self, events):
        self.chunks += 1
        assert self.chunks == 1
        lightest = float(Path(self.lightest).read_text()) if isinstance(self.lightest, Path) else self.lightest
        columns = jet_met_columns(events)
        return columns[(columns.mass > lightest) & is_light(columns)]

    def postprocess(self, accumulator):
        return accumulator
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """One that no worker can import."""
    (tmp_path / "my_analysis.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("my_analysis", tmp_path / "my_analysis.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "my_analysis", module)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def masses(small, tmp_path):
    def select(processor, **execution):
        execution = Execution(chunksize=2500, **(execution or {"executor": "iterative"}))
        datasets, config = {"a": dataset("data", small / "jets_met_1.root")}, {"plots": {"draw": False}}
        skim(datasets, tmp_path / "out", config=config, processor=processor, execution=execution)
        return read_columns(tmp_path / "out", "a")["mass"]

    return select


def test_every_executor_runs_it_with_its_arguments(module, masses):
    every = masses(None)
    with local_client(n_workers=1, threads_per_worker=1) as client:
        executions = {50: {}, 60: {"executor": "futures", "workers": 1}, 70: {"client": client}}
        for lightest, execution in executions.items():
            selected = masses(module.Mine(lightest), **execution)
            np.testing.assert_array_equal(selected, every[(every > lightest) & (every < 400)])


def test_resuming_notices_arguments_globals_and_named_files(module, masses, redone, tmp_path):
    masses(module.Mine(50))
    assert redone() == {"Reading events": 2}
    masses(module.Mine(50))
    assert redone() == {}
    assert masses(module.Mine(80)).min() > 80
    module.HEAVIEST = 200
    assert masses(module.Mine(80)).max() < 200
    module.is_light = lambda columns: columns.mass < 150
    assert masses(module.Mine(80)).max() < 150
    for text in ("90", "100"):
        (tmp_path / "cut.txt").write_text(text)
        assert masses(module.Mine(tmp_path / "cut.txt")).min() == pytest.approx(float(text), abs=1)


def test_a_script_has_the_same_digest_each_time_it_runs():
    script = SOURCE + "from conrad_coffea.columnar.instances import *; print(user_processor(Mine(50)).digest)"
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second != b""


def test_faults_are_named(module, masses):
    with pytest.raises(InputError, match=r"Give an instance: Mine\(\.\.\.\)"):
        masses(module.Mine)
    with pytest.raises(InputError, match="The processor is a function"):
        masses(module.is_light)
    with pytest.raises(InputError, match=r"Mine cannot be sent to the workers.*lock"):
        masses(module.Mine(50, threading.Lock()))
    with pytest.raises(InputError, match=r"my_analysis\.py, line 22"):
        masses(module.Mine("heavy"))
