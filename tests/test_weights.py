"""Weighted simulation as the control, and as the signal."""

import json

import awkward as ak
import numpy as np
import pytest

from conrad_coffea import abcd, run
from tests.rootfiles import as_nanoaod, read_delphes, write_nanoaod
from tests.searches import EXAMPLE, count_regions, dataset, read_columns, read_histograms, yields

EVENTS = 40_000


@pytest.fixture(scope="module")
def background():
    """Independent samples of one process, in NanoAOD layout, so that a rightly weighted control is exact."""
    data = as_nanoaod(read_delphes(EXAMPLE / "jets_met_1.root", 10_000))
    return data, as_nanoaod(read_delphes(EXAMPLE / "jets_met_2.root", EVENTS))


@pytest.fixture(scope="module")
def search(tmp_path_factory, background, quick, inline):
    data = dataset("data", write_nanoaod(tmp_path_factory.mktemp("data") / "data.root", background[0]))

    def search(*controls, signals=None, **config):
        """Each control is its rows, their weights and its metadata."""
        folder, fileset = tmp_path_factory.mktemp("search"), {"data": data} | (signals or {})
        for index, (rows, weights, metadata) in enumerate(controls):
            branches = {name: array[rows] for name, array in background[1].items()}
            branches["genWeight"] = np.broadcast_to(weights, EVENTS)[rows].astype(np.float32)
            fileset[f"mc{index}"] = dataset("control", write_nanoaod(folder / f"mc{index}.root", branches), **metadata)
        return folder / "out", run(fileset, folder / "out", config=quick | config, execution=inline)

    return search


@pytest.fixture(scope="module")
def heavy(background):
    return ak.to_numpy(ak.fill_none(ak.firsts(background[1]["FatJet_mass"]), 0)) > 120


def mismodelling(folder):
    """The largest mean of the data's latents, which is zero for a flow that has learned their density."""
    columns = read_columns(folder, "data")
    return max(abs(columns[f"z_{axis}"].mean()) for axis in range(3))


def assert_closes(folder, result):
    assert mismodelling(folder) < 0.15
    assert abs(result.z_global) < 3.5
    assert result.means["mc0"]["mass"] == pytest.approx(result.means["data"]["mass"], rel=0.03)


def test_inverse_weights_undo_a_thinning(search, heavy):
    kept = ~heavy | (np.arange(EVENTS) % 4 == 0)
    assert_closes(*search((kept, np.where(heavy, 4, 1), {})))
    folder, _ = search((kept, np.where(heavy, 4, 1), {"weighted": False}))
    assert mismodelling(folder) > 0.3


def test_tiny_weights_change_no_yield(search, heavy):
    rows, weights = slice(10_000), np.where(heavy, 2, 1)
    classifier = {"members": 1, "rounds": 15, "folds": 3, "template": "control"}
    (_, plain), (_, tiny) = (search((rows, weights * scale, {}), classifier=classifier) for scale in (1, 1e-12))
    assert yields(tiny) == yields(plain)
    assert tiny.z_global == pytest.approx(plain.z_global, abs=1e-4)
    assert tiny.working_points[0].corrected_error == pytest.approx(plain.working_points[0].corrected_error, 1e-4)


def test_negative_weights_keep_their_sign(search, heavy):
    # Heavy jets average to the weight of the others only if the signs count.
    weights = np.where(heavy, np.where(np.arange(EVENTS) % 4 == 0, -2, 2), 1)
    classifier = {"members": 1, "rounds": 15, "folds": 3, "template": "control"}
    assert_closes(*search((slice(None), weights, {}), classifier=classifier))


def test_processes_are_pooled_by_cross_section(search, heavy):
    rare = heavy & (np.arange(EVENTS) % 4 == 0)
    shares = {"mc0": 1 - heavy.mean(), "mc1": heavy.mean()}
    folder, result = search(
        (~heavy, 1e-9, {"cross_section": shares["mc0"]}), (rare, 300, {"cross_section": shares["mc1"]}), luminosity=2
    )
    for name, share in shares.items():
        efficiency = result.cutflow[name]["selected"] / result.cutflow[name]["read"]
        assert read_columns(folder, name)["weight"].sum() == pytest.approx(2000 * share * efficiency)
    assert mismodelling(folder) < 0.15


def test_systematics_reach_the_histogram_and_the_workspace(search, tmp_path):
    branches = as_nanoaod(read_delphes(EXAMPLE / "three_prong.root"))
    branches |= {"puUp": np.full(4000, 1.25), "puDown": np.full(4000, 0.5)}
    signals = {"z": dataset("signal", write_nanoaod(tmp_path / "z.root", branches), cross_section=0.1)}
    systematics = {"met_scale": 0.05, "jet_mass_scale": 0.1, "weights": {"pileup": ["puUp", "puDown"]}}
    folder, _ = search((slice(10_000), 1, {}), signals=signals, systematics=systematics)

    regions, columns = read_histograms(folder)["regions"], read_columns(folder, "z")
    found = {name: abcd(regions["signal:z", name, :, :], 0.1) for name in regions.axes["variation"]}
    nominal = found["nominal"]
    assert nominal.values == pytest.approx(count_regions(columns, 0.1, weights=100 / 4000))
    assert found["pileup_up"].values == pytest.approx(1.25 * np.array(nominal.values))
    shifted = found["met_scale_down"]
    assert np.sum(columns["met"] * 0.95 > 1000) / 40 == pytest.approx(shifted.A + shifted.C)

    channel = json.loads((folder / "statistics/workspace_fpr0.1_z.json").read_text())["channels"][0]
    modifiers = {modifier["name"]: modifier["data"] for modifier in channel["samples"][1]["modifiers"]}
    for name in ("pileup", "met_scale", "jet_mass_scale"):
        expected = {"lo": found[f"{name}_down"].A / nominal.A, "hi": found[f"{name}_up"].A / nominal.A}
        assert modifiers[name] == pytest.approx(expected)
        assert name in (folder / "statistics/datacard_fpr0.1_z.txt").read_text()
