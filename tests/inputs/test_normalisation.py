"""A yield is normalised once, by the right sum, and the result says how."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

from conrad_coffea import InputError, Result, skim
from tests.rootfiles import (
    as_nanoaod,
    branches_of,
    dataset,
    event,
    read,
    read_delphes,
    rows,
    write_delphes,
    write_nanoaod,
)

TEN = {"luminosity": 10}
NORMALISING = Path(__file__).parents[1] / "data/analyses/normalises_itself.py"


def write(path, entries=4, runs=None, **more):
    """Events of weight 2. `runs` has the branches of the Runs tree."""
    write_nanoaod(path, as_nanoaod(branches_of([event(met=800 + n, weight=2) for n in range(entries)])) | more)
    if runs:
        with uproot.update(path) as file:
            arrays = {name: np.array(values) for name, values in runs.items()}
            file.mktree("Runs", {name: array.dtype for name, array in arrays.items()}).extend(arrays)
    return path


def weigh(folder, *paths, processor=None, config=TEN, execution=None, **metadata):
    """For 2 pb, and so 20,000 events."""
    datasets = {"mc": dataset(*paths, **{"role": "signal", "xsec": "2.0"} | metadata)}
    events = read(datasets, folder, config, processor, **execution or {})
    (weight,) = np.unique(rows(events.samples[0])["weight"])
    return weight, events.datasets["mc"], " ".join(events.notes)


SKIM = {"genEventCount": [30, 10], "genEventSumw": [60.0, 40.0]}
SCAN = {"genEventSumw_A": [60.0], "genEventSumw2_A": [9.0], "genEventSumw_B": [40.0]}


@pytest.mark.parametrize(
    ("runs", "options", "weight", "source", "words"),
    [
        (SKIM, {}, 400, "genEventSumw of the Runs tree", "is a skim, and is normalised by genEventSumw"),
        ({f"{name}_": values for name, values in SKIM.items()}, {}, 400, "genEventSumw", "(100)"),
        (SKIM, {"processor": "return jet_met_columns(events)"}, 400, "genEventSumw", "(100)"),
        ({f"{name}_T1_900": values for name, values in SKIM.items()}, {}, 400, "genEventSumw_T1_900", "(100)"),
        (SCAN, {"sum_genweights": 200}, 200, "sum_genweights", ""),
        (SKIM, {"weighted": False}, 500, "genEventCount", "(40)"),
        (SKIM, {"sum_genweights": "read"}, 5000, "the weights that were read", ""),
        (SKIM, {"sum_genweights": 200}, 200, "sum_genweights", ""),
        (None, {"sum_genweights": 200, "weighted": False}, 200, "sum_genweights", ""),
        (None, {"sum_genweights": 200, "isSkim": "False"}, 5000, "the weights that were read", ""),
        (None, {"isSkim": "True"}, 5000, "the weights that were read", "though it is a skim"),
        ({"genEventCount": [4], "genEventSumw": [8.0]}, {}, 5000, "the weights that were read", ""),
        ({"genEventCount": [2], "genEventSumw": [4.0]}, {}, 5000, "the weights that were read", "fewer events"),
        (
            SKIM,
            {"processor": "return {'columns': jet_met_columns(events), 'sum_weights': 50}"},
            800,
            "the processor's",
            "must be those before the skim",
        ),
    ],
)
def test_which_sum(tmp_path, runs, options, weight, source, words):
    found, reading, notes = weigh(tmp_path, write(tmp_path / "a.root", runs=runs), **options)
    assert found == pytest.approx(weight)
    assert reading.normalised_by.startswith(source) and reading.scale * reading.sum_weights == pytest.approx(20_000)
    assert words in notes and bool(words) == bool(notes)


def test_a_file_that_the_skim_emptied_counts_and_a_skipped_one_does_not(tmp_path):
    paths = write(tmp_path / "a.root", runs=SKIM), write(tmp_path / "b.root", 0, SKIM), tmp_path / "missing.root"
    assert weigh(tmp_path, *paths, execution={"skip_bad_files": True})[0] == 200
    weight, _, notes = weigh(tmp_path, *paths[::2], execution={"skip_bad_files": True}, sum_genweights=400)
    assert weight == 200 and "50.0% of its sum_genweights" in notes


def test_a_public_skim(shared, tmp_path):
    events = read({"dy": dataset(shared / "public/nanoaod/nano_dy.root", role="signal", xsec=2)}, tmp_path, TEN)
    assert events.samples[0].scale == pytest.approx(20_000 / 15166686735.858717)


def test_pocketcoffea_metadata_reaches_the_result(example, tmp_path, quick, inline):
    datasets = {"mc": dataset(example / "three_prong.root", xsec="2.0", isSkim="True", sum_genweights=80000)}
    skim(datasets, tmp_path, config=quick | TEN, execution=inline)
    reading = Result.load(tmp_path).datasets["mc"]
    assert (reading.scale, reading.sum_weights, reading.normalised_by) == (0.25, 80000, "sum_genweights")
    assert reading.collections == {"jets": "FatJet", "met": "MissingET"}


def test_a_processor_that_normalises_itself(example, tmp_path):
    path, options = example / "three_prong.root", {"processor": NORMALISING, "nevts": 4000}
    weight, _, notes = weigh(tmp_path, path, **options)
    assert weight == 25 and "look normalised already" in notes and '"normalised": true' in notes
    weight, reading, notes = weigh(tmp_path, path, normalised=True, **options)
    assert (weight, reading.weights, notes) == (5, "the processor's", "")


@pytest.mark.parametrize(("factor", "warned"), [("0.9", False), ("1e-3", True), ("events.metadata['xsec'] / 3", True)])
def test_only_weights_that_look_normalised_draw_the_warning(tmp_path, factor, warned):
    body = f"rows = jet_met_columns(events)\nreturn ak.with_field(rows, rows.weight * {factor}, 'weight')"
    assert bool(weigh(tmp_path, write(tmp_path / "a.root"), processor=body)[2]) == warned


def test_whole_weights(example, tmp_path):
    branches = read_delphes(example / "three_prong.root", 50)
    branches |= {"Event.Weight": ak.Array([[0.002]] * 50), "Weight.Weight": ak.Array([[0.002, 0.0024, 0.0016]] * 50)}
    datasets = {"mc": dataset(write_delphes(tmp_path / "a.root", branches), role="signal")}
    pair = {"up": "Weight.Weight[1]", "down": "Weight.Weight[2]"}
    with pytest.raises(
        InputError, match=r'a\.root: systematics.weights.scale .* far from one.*nominal: "Event.Weight"'
    ):
        read(datasets, tmp_path, {"systematics": {"weights": {"scale": list(pair.values())}}})
    config = {"systematics": {"weights": {"scale": pair | {"nominal": "Weight.Weight[0]"}}}}
    (sample,) = read(datasets, tmp_path, config).samples
    nominal, up, down = (rows(sample, name)["weight"].sum() for name in ("nominal", "scale_up", "scale_down"))
    assert (up / nominal, down / nominal) == pytest.approx((1.2, 0.8))


def test_pileup_weights(tmp_path):
    pileup = {"puWeight": [0.0, 0.5, 1, 2], "puWeightUp": [0.25, 0.75, 1, 1.5], "puWeightDown": [0.0, 0.25, 1, 3]}
    path = write(tmp_path / "a.root", **{name: np.array(values) for name, values in pileup.items()})
    datasets = {
        "mc": dataset(path, role="signal", xsec=8e-3),
        "real": dataset(write(tmp_path / "b.root"), role="control"),
    }
    whole = {"up": "puWeightUp", "down": "puWeightDown", "nominal": "puWeight"}
    config = {"selection": {"weights": ["puWeight"]}, "systematics": {"weights": {"pileup": whole}}}
    events = read(datasets, tmp_path, config)
    for variation, branch in {"nominal": "puWeight", "pileup_up": "puWeightUp", "pileup_down": "puWeightDown"}.items():
        assert rows(events.samples[0], variation)["weight"].tolist() == [2 * value for value in pileup[branch]]
    assert [reading.weights for reading in events.datasets.values()] == ["genWeight × puWeight", "genWeight"]
    assert 'real has no branch "puWeight"' in events.notes[-1]
    events = read(datasets, tmp_path, {"systematics": {"weights": {"pileup": ["puWeightUp", "puWeightDown"]}}})
    assert 'If it takes the place of "puWeight"' in events.notes[0]


def test_the_choice_among_the_models_of_a_scan_is_asked_for(tmp_path):
    paths = [write(tmp_path / name, runs=SCAN) for name in ("a.root", "b.root")]
    with pytest.raises(InputError, match=r'have genEventSumw_A = 120, genEventSumw_B = 80\. .*"sum_genweights"'):
        weigh(tmp_path, *paths)
