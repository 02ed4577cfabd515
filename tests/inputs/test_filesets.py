import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.loading import find_signal, load_fileset
from conrad_coffea.inputs.storage.files import File


@pytest.fixture
def load(tmp_path):
    (tmp_path / "a.root").touch()
    (tmp_path / "link.root").symlink_to("a.root")

    def load(content, need_roles=False):
        (tmp_path / "sets.json").write_text(json.dumps(content))
        return load_fileset(tmp_path / "sets.json", need_roles=need_roles)

    return load


@pytest.mark.parametrize(
    ("entry", "tree"),
    [
        ("a.root", None),
        (["a.root"], None),
        (["a.root:dir/T"], "dir/T"),
        ({"a.root": "T"}, "T"),
        ({"files": "a.root:T"}, "T"),
        ({"files": ["a.root"], "treename": "T"}, "T"),
        ({"files": [{"a.root": "T"}]}, "T"),
        ({"files": {"a.root": None}, "metadata": None}, None),
        ({"files": {"a.root": {"object_path": "T", "steps": [[0, 5]], "num_entries": 5}}, "form": None}, "T"),
    ],
)
def test_forms(load, tmp_path, entry, tree):
    (dataset,) = load({"/GJets_HT-600/RunII-v2/NANOAODSIM": entry}).datasets
    assert (dataset.role, dataset.files) == ("data", (File(str(tmp_path / "a.root"), tree),))


def test_a_data_group_spec_with_a_missing_file(tmp_path, monkeypatch):
    from coffea.dataset_tools import DataGroupSpec

    monkeypatch.chdir(tmp_path)
    (dataset,) = load_fileset(DataGroupSpec({"s": {"files": {"a.root": "T"}, "metadata": {"role": "Signal"}}})).datasets
    assert (dataset.role, dataset.files) == ("signal", (File(str(tmp_path / "a.root"), "T"),))


def test_partial_steps_are_reported(load, caplog):
    load({"d": {"files": {"a.root": {"object_path": "T", "steps": [[0, 5]], "num_entries": 9}}}})
    assert "the whole file is read" in caplog.text


def control(file, **metadata):
    return {"files": [file], "metadata": {"role": "control", **metadata}}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({}, "found nothing"),
        (["a.root"], "expected datasets by name"),
        ({"files": ["a.root"]}, "has no name"),
        ({"d": []}, "d: it lists no files"),
        ({"d": [3]}, "3 is not a path"),
        ({"d": {"file": ["a.root"]}}, 'Did you mean "files"'),
        ({"d": {"files": ["a.root"], "role": "data"}}, 'belongs inside .*"metadata"'),
        ({"d": {"files": {"a.root": "T"}, "treename": "U"}}, "different trees: T and U"),
        ({"d": {"files": ["a.lhe"], "format": "lhe"}}, "Give ROOT files or tables"),
        ({"d": ["a.root", "x/../a.root"]}, "listed twice"),
        ({"d": ["absent.root", "./absent.root"]}, "listed twice"),
        ({"d": ["a*.root", "a.r*"]}, "listed twice"),
        ({"d": ["a.root", "link.root"]}, "d: .*link.root is listed twice .also in d as .*a.root"),
        ({"tt": "a.root", "TT": "b.root"}, "differ only by case"),
        ({" ": "a.root"}, "empty or unprintable"),
        ({"c": control("a.root", xsec=1), "e": control("b.root")}, "e: no cross_section"),
    ],
)
def test_refusals(load, content, words):
    with pytest.raises(InputError, match=f"sets.json: .*{words}"):
        load(content)


def test_a_search_needs_roles(load):
    with pytest.raises(InputError, match=r'd: it has no role.*"metadata": \{"role": "data"\}'):
        load({"d": ["a.root"]}, need_roles=True)


def test_find_signal(example):
    fileset = load_fileset(example / "datasets.json")
    assert load_fileset(fileset) is fileset
    assert find_signal(fileset, "three_prong").files == (File(str(example / "three_prong.root"), "Delphes"),)
    with pytest.raises(InputError, match='Did you mean "three_prong"'):
        find_signal(fileset, "3_prong")
    with pytest.raises(InputError, match="has the role control"):
        find_signal(fileset, "gamma_jets")


@given(st.lists(st.lists(st.integers(0, 20), min_size=1, max_size=4), min_size=1, max_size=3))
def test_files_are_kept_in_order_unless_one_repeats_within_a_dataset(groups):
    content = {f"d{index}": [f"/absent/{number}.root" for number in group] for index, group in enumerate(groups)}
    if any(len(set(group)) < len(group) for group in groups):
        with pytest.raises(InputError, match="listed twice"):
            load_fileset(content, need_roles=False)
    else:
        datasets = load_fileset(content, need_roles=False).datasets
        assert {dataset.name: [file.path for file in dataset.files] for dataset in datasets} == content


WORDS = st.sampled_from(["files", "metadata", "treename", "role", "xsec", "data", "a.root", "object_path", "steps", ""])
JUNK = st.recursive(
    st.none() | st.booleans() | st.floats() | WORDS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)


@given(JUNK | st.fixed_dictionaries({"files": st.just("a.root") | JUNK, "metadata": JUNK}))
def test_any_entry_is_read_or_refused(entry):
    try:
        assert load_fileset({"d": entry}, need_roles=False).datasets[0].files
    except InputError as error:
        assert str(error).startswith("fileset: d: ")
