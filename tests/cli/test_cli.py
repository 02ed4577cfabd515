import html
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import uproot

from conrad_coffea import Result
from conrad_coffea.cli import main
from conrad_coffea.core import archive
from conrad_coffea.formats.trained import load_trained
from tests.refits import assert_refits
from tests.searches import conrad, dataset, read_histograms, small_file, small_fileset


def test_the_demo_finds_its_signal(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path), "--executor", "iterative"]) == 0
    result, printed = Result.load(tmp_path), capsys.readouterr().out
    assert result.z_global > 5
    assert_refits(tmp_path, result.excesses[0])
    assert result.checks_passed
    assert result.injected["three_prong"].tail / result.cutflow["jets_met"]["tail"] ** 0.5 == pytest.approx(3, abs=0.1)
    assert "mixed in on purpose" in printed
    assert f"{result.z_global:.1f}σ" in printed
    files = ["report.html", "config.resolved.yaml", "histograms.json", "histograms.root", "models/model.npz"]
    files += ["statistics/workspace_fpr0.01.json", "statistics/datacard_fpr0.01.txt"]
    files += [f"columns/{name}/part-00000.parquet" for name in result.cutflow]
    assert [name for name in files if not (tmp_path / name).stat().st_size] == []
    pictures = {path.stem for path in tmp_path.glob("plots/*.png")}
    assert len(pictures) >= 6
    assert pictures == {path.stem for path in tmp_path.glob("plots/*.pdf")}


def test_odd_names_stay_text(quick, tmp_path, capsys):
    data, control, signal = small_fileset(tmp_path).values()
    more = [
        dataset("data", small_file(tmp_path / f"{n}.root", "data", 6300, rows=slice(6000 + 100 * n, 6100 + 100 * n)))
        for n in range(3)
    ]
    fileset = {
        "<script>x</script> $\\frac{$ [/b]": data,
        "/GJets_HT-600/RunII-v2/NANOAODSIM": control,
        "z": signal,
        "Z.injected": more[0],
        "../../up and out": more[1],
        "_данные 数据": more[2],
    }
    assert conrad("run", tmp_path, fileset, "--inject", "z=50", config=quick | {"plots": {"draw": True}}) == 0
    out, result = tmp_path / "out", Result.load(tmp_path / "out")
    assert list(result.cutflow) == list(fileset)
    assert len({path.name.lower() for path in (out / "columns").iterdir()}) == 7
    assert {path.parent.parent for path in tmp_path.rglob("*.parquet")} == {out / "columns"}
    counts = read_histograms(out)["feature/mass"]
    assert counts["Z.injected", :, :].sum(flow=True).value == result.cutflow["Z.injected"]["selected"]
    assert counts["z.injected.injected", "tail", :].sum(flow=True).value == 50
    with uproot.open(out / "histograms.root") as file:
        assert len(file["feature/mass"].keys(recursive=False)) == 7
    page = (out / "report.html").read_text()
    assert "<script>x" not in page
    assert all(name in html.unescape(page) for name in fileset)
    assert "Traceback" not in capsys.readouterr().err


def cut_off(path):
    path.write_bytes(path.read_bytes()[:500])


def newer_model(path):
    path.write_bytes(archive.dumps(replace(load_trained(path), format=99)))


def edited(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("models/model.npz", cut_off, "model.npz is damaged"),
        ("models/model.npz", newer_model, "model.npz has model format 99, newer"),
        ("models/model.npz", lambda path: path.unlink(), "model.npz cannot be read"),
        ("result.json", cut_off, "result.json is damaged"),
        ("result.json", edited(format=99), "result.json has format 99, newer"),
        ("result.json", edited(seed=2), "model.npz and result.json are from different runs"),
    ],
)
def test_a_bad_run_is_refused_by_name(trained, example, tmp_path, capsys, name, change, words):
    folder = shutil.copytree(trained[0], tmp_path / "run", ignore=shutil.ignore_patterns(".conrad", "columns"))
    change(folder / name)
    assert main(["apply", str(folder), str(example / "datasets.json"), "-o", str(tmp_path / "out")]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("options", [["z"], ["z=-1"], ["z=1.5"], ["=3"], ["z=1", "--inject", "z=2"]])
def test_malformed_injections(options, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "datasets.json", "-o", "out", "--inject", *options])
    assert "error: --inject" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "flag"),
    [("limit", "--toys"), ("reach", "--seed"), ("study null", "--flow-every"), ("study null", "--signal")],
)
def test_options_without_effect_are_accepted_but_not_shown(command, flag, tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert flag not in capsys.readouterr().out
    assert main([*command.split(), str(tmp_path / "none.json"), "-o", str(tmp_path / "out"), flag, "3"]) == 2
    assert "none.json: no such file" in capsys.readouterr().err


def test_inspect_passes_a_good_file_and_fileset(example, capsys):
    for name in ("gamma_jets_1.root", "datasets.json"):
        assert main(["inspect", str(example / name)]) == 0
        printed = capsys.readouterr()
        assert ("jets: FatJet" in printed.out, printed.err) == (True, "")


def test_inspect_describes_a_useless_file_but_fails_its_fileset(tmp_path, capsys):
    with uproot.recreate(tmp_path / "flat.root") as file:
        file.mktree("ntuple", {"Jet.PT": np.float64}).extend({"Jet.PT": np.zeros(3)})
    assert main(["inspect", str(tmp_path / "flat.root")]) == 0
    printed = capsys.readouterr()
    assert ("3 in ntuple" in printed.out, "Problems" in printed.out, printed.err) == (True, True, "")
    (tmp_path / "datasets.json").write_text('{"flat": ["flat.root"]}')
    assert main(["inspect", str(tmp_path / "datasets.json")]) == 2
    assert "flat.root" in capsys.readouterr().err


@pytest.mark.parametrize("source", ["a.root", "*.root", "missing.root"])
def test_inspect_fails_if_no_file_opens(tmp_path, capsys, source):
    for name in ("a.root", "b.root"):
        (tmp_path / name).write_text("not a ROOT file\n" * 100)
    assert main(["inspect", str(tmp_path / source)]) == 2
    assert source.replace("*", "b") in capsys.readouterr().err
