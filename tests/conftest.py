import os
from pathlib import Path

import pytest
from hypothesis import settings

from conrad_coffea.core.garbage import collect_rarely

collect_rarely()

# Tests run side by side, so each keeps to one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

pytest_plugins = ["tests.small_search"]

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "delphes").is_dir():
        pytest.skip("needs the benchmark and public files in ../shared")
    return folder


@pytest.fixture(scope="session")
def example():
    return ROOT / "conrad_coffea" / "example"


@pytest.fixture(scope="session")
def quick():
    """A config that trains in about a second."""
    return {
        "flow": {"members": 1, "epochs": 2, "hidden": 32},
        "classifier": {"members": 1, "rounds": 15, "folds": 3},
        "plots": {"draw": False},
    }


@pytest.fixture(scope="session")
def inline():
    from conrad_coffea import Execution

    return Execution(executor="iterative")


@pytest.fixture(scope="session")
def trained(tmp_path_factory, example, quick, inline):
    """The folder and the result of a quick search of the example sample, without signal. Treat both as read-only."""
    from conrad_coffea import run

    folder = tmp_path_factory.mktemp("trained")
    return folder, run(example / "datasets.json", folder, config=quick, execution=inline)
