import io
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

from conrad_coffea import apply, run, skim
from tests.rootfiles import read_delphes, rewrite_delphes
from tests.searches import dataset, read_histograms, small_file, small_fileset


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    fileset = small_fileset(folder)
    # The example's values are rounded. Off that grid, a value of MET identifies a data event.
    small_file(folder / "data.root", "data", changes={"MissingET.MET": lambda met: met + np.float32(0.01)})
    return fileset


@pytest.fixture(scope="module")
def blind(tmp_path_factory, small, quick, inline):
    folder = tmp_path_factory.mktemp("blind")
    # What an open look left in the folder must go too.
    skim(small, folder, config=quick, execution=inline)
    return folder, run(small, folder, config=quick, blind=True, execution=inline)


def data_met(small):
    return read_delphes(small["jets_met"]["files"][0])["MissingET.MET"][:, 0].to_numpy()


def largest_share_stored(folder, met):
    """The largest share of these values in any one file, as a column or as bare float32 or float64 bytes."""
    shares = []
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        content = path.read_bytes()
        if path.suffix == ".parquet":
            content = pq.read_table(io.BytesIO(content))["met"].to_numpy().tobytes()
        shares += [np.mean([kind(value).tobytes() in content for value in met]) for kind in (np.float32, np.float64)]
    return max(shares)


def assert_no_tail_event(folder, small):
    met = data_met(small)
    # Four bytes may match by chance.
    assert largest_share_stored(folder, met[met > 1000][:100]) < 0.05
    assert largest_share_stored(folder / ".conrad", met[(met > 700) & (met <= 1000)][:100]) > 0.9
    assert read_histograms(folder)["feature/met"]["jets_met", "tail", :].sum(flow=True).value == 0


def test_no_tail_event_is_in_any_file(blind, small):
    assert_no_tail_event(blind[0], small)


def test_checks_run_and_the_tail_is_not_counted(blind):
    folder, result = blind
    assert (result.z_global, result.working_points, result.cutflow["jets_met"]["tail"]) == (None, [], None)
    assert {"independence", "closure"} <= {check.name for check in result.checks}
    point = result.validation_points[0]
    assert result.cutflow["jets_met"]["selected"] == point.A + point.B + point.C + point.D
    assert not (folder / "statistics").exists()


def test_the_tail_changes_nothing(blind, small, quick, inline, tmp_path):
    tail = data_met(small) > 1000
    changes = {
        "FatJet.Mass": lambda mass: mass * np.where(tail, 3, 1).astype(np.float32),
        # Half of the tail even leaves the selection.
        "MissingET.MET": lambda met: met * np.where(tail, np.arange(len(tail)) % 2 * 9, 1).astype(np.float32),
    }
    changed = rewrite_delphes(small["jets_met"]["files"][0], tmp_path / "data.root", changes=changes)
    other = small | {"jets_met": dataset("data", changed)}
    result = run(other, tmp_path / "out", config=quick, blind=True, execution=inline)
    assert replace(result, inputs=[]) == replace(blind[1], inputs=[])
    assert read_histograms(tmp_path / "out") == read_histograms(blind[0])


def test_blind_models_stay_blind(blind, small, inline, tmp_path):
    result = apply(blind[0], small, tmp_path, inject={"three_prong": 50}, execution=inline)
    assert (result.blind, result.injected["three_prong"].tail) == (True, 0)
    assert_no_tail_event(tmp_path, small)


def test_blind_skim(small, quick, inline, tmp_path):
    result = skim(small, tmp_path, config=quick, blind=True, execution=inline)
    assert (result.blind, result.cutflow["jets_met"]["tail"]) == (True, None)
    assert_no_tail_event(tmp_path, small)
