"""Whole searches of a mixed background, from tables in memory."""

import json

import numpy as np
import pyhf
import pytest

from conrad_coffea import InputError, abcd, apply, run, study_null
from tests.searches import read_columns, read_histograms
from tests.synthetic import events, joined, peak, signal

CHECKS = ["independence", "closure", "goodness", "drift", "simulation"]


def table(role, points, **metadata):
    columns = {"met": points.m, "mass": points.x[:, 0], "tau": points.x[:, 1], "number": np.arange(len(points))}
    columns |= (
        {"up": 1 + 0.2 * (points.m > 1000), "down": 1 - 0.2 * (points.m > 1000)}
        if role in ("background", "signal")
        else {}
    )
    return {"files": columns, "metadata": {"role": role} | metadata}


@pytest.fixture(scope="module")
def fileset():
    """The simulation expects 1,000 top events, and the data hold 1,300."""
    rng = np.random.default_rng(0)
    return {
        "data": table("data", joined(events(rng, 20_000), peak(rng, 1300, 170, 0.4, fall=400)), event_id=["number"]),
        "control": table("control", events(rng, 30_000)),
        "top": table("background", peak(rng, 5000, 170, 0.4, fall=400), cross_section=0.5, uncertainty=0.4),
        "new": table("signal", signal(rng, 1000, mass=300, tau=0.7)),
    }


@pytest.fixture(scope="module")
def config(quick):
    return quick | {"features": ["mass", "tau"], "luminosity": 2, "systematics": {"weights": {"tilt": ["up", "down"]}}}


@pytest.fixture(scope="module")
def plain(tmp_path_factory, fileset, config, inline):
    folder = tmp_path_factory.mktemp("plain")
    return folder, run(fileset, folder, config=config, execution=inline)


def test_the_simulation_is_fitted_and_stacks_up_to_the_data(plain):
    folder, result = plain
    assert result.z_global < 2
    assert [check.name for check in result.checks if check.passed] == CHECKS
    top = next(one for one in result.components if one.name == "top")
    assert top.sideband + top.tail == pytest.approx(1300, rel=0.1)
    assert next(pull.size for pull in result.nuisances if pull.name == "top rate") == 0.4
    stack = read_histograms(folder)["stack/mass"]
    for region in ("sideband", "tail"):
        totals = {name: stack[name, region, :].sum(flow=True).value for name in stack.axes["component"]}
        assert totals.pop("data") == pytest.approx(sum(totals.values()), rel=0.01)


def test_the_corrected_prediction_and_the_workspace_have_the_simulation(plain):
    folder, result = plain
    point, regions = result.working_points[0], read_histograms(folder)["regions"]
    a, b, c, d = abcd(regions["control", "nominal", :, :] + regions["background:top", "nominal", :, :], 0.1).values
    assert point.kappa == pytest.approx(a * d / (b * c))
    assert point.z_plain > 5 > 2 > abs(point.z_local)
    assert point.systematics["tilt"] > 0.02
    workspace = pyhf.Workspace(json.loads((folder / "statistics/workspace_fpr0.1.json").read_text()))
    model = workspace.model()
    assert "tilt" in model.config.parameters
    assert any("non_closure" in name for name in model.config.parameters)
    excess = pyhf.infer.mle.fit(workspace.data(model), model)[model.config.poi_index]
    assert point.A - excess == pytest.approx(point.corrected, abs=0.05 * point.corrected_error)


def test_the_events_that_stand_out_are_named(plain, fileset, inline, tmp_path):
    result = apply(plain[0], fileset, tmp_path, inject={"new": 150}, execution=inline)
    assert result.z_global > 5
    assert "mass 3" in result.verdict or "mass 29" in result.verdict
    assert sum(one.dataset == "new.injected" for one in result.contributors) >= 15
    for one in result.contributors:
        source = fileset[one.dataset.removesuffix(".injected")]["files"]
        assert source["mass"][one.origin["entry"]] == one.values["mass"]
    assert (
        np.median(read_columns(tmp_path, "new.injected")["excess"])
        > 0.5
        > np.median(read_columns(tmp_path, "data")["excess"])
    )


def test_apply_to_reprocessed_training_events_fakes_nothing(plain, fileset, inline, tmp_path):
    columns = fileset["data"]["files"]
    moved = fileset["data"] | {"files": columns | {"mass": np.nextafter(columns["mass"], np.float32(1e9))}}
    again = apply(plain[0], fileset | {"data": moved}, tmp_path, execution=inline)
    assert again.z_global == pytest.approx(plain[1].z_global, abs=0.05)
    assert {(point.z_local, point.z_plain, point.s_over_sqrt_b) for point in again.working_points} == {(None,) * 3}
    assert "Use conrad run" in again.notes[0]
    assert not list(tmp_path.glob("statistics/*_fpr*"))


def test_apply_to_training_events_and_new_ones_keeps_its_significances(plain, fileset, inline, tmp_path):
    later = table("data", events(np.random.default_rng(1), 20_000))
    result = apply(plain[0], fileset | {"later": later}, tmp_path, execution=inline)
    assert result.working_points[0].z_local is not None
    assert (tmp_path / "statistics/workspace_fpr0.1.json").exists()


def test_max_events_does_not_change_the_test(plain, fileset, config, inline, tmp_path):
    result = run(
        fileset,
        tmp_path,
        config=config | {"max_events": 8000, "validation_cut": plain[1].validation_cut},
        execution=inline,
    )
    assert (result.z_global, result.components) == (plain[1].z_global, plain[1].components)


def test_a_simulation_far_above_the_data_is_refused(fileset, config, inline, tmp_path):
    with pytest.raises(InputError, match=r"\(top\) expect 1,000,000 events, but the data have 21,300.*luminosity"):
        run(fileset, tmp_path, config=config | {"luminosity": 2000}, execution=inline)


def test_pseudo_experiments_with_drawn_nuisances(fileset, config, inline, tmp_path):
    study = study_null(
        fileset, tmp_path, config=config, toys=20, flow_every=50, events=8000, blind=True, execution=inline
    )
    assert max(study.z) < 3.5
    assert study.mean < 0.5
