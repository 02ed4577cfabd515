import pickle

import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import BaseSchema, NanoEventsFactory

from conrad_coffea import AnomalyStage, InputError, LatentStage, abcd
from tests.rootfiles import delphes_to_nanoaod
from tests.searches import count_regions, read_columns

INPUTS = ("met", "mass", "tau21", "tau32")
ADDED = ("z_0", "z_1", "z_2", "score", "fold")


@pytest.fixture(scope="module")
def stage(trained):
    return AnomalyStage.load(trained[0])


@pytest.fixture(scope="module")
def stored(trained):
    return {name: column[:2000] for name, column in read_columns(trained[0], "jets_met").items()}


def inputs(stored, rows=slice(None)):
    return ak.zip({name: stored[name][rows] for name in INPUTS})


def test_the_columns_are_the_runs_own(stage, stored):
    scored = pickle.loads(pickle.dumps(stage))(inputs(stored))
    assert scored.fields == [*INPUTS, *ADDED]
    for name in ADDED:
        np.testing.assert_allclose(scored[name], stored[name], atol=1e-5)


def test_an_event_is_scored_alike_in_any_company(stage, stored):
    for rows in (slice(1), slice(5, 12), slice(None, None, -1)):
        np.testing.assert_array_equal(stage(inputs(stored, rows)).score, stored["score"][rows])


def test_latents_alone(trained, stored):
    mapped = LatentStage.load(trained[0])(inputs(stored))
    assert mapped.fields == [*INPUTS, "z_0", "z_1", "z_2"]
    np.testing.assert_allclose(mapped.z_1, stored["z_1"], atol=1e-5)


@pytest.mark.parametrize("mode", ["virtual", "eager"])
def test_in_an_analysis_that_uses_nothing_else_of_ours(stage, stored, example, tmp_path, mode):
    path = delphes_to_nanoaod(example / "jets_met_1.root", tmp_path / "nano.root", entry_stop=500)
    events = NanoEventsFactory.from_root({str(path): "Events"}, schemaclass=BaseSchema, mode=mode).events()
    names = ("pt", "mass", "tau1", "tau2", "tau3")
    jet = ak.firsts(ak.zip({name: events[f"FatJet_{name}"] for name in names}))
    with np.errstate(all="ignore"):
        ratios = {"tau21": jet.tau2 / jet.tau1, "tau32": jet.tau3 / jet.tau2}
    scored = stage(ak.zip({"met": events.PuppiMET_pt, "mass": jet.mass, **ratios}))
    selected = scored.score[ak.fill_none((jet.pt > 500) & (scored.met > 700) & (jet.mass > 0), False)]
    assert (len(scored), len(selected) > 400) == (500, True)
    np.testing.assert_array_equal(selected, stored["score"][: len(selected)])


def test_undefined_rows_stay_and_are_not_counted(stage, stored):
    rows = inputs(stored, slice(6)).to_list()
    rows[0]["mass"], rows[1]["met"], rows[2]["tau21"], rows[3] = np.nan, np.inf, None, None
    scored = stage(ak.Array(rows))
    np.testing.assert_array_equal(ak.fill_none(scored.score, np.nan), [np.nan] * 4 + list(stored["score"][4:6]))
    assert scored.fold[:3].to_list() == [-1] * 3
    assert stage.regions(scored).sum().value == 2


@pytest.mark.parametrize("empty", [np.empty(0), [], [None]])
def test_a_chunk_without_events(stage, empty):
    scored = stage(ak.Array(dict.fromkeys(INPUTS, empty)))
    assert len(scored.score) == len(empty)
    assert abcd(stage.regions(scored), 0.01).values == (0, 0, 0, 0)


def test_regions_take_signed_weights(stage, stored):
    weights = np.resize([2.0, -1.0, 0.5, np.nan], 2000)
    regions = abcd(stage.regions(ak.with_field(stage(inputs(stored)), weights, "weight"), [0.15]), 0.15)
    assert regions.values == pytest.approx(count_regions(stored, 0.15, weights=np.nan_to_num(weights)))
    assert regions.variances == pytest.approx(count_regions(stored, 0.15, weights=np.nan_to_num(weights) ** 2))


def test_faults_are_named(stage, stored):
    columns = inputs(stored, slice(3))
    with pytest.raises(InputError, match=r'needs the column "met"\. Did you mean "MET"'):
        stage(ak.with_field(columns[list(INPUTS[1:])], columns.met, "MET"))
    with pytest.raises(InputError, match='"mass" is jagged'):
        stage(ak.with_field(columns, ak.Array([[1.0], [], [2.0, 3.0]]), "mass"))
    with pytest.raises(InputError, match=r"0\.15 is not an edge"):
        abcd(stage.regions(stage(columns)), 0.15)
