import json
import multiprocessing
import signal

import pytest

from conrad_coffea import Execution, Result, run
from tests.execution.dying import search_until
from tests.helpers import PATIENCE, alive, contents, fileset, wait_until, yields

STEPS = ("Reading events", "Training flows", "Training trees", "Scoring events")


@pytest.fixture
def kill_in(small, settings, tmp_path):
    # Each client is forked from one process, which pays for the imports.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["conrad_coffea.search"])
    (tmp_path / "tmp").mkdir()

    def kill(phase, execution):
        arguments = (phase, tmp_path, fileset(small), tmp_path / "out")
        client = context.Process(
            target=search_until, args=arguments, kwargs={"config": settings, "execution": execution}
        )
        client.start()
        client.join(PATIENCE)
        code = client.exitcode
        client.kill()
        assert code == -signal.SIGKILL

    return kill


def test_killed_in_each_phase_and_started_again(
    kill_in, small, settings, inline, undisturbed, reference, tmp_path, redone
):
    folder, finished = tmp_path / "out", {}

    def entries():
        return {path.name: path.stat().st_ino for path in folder.glob(".conrad/cache/*/*.npz")}

    for phase in (*STEPS, "writing", "publishing"):
        kill_in(phase, inline)
        # A task that ran again would have replaced its file.
        assert entries().items() >= finished.items()
        assert len(entries()) > len(finished) or phase == "publishing"
        assert not (folder / "result.json").exists()
        assert len(contents(folder)) == (phase == "publishing")
        finished = entries()

    run(fileset(small), folder, config=settings, execution=inline)
    assert redone() == {}
    assert yields(Result.load(folder)) == reference
    assert contents(folder).keys() == contents(undisturbed[0]).keys()
    assert {path.name for path in (folder / ".conrad").iterdir()} <= {"cache", "files.json", "lock"}
    assert len(list(folder.glob(".conrad/cache/*/*"))) == len(list(undisturbed[0].glob(".conrad/cache/*/*")))


def test_a_killed_client_leaves_no_worker_and_no_temporary_file(
    kill_in, small, settings, inline, reference, tmp_path, redone
):
    kill_in("Reading events", Execution(workers=1))
    children = json.loads((tmp_path / "children.json").read_text())
    assert children
    assert yields(run(fileset(small), tmp_path / "out", config=settings, execution=inline)) == reference
    assert redone().get("Reading events", 0) < 5
    wait_until(lambda: not any(map(alive, children)))
    assert not list((tmp_path / "tmp").iterdir())
