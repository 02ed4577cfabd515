"""Tables through the public commands."""

import json

import awkward as ak
import h5py
import pytest
import uproot
import yaml

from conrad_coffea import InputError, Result, apply, load_config, skim
from conrad_coffea.cli import main
from conrad_coffea.steps.session import Analysis
from tests.helpers import BUILT_IN, yields
from tests.tablefiles import CONFIG, arrays, dataset, frame, read, write, written

UNDRAWN = {"plots": {"draw": False}}


def test_a_run_s_columns_give_its_yields_in_every_format(trained, tmp_path, inline):
    folder, result = trained
    data, control = written(folder, "jets_met"), written(folder, "gamma_jets")
    data[:9000].to_csv(tmp_path / "data.csv", index=False)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["events"] = data[9000:].to_records(index=False)
    datasets = {
        "jets_met": dataset([tmp_path / "data.h5", tmp_path / "data.csv"]),
        "gamma_jets": dataset(folder / "columns" / "gamma_jets", "control"),
    }
    again = apply(folder, datasets, tmp_path / "out", execution=inline)
    assert yields(again)["regions"] == yields(result)["regions"]
    for name, before in (("jets_met", data), ("gamma_jets", control)):
        after = written(tmp_path / "out", name).set_index("event_id").loc[before.event_id]
        for column in ("met", "mass", "tau21", "tau32", "weight", "score"):
            assert after[column].tolist() == before[column].tolist()
    with pytest.raises(InputError, match=r'may include the cross section already.*"normalised": true'):
        skim({"c": dataset(tmp_path / "data.csv", "control", cross_section=2)}, tmp_path / "twice", execution=inline)


def test_tables_and_event_trees_in_one_fileset(example, tmp_path, inline):
    tree = dataset(example / "three_prong.root", "signal")
    first = skim({"s": tree}, tmp_path / "first", config=UNDRAWN, execution=inline)
    (tmp_path / "mine.py").write_text(BUILT_IN)
    datasets = {"tree": tree, "table": dataset(tmp_path / "first/columns/s", "signal", where={"met": [1000, None]})}
    for processor in (None, tmp_path / "mine.py"):
        both = skim(datasets, tmp_path / "both", config=UNDRAWN, processor=processor, execution=inline)
        selected, tail = (first.cutflow["s"][name] for name in ("selected", "tail"))
        assert list(both.cutflow) == [one.dataset for one in both.inputs] == ["tree", "table"]
        assert both.cutflow["table"] == {"read": selected, "selected": tail, "tail": tail}
        assert (both.cutflow["tree"]["selected"], "table" in both.datasets) == (selected, True)


def test_the_selection_does_not_apply_and_the_resolved_config_works_again(tmp_path, inline, caplog):
    datasets = {"d": dataset(frame().rename(columns={"m": "met"}))}
    result = skim(datasets, tmp_path / "a", config=CONFIG | {"tail_variable": "met"}, execution=inline)
    assert (result.cutflow["d"]["selected"], caplog.text) == (300, "")
    assert load_config(tmp_path / "a/config.resolved.yaml") == result.config == Result.load(tmp_path / "a").config
    cut = yaml.safe_load((tmp_path / "a/config.resolved.yaml").read_text()) | {"selection": {"met": 700}}
    assert read(datasets, cut)[0].cutflow == result.cutflow
    assert '"selection" is ignored: it does not apply to tables' in caplog.text


@pytest.mark.parametrize("name", ["weight", "score", "fold", "step", "excess", "event_id", "z_0", "origin_entry"])
def test_a_feature_cannot_have_the_name_of_an_added_column(name):
    with pytest.raises(InputError, match=f'"{name}" is reserved for a column of the output'):
        read({"d": dataset(frame().assign(**{name: 1}))}, {"features": ["x", name]})


