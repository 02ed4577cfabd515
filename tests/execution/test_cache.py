import shutil

import pytest

from conrad_coffea import Execution, run, skim
from conrad_coffea.execution import cache
from tests.helpers import BUILT_IN, fileset, yields
from tests.rootfiles import rewrite_delphes


@pytest.fixture
def again(undisturbed, small, settings, inline, tmp_path):
    """Runs on a copy of the finished folder."""
    folder = shutil.copytree(undisturbed[0], tmp_path / "out")

    def call(datasets=None, execution=inline, seed=1, **changes):
        return run(datasets or fileset(small), folder, config=settings | changes, seed=seed, execution=execution)

    return call


def test_the_same_command_redoes_nothing(again, redone, reference):
    assert yields(again()) == reference
    assert redone() == {}


def test_other_priors_only_score_the_moved_background_again(again, redone):
    again(background={"drift": 0.03})
    assert redone().keys() == {"Scoring events"}


def test_working_points_and_plot_style_redo_nothing(again, redone, reference):
    result = again(name="2018", working_points=[0.1, 0.05], plots={"draw": False, "style": "CMS"})
    assert redone() == {}
    assert yields(result)["regions"][0] == reference["regions"][0]
    assert [point.fpr for point in result.working_points] == [0.1, 0.05]


def test_a_classifier_setting_retrains_only_the_trees(again, redone, settings):
    again(classifier=settings["classifier"] | {"rounds": 5})
    assert redone().keys() == {"Training trees", "Calibrating scores", "Scoring events"}


def test_another_seed_reads_nothing_again(again, redone, reference):
    assert yields(again(seed=2)) != reference
    steps = redone()
    assert "Reading events" not in steps
    assert steps["Training flows"] == 2


def test_another_chunk_size_retrains_nothing(again, redone):
    again(execution=Execution(executor="iterative", chunksize=2500))
    assert redone() == {"Reading events": 8, "Scoring events": 8}


def test_a_changed_file_is_the_only_one_read_again(again, redone, small, tmp_path):
    datasets, path = fileset(small), tmp_path / "changing.root"
    datasets["three_prong"]["files"] = {str(path): "Delphes"}
    means = []
    for rows in (slice(0, 200), slice(200, 400)):
        rewrite_delphes(small / "three_prong.root", path, rows=rows)
        means.append(again(datasets).means["three_prong"])
        assert redone() == {"Reading events": 1, "Scoring events": 1}
    assert means[0] != means[1]


def test_damaged_entries_are_redone(again, redone, reference, tmp_path):
    for index, path in enumerate(sorted(tmp_path.glob("out/.conrad/cache/*/*"))):
        data = path.read_bytes()
        path.write_bytes([b"", data[: len(data) // 2], data[:200] + bytes([data[200] ^ 1]) + data[201:]][index % 3])
    path.with_name("left.npz.partial").touch()
    assert yields(again()) == reference
    assert sum(redone().values()) == len(list(tmp_path.glob("out/.conrad/cache/*/*")))


def test_another_version_redoes_everything(again, redone, undisturbed, monkeypatch):
    monkeypatch.setattr(cache, "versions", lambda: {"conrad-coffea": "0.0.0"})
    monkeypatch.setattr(cache, "_code", cache.cache(cache._code.__wrapped__))
    again()
    assert sum(redone().values()) == len(list(undisturbed[0].glob(".conrad/cache/*/*")))


def test_a_processor_depends_on_its_text_its_imports_and_its_files(small, quick, inline, tmp_path, redone, monkeypatch):
    files = {name: tmp_path / name for name in ("mine.py", "my_cuts.py", "mask.json")}
    for path, text in zip(files.values(), [BUILT_IN + "from my_cuts import CUT\n", "CUT = 1\n", "{}"], strict=True):
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    datasets = {"signal": fileset(small)["three_prong"]}
    datasets["signal"]["metadata"]["masks"] = [str(files["mask.json"])]

    def read():
        skim(datasets, tmp_path / "out", config=quick, processor=files["mine.py"], execution=inline)
        return redone().get("Reading events", 0)

    assert [read(), read()] == [1, 0]
    for path in files.values():
        path.write_text(path.read_text() + "\n")
        assert read() == 1, path.name


def test_another_cut_is_not_served_from_the_cache(small, quick, inline, tmp_path):
    datasets = {"signal": fileset(small)["three_prong"]}
    counts = [
        skim(datasets, tmp_path, config=quick | change, execution=inline).cutflow["signal"]
        for change in ({}, {"selection": {"met": 900}}, {"tail_cut": 1200})
    ]
    assert counts[1]["selected"] < counts[0]["selected"]
    assert counts[2]["tail"] < counts[0]["tail"]
