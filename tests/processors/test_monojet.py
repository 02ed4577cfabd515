import json

from coffea.processor import IterativeExecutor, Runner

from conrad_coffea import AnomalyStage, TreeSchema, abcd
from processors.monojet import Monojet
from tests.rootfiles import no_events
from tests.searches import ROOT, yields


def test_a_plain_runner_gives_the_runs_own_yields(trained, monkeypatch):
    folder, result = trained
    monkeypatch.chdir(ROOT)
    runner = Runner(IterativeExecutor(status=False), schema=TreeSchema, chunksize=30_000, metadata_cache={})
    output = runner(json.loads((ROOT / "datasets.json").read_text()), Monojet(AnomalyStage.load(folder)))
    assert [abcd(output["jets_met"]["regions"], point.fpr).values for point in result.working_points] == yields(result)
    for name, cutflow in result.cutflow.items():
        assert output[name]["cutflow"]["substructure"] == cutflow["selected"]


def test_empty_file(trained, tmp_path):
    output = Monojet(AnomalyStage.load(trained[0])).process(no_events(tmp_path))
    assert output["sample"]["regions"].sum().value == 0
