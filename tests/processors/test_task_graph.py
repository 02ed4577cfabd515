import awkward as ak
import numpy as np
import pytest
from coffea.nanoevents import NanoAODSchema
from coffea.processor import IterativeExecutor, Runner

from conrad_coffea import AnomalyStage, TreeSchema, run, skim
from tests.execution.sites import local_client
from tests.helpers import fileset, yields
from tests.rootfiles import branches_of, delphes_to_nanoaod, event, write_delphes
from tests.searches import read_columns

pytest.importorskip("dask_awkward", reason="needs the extra dask-awkward")

import dask
from coffea import dataset_tools
from coffea.dataset_tools import apply_to_fileset, preprocess

from processors.task_graph import Selection, selected_tables


@pytest.fixture(scope="module")
def client():
    with local_client(n_workers=1, threads_per_worker=2) as client:
        yield client


@pytest.mark.parametrize(("tree", "schema"), [("Delphes", TreeSchema), ("Events", NanoAODSchema)])
@pytest.mark.filterwarnings("ignore:Missing cross-reference")
def test_a_cluster_gives_the_runners_columns_and_regions(client, small, undisturbed, tmp_path, tree, schema):
    datasets = {}
    for name, metadata in {"jets_met_1": {}, "gamma_jets_1": {"delete": "photon"}}.items():
        path = small / f"{name}.root"
        path = path if tree == "Delphes" else delphes_to_nanoaod(path, tmp_path / path.name)
        datasets[name] = {"files": {str(path): tree}, "metadata": metadata}
    selection = Selection(AnomalyStage.load(undisturbed[0]))
    runner = Runner(IterativeExecutor(status=False), schema=schema, chunksize=2500, metadata_cache={})
    chunks, _ = preprocess(datasets, step_size=2500, scheduler=client)
    (outputs,) = dask.compute(apply_to_fileset(selection, chunks, schemaclass=schema), scheduler=client)
    for name, dataset in datasets.items():
        found, expected = outputs[name], runner({name: dataset}, selection)
        assert ak.array_equal(found["columns"][0], ak.concatenate(expected["columns"]))
        assert found["regions"] == expected["regions"]
        assert found["regions"].sum().value == len(found["columns"][0]) > 4000
        assert found["sum_weights"] == expected["sum_weights"] == 5000


def test_the_tables_give_the_search_of_the_files(small, settings, reference, inline, tmp_path):
    with dask.config.set(scheduler="sync"):
        tables = selected_tables(fileset(small), TreeSchema)
    assert yields(run(tables, tmp_path, config=settings, execution=inline)) == reference


@pytest.mark.parametrize(
    ("metadata", "share"),
    [({}, 2 / 8), ({"isSkim": False}, 2 / 8), ({"sum_genweights": 20}, 2 / 20), ({"weighted": False}, 1 / 2)],
)
def test_a_cross_section_belongs_to_the_events_before_the_cuts(inline, tmp_path, metadata, share):
    path = write_delphes(tmp_path / "a.root", [event(weight=2), event(weight=6, met=0)])
    files = {str(path): "Delphes", str(write_delphes(tmp_path / "empty.root", [])): "Delphes"}
    signal = {"files": files, "metadata": {"role": "signal", "cross_section": 0.1} | metadata}
    with dask.config.set(scheduler="sync"):
        tables = selected_tables({"signal": signal}, TreeSchema)
    skim(tables, tmp_path / "out", config={"luminosity": 1, "plots": {"draw": False}}, execution=inline)
    np.testing.assert_allclose(read_columns(tmp_path / "out", "signal")["weight"], [100 * share])


@pytest.fixture(params=["dict", "DataGroupSpec"])
def as_fileset(request):
    if request.param == "dict":
        return dict
    return getattr(dataset_tools, "DataGroupSpec", None) or pytest.skip("needs a newer coffea")


def test_a_fileset_may_have_files_with_different_branches(as_fileset, tmp_path):
    first = write_delphes(tmp_path / "a.root", [event(met=900)])
    second = write_delphes(tmp_path / "b.root", branches_of([event(met=950)]) | {"Rho.Rho": ak.Array([[1.0]])})
    files = {str(first): "Delphes", str(second): "Delphes"}
    datasets = {"data": {"files": files, "metadata": {"role": "data"}}, "bare": {"files": files}}
    with dask.config.set(scheduler="sync"):
        tables = selected_tables(as_fileset(datasets), TreeSchema)
    assert tables["data"]["files"][0].met.tolist() == tables["bare"]["files"][0].met.tolist() == [900, 950]
    assert tables["data"]["metadata"]["role"] == "data"


def test_a_fileset_may_have_a_saved_form(as_fileset, tmp_path):
    files = {str(write_delphes(tmp_path / f"{met}.root", [event(met=met)])): "Delphes" for met in (900, 950)}
    with dask.config.set(scheduler="sync"):
        chunks, _ = preprocess(as_fileset({"data": {"files": files}}), save_form=True)
        (outputs,) = dask.compute(apply_to_fileset(Selection(), chunks, schemaclass=TreeSchema))
        tables = selected_tables(chunks, TreeSchema)
    assert outputs["data"]["columns"][0].met.tolist() == tables["data"]["files"][0].met.tolist() == [900, 950]