def test_which_root_files_are_tables(example, tmp_path):
    flat, ntuple = write(tmp_path, "ttree.root", frame()), tmp_path / "ntuple.root"
    with uproot.recreate(ntuple) as file:
        file.mktree("t", {"m": [1.0], "x": [2.0], "n": [3], "jet_pt": ak.Array([[1.0]])})
    (tmp_path / "mine.py").write_text(BUILT_IN)
    assert Analysis.load({"a": flat, "b": ntuple}, CONFIG, needs=()).tables == {"a", "b"}
    assert not Analysis.load({"a": flat}, CONFIG, processor=tmp_path / "mine.py", needs=()).tables
    with pytest.raises(InputError, match=r'ttree.root has no column "xx".* Did you mean "x"'):
        read({"d": dataset(flat)}, {"features": ["xx"]})
    with pytest.raises(InputError, match='The config: There is no tail variable "m"'):
        Analysis.load({"a": flat, "b": example / "three_prong.root"}, CONFIG, needs=())
    with pytest.raises(InputError, match=r"tail_cut \(30\) is not above selection.met \(700\)"):
        Analysis.load({"b": example / "three_prong.root"}, {"tail_cut": 30}, needs=())


def test_inspect_shows_each_file_and_a_config_that_reads_it(example, tmp_path, capsys):
    paths = [write(tmp_path, name, frame().assign(sample="tt")) for name in ("a.csv", "a.parquet")]
    paths += [example / "three_prong.root", tmp_path / "absent.h5", write(tmp_path, "rntuple.root", frame())]
    assert main(["inspect", *map(str, paths)]) == 2
    out, error = capsys.readouterr()
    assert [line.split()[1] for line in out.splitlines() if "  format" in line] == [
        "CSV",
        "Parquet",
        "Delphes",
        "RNTuple",
    ]
    assert "absent.h5 does not exist" in error
    assert 'sample  text, as in line 2: "tt"' in out
    assert "kind    whole numbers from 0 to 2" in out
    config = yaml.safe_load(out.split("\n\n")[1])
    assert (config["tail_variable"], config["features"]) == ("m", ["x", "n", "kind"])
    assert read({"d": dataset(paths[0])}, config)[0].cutflow["d"]["tail"] == pytest.approx(45, abs=3)


def test_inspect_checks_a_fileset_of_tables(tmp_path, capsys):
    write(tmp_path, "a.csv", frame())
    for column, status in (("kind", 0), ("kynd", 2)):
        (tmp_path / "sets.json").write_text(json.dumps({"d": dataset("a.csv", where={column: 1})}))
        assert main(["inspect", str(tmp_path / "sets.json")]) == status
    out, error = capsys.readouterr()
    assert out.startswith("d (data): 1 file, 300 rows")
    assert 'd: a.csv has no column "kynd"' in error


@pytest.mark.parametrize(("name", "selected"), [("z_boson", [17_344, 11_797]), ("two_periods", [31_687, 36_560])])
def test_collision_data(shared, name, selected):
    folder = shared / "public" / "tables"
    events, _ = read(folder / f"{name}.json", yaml.safe_load((folder / f"{name}.yaml").read_text()))
    assert ([sample.rows for sample in events.samples], events.notes) == (selected, [])


def test_a_snapshot_of_nanoaod_is_a_table(tmp_path, capsys):
    path = write(tmp_path, "ttree.root", frame().assign(run=1, luminosityBlock=1, MET_pt=3.0))
    assert main(["inspect", str(path)]) == 0
    assert "luminosityBlock  whole numbers" in capsys.readouterr().out
    with pytest.raises(InputError, match=r'no column "kidn".*Did you mean "kind"'):
        read({"d": dataset(path)}, {"features": ["x", "kidn"]})


def test_inspect_shows_each_tree_and_a_skim_takes_the_one_with_its_columns(tmp_path, capsys):
    with uproot.recreate(path := tmp_path / "a.root") as file:
        file.mktree("Tuple/DecayTree", arrays(frame()))
        file.mktree("Lumi/LumiTuple", {"lumi": [1.0]})
    assert main(["inspect", str(path)]) == 0
    out = capsys.readouterr().out
    assert "300 in Tuple/DecayTree" in out and "1 in Lumi/LumiTuple" in out
    events, _ = read({"d": dataset(path)}, yaml.safe_load(out[out.index("# A config") :]))
    assert [(one.tree, one.entries) for one in events.inputs] == [("Tuple/DecayTree", 300)]
