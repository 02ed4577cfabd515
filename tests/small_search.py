"""Fixtures for tests of how a search runs: small files, and the result that nothing may change."""

import logging
import re

import pytest

from conrad_coffea import run
from tests.helpers import fileset, yields
from tests.rootfiles import rewrite_delphes


@pytest.fixture(scope="session")
def small(tmp_path_factory, example):
    """A folder with the first events of each example file. Treat it as read-only."""
    folder = tmp_path_factory.mktemp("small")
    for path in example.glob("*.root"):
        rewrite_delphes(path, folder / path.name, entry_stop=500 if path.stem == "three_prong" else 5000)
    return folder


@pytest.fixture(scope="session")
def settings(quick):
    """With two flows, so that every phase has tasks to spread."""
    return quick | {"flow": quick["flow"] | {"members": 2}}


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, small, settings, inline):
    """The folder and the result of a local search of the small files. Treat both as read-only."""
    folder = tmp_path_factory.mktemp("undisturbed")
    return folder, run(fileset(small), folder, config=settings, execution=inline)


@pytest.fixture(scope="session")
def reference(undisturbed):
    found = yields(undisturbed[1])
    assert found["z_global"] is not None
    assert min(found["regions"][0]) > 0
    return found


@pytest.fixture
def redone(caplog):
    """A function that gives, by step, how many tasks were not reused since its last call."""
    caplog.set_level(logging.DEBUG, "conrad_coffea")

    def count():
        steps = re.findall(r"^(.+): (\d+) of (\d+) tasks reused$", "\n".join(caplog.messages), re.MULTILINE)
        assert steps
        caplog.clear()
        return {label: int(total) - int(reused) for label, reused, total in steps if reused != total}

    return count
