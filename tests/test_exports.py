"""The files that leave the package, of one search with awkward names and variations."""

import json
import os
import shutil
import tarfile

import numpy as np
import pytest
import yaml

from conrad_coffea import hepdata, limit, run
from tests.analyses import CONFIG, background, resonance, table
from tests.refits import modifier_types

YEARS = ("2016", "2017-2018")
EVENTS = 5000
SIGNALS = ("/Zprime/Run 2/NANOAODSIM", "regions", "1-2")
VARIATIONS = {"transfer_qcd": ["more", "less"], "same_side": ["more", "more"], "fit_1": ["less", "more"]}
WHOLE_TAIL = "mass > -1000"


def varied(events):
    """By 30% in the tail, and most at one end of each feature."""
    change = 0.3 * (events.met > 1000) * ((events.tau < 0.55) | (events.mass > 150))
    return events.assign(more=1 + change, less=1 - change)


@pytest.fixture(scope="module")
def options(tmp_path_factory, quick, inline):
    datasets = {name: table("signal", varied(resonance(seed, 300))) for seed, name in enumerate(SIGNALS)}
    for seed, year in enumerate(YEARS):
        datasets[f"data_{year}"] = table("data", background(seed, EVENTS), year=year)
        datasets[f"control_{year}"] = table("control", varied(background(10 + seed, EVENTS)), year=year)
    config = quick | CONFIG | {"channel_by": "year", "max_events": 2000, "systematics": {"weights": VARIATIONS}}
    return {"datasets": datasets, "output": tmp_path_factory.mktemp("exports"), "config": config, "execution": inline}


@pytest.fixture(scope="module")
def result(options):
    return run(**options)


@pytest.fixture(scope="module")
def study(options, result):
    return limit(**options, regions=[WHOLE_TAIL, "mass > 150"])


@pytest.fixture
def folder(options, study, tmp_path):
    """A copy of the output of both commands."""
    return shutil.copytree(options["output"], tmp_path / "copy", ignore=shutil.ignore_patterns(".conrad"))


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def submitted(folders, output):
    """The outcome, the names of the archive's files, and the content of its tables."""
    outcome = hepdata(folders, output)
    with tarfile.open(output / "submission.tar.gz") as archive:
        files = archive.getnames()
        texts = {name: archive.extractfile(name).read() for name in files if name.endswith(".yaml")}
    _, *entries = yaml.load_all(texts["submission.yaml"], yaml.CSafeLoader)
    tables = {entry["name"]: entry | yaml.load(texts[entry["data_file"]], yaml.CSafeLoader) for entry in entries}
    return outcome, files, tables


def column(content, name):
    variables = content["independent_variables"] + content["dependent_variables"]
    (variable,) = (variable for variable in variables if variable["header"]["name"] == name)
    return [cell["value"] for cell in variable["values"]]


def test_every_variation_is_a_log_normal_of_its_size(result, options):
    workspace = json.loads((options["output"] / "statistics/excess.json").read_text())
    card = (options["output"] / "statistics/excess.txt").read_text()
    types = modifier_types(workspace)
    for name in VARIATIONS:
        assert types[name] == {"normsys"}
        assert f"\n{name} lnN" in card
        assert f"\n{name} rateParam" not in card
    assert any('"same_side"' in note and "same way" in note for note in result.notes)

    factors = [
        modifier["data"]["hi"]
        for channel in workspace["channels"]
        for sample in channel["samples"]
        for modifier in sample["modifiers"]
        if modifier["name"] == "same_side"
    ]
    assert 1.05 < max(factors) < 1.4


def test_the_workspace_has_every_data_event_despite_max_events(result, options):
    observations = json.loads((options["output"] / "statistics/excess.json").read_text())["observations"]
    sidebands = [np.sum(background(seed, EVENTS).met <= 1000) for seed in range(len(YEARS))]
    in_sideband = sum(count["data"][0] for count in observations if count["name"].startswith("data_sideband"))
    assert min(sidebands) > options["config"]["max_events"]
    # A candidate is tested in one channel or in all.
    assert in_sideband in (*sidebands, sum(sidebands))


def test_a_region_that_fills_the_tail_has_rising_limits_and_a_note(study):
    whole_tail, part = study.regions
    assert np.all(np.diff(whole_tail.events.expected) > 0)
    assert (whole_tail.background_constrained, part.background_constrained) == (False, True)
    assert f'"{WHOLE_TAIL}" cannot be constrained' in study.summary()


