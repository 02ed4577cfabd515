import subprocess
import sys

import pytest
import yaml

from conrad_coffea import InputError
from conrad_coffea.cli.inspecting import describe
from conrad_coffea.inputs.inspection import inspect
from tests.rootfiles import skim


def test_fileset(example):
    inspection = inspect(example / "datasets.json")
    assert "gamma_jets (control, delete: photon): 2 files, 100,000 events" in describe(inspection)
    assert inspection.problems == []
    assert inspection.config["objects"] == {"jets": "FatJet", "met": "MissingET", "photons": "Photon"}


def test_problems_are_listed_by_dataset(example, tmp_path):
    files = [str(example / "gamma_jets_1.root"), str(tmp_path / "none.root")]
    first, second = inspect({"gamma": {"files": files, "metadata": {"role": "control"}}}).problems
    assert first.startswith("gamma: gamma_jets_1.root looks like γ+jets")
    assert second.startswith("gamma: none.root does not exist")


def test_a_bare_file_gets_a_note_and_no_problem(example):
    inspection = inspect(example / "gamma_jets_1.root")
    assert "looks like γ+jets" in describe(inspection)
    assert inspection.problems == []


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("delphes/sophon_example", ["JetAK8, JetPUPPIAK8, JetAK15", "MissingET, PuppiMissingET", "4.699e-09"]),
        ("nanoaod/nano_dy", ["NanoAOD", "Events, Runs", "% negative"]),
        ("nanoaod/nano_dimuon", ["weights  none"]),
        ("nanoaod/nano_dy_empty", ["0 in Events"]),
        ("nanoaod/nano_tt_v12", ["photons  none"]),
        ("nanoaod/nano_tt_v15", ["PuppiMET, PFMET"]),
    ],
)
def test_the_printed_config_works(shared, name, words):
    path = shared / f"public/{name}.root"
    inspection = inspect(path)
    text = describe(inspection)
    assert all(word in text for word in words)
    _, cutflow = skim(path, config=yaml.safe_load(text[text.index("# A config") :]))
    assert cutflow["read"] == inspection.contents["events"][0].entries


def test_unusable_files(shared):
    inspection = inspect(shared / "public/delphes/uproot-issue513.root")
    assert inspection.config is None
    assert "ComputeNsubjettiness" in describe(inspection)
    with pytest.raises(InputError, match="has no tree"):
        inspect(shared / "public/delphes/bad_delphes.root")


def test_neither_coffea_nor_torch_is_imported(example):
    code = (
        "import sys; from conrad_coffea.inputs.inspection import inspect;"
        "from conrad_coffea.cli.inspecting import describe; describe(inspect(sys.argv[1]));"
        "assert not {'coffea', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, example / "three_prong.root"], check=True)