def test_any_name_gives_a_valid_submission_of_a_null_result(result, folder, tmp_path):
    outcome, files, tables = submitted(folder, tmp_path / "out")
    assert not outcome.notes
    assert "It lacks √s, which needs plots.energy in the config." in outcome.summary()
    assert len(list(folder.glob("limit_*.json"))) == sum(name.startswith("1_limit_") for name in files) == len(SIGNALS)
    assert column(tables["Limits on signals"], "Signal") == [*SIGNALS[:2], '"1-2"']
    assert column(tables["Leading candidate by channel (not significant)"], "Channel") == ["2016", '"2017-2018"']
    assert "cannot be constrained" in tables["Model-independent limits"]["description"]

    assert result.z_global < 3
    assert not [name for name in tables if "excess" in name.lower()]
    assert "not significant" in tables["Leading candidate (not significant)"]["description"]


def test_only_a_significant_candidate_is_an_excess(folder, tmp_path):
    edit(folder / "result.json", lambda result: result.update(z_global=3.1))
    assert {"Excess regions", "Excess by channel"} < set(hepdata(folder, tmp_path / "out").tables)


def test_counts_and_scanned_values_are_exact(folder, tmp_path):
    masses = [125.00001, 125.00002, 1_234_567.5]

    def enlarge(study):
        study["regions"][0].update(observed=123_456_789, expected=134_059.3)
        study["against"] = "mass [GeV]"
        for signal, mass in zip(study["signals"].values(), masses, strict=True):
            signal["parameters"] = {"mass [GeV]": mass}

    edit(folder / "limit.json", enlarge)
    _, _, tables = submitted(folder, tmp_path / "out")
    assert column(tables["Model-independent limits"], "Observed events")[0] == 123_456_789
    assert column(tables["Model-independent limits"], "Expected events")[0] == 134_059
    assert column(tables["Limits on signals"], "mass [GeV]") == masses


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        (lambda study: study["config"]["background"].update(drift=0.1), "the setting background"),
        (lambda study: study["inputs"][-2].update(stamp="other"), "the files of data_2017-2018"),
        (lambda study: study["inputs"].pop(), "the list of datasets"),
        (lambda study: study["datasets"]["control_2016"].update(weights="other"), "the weights of control_2016"),
        (lambda study: study["datasets"]["regions"].update(scale=7.0), "the normalisation of regions"),
        (lambda study: study["cutflow"]["data_2016"].update(selected=4000), "the events of data_2016"),
        (lambda study: study.update(processor_digest="other"), "the processor"),
        (lambda study: study.update(z_global=4.0), "the global significance"),
    ],
)
def test_a_limit_of_another_search_is_left_out_with_its_workspace(folder, tmp_path, change, difference):
    edit(folder / "result.json", lambda result: result.update(survey=[]))
    edit(folder / "limit_regions.json", change)
    outcome, files, _ = submitted(folder, tmp_path / "out")
    (note,) = outcome.notes
    assert "limit_regions.json is left out" in note
    assert difference in note
    assert note in outcome.summary()
    assert "1_limit_regions.json" not in files


def test_a_limit_is_left_out_beside_a_run_with_injected_signal(folder, tmp_path):
    edit(folder / "result.json", lambda result: result.update(injected={"regions": {"tail": 5, "sideband": 0}}))
    outcome = hepdata(folder, tmp_path / "out")
    assert "the injected signal" in outcome.notes[0]
    assert "Limits on signals" not in outcome.tables


def test_other_plots_and_the_files_of_an_earlier_release_are_the_same_search(folder, tmp_path):
    def age(study):
        study["config"]["plots"]["label"] = "Preliminary"
        for key in ("cutflow", "datasets", "processor_digest", "metadata_digests", "sideband_digest"):
            del study[key]

    edit(folder / "limit.json", age)
    assert not hepdata(folder, tmp_path / "out").notes


def test_without_a_result_the_newest_study_stands(folder, tmp_path):
    (folder / "result.json").unlink()
    edit(folder / "limit_regions.json", lambda study: study["config"].update(tail_cut=1100))
    os.utime(folder / "limit.json", (0, 0))
    outcome, files, tables = submitted(folder, tmp_path / "out")
    assert len(outcome.notes) == len(SIGNALS)
    assert column(tables["Limits on signals"], "Signal") == ["regions"]
    assert [name for name in files if name.endswith(".json")] == ["1_limit_regions.json"]


def test_a_folder_of_studies_is_compared_with_the_results_of_the_others(folder, tmp_path):
    studies = tmp_path / "studies"
    studies.mkdir()
    (folder / "limit.json").rename(studies / "limit.json")
    assert "Model-independent limits" in hepdata([folder, studies], tmp_path / "out").tables
    edit(studies / "limit.json", lambda study: study["config"].update(tail_cut=1100))
    assert "Model-independent limits" not in hepdata([folder, studies], tmp_path / "out").tables
