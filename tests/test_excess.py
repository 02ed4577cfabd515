"""An excess from the run that finds it to its refit and its confirmation."""

import json
import re
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from conrad_coffea import InputError, confirm, run
from conrad_coffea.output.histograms.files import read_histograms as read_plot_data
from conrad_coffea.report.figures import draw
from conrad_coffea.report.page import html
from tests.analyses import CONFIG, background, resonance, table
from tests.refits import assert_refits, pyhf_significance, workspace_of
from tests.searches import ROOT, read_columns, read_histograms

PLOTS = {"draw": False, "labels": {"met": "recoil", "mass": "m(J)", "tau": "N₂"}}


@pytest.fixture(scope="module")
def search(tmp_path_factory, quick, inline):
    def search(*data):
        folder, datasets = (
            tmp_path_factory.mktemp("run"),
            {"data": table("data", *data), "control": table("control", background(2))},
        )
        return folder, run(datasets, folder, config=quick | CONFIG | {"plots": PLOTS}, execution=inline)

    return search


@pytest.fixture(scope="module")
def found(search):
    return search(background(1), resonance(3, 120))


@pytest.fixture(scope="module")
def nothing(search):
    return search(background(1))


def test_the_files_give_the_local_significance(found, nothing):
    assert found[1].z_global > 5
    assert found[1].leading == found[1].excesses[0]
    assert not nothing[1].excesses
    for folder, result in (found, nothing):
        assert_refits(folder, result.leading)


def test_forty_events_in_an_empty_place_refit_too(search):
    folder, result = search(background(1), resonance(3, 40, mass=600, tau=0.1))
    assert result.excesses[0].region.expected < 3
    assert_refits(folder, result.excesses[0])


def test_a_lump_beyond_the_last_control_event_is_tested_and_listed(search):
    lump = resonance(3, 70, mass=900, tau=0.3).assign(met=np.linspace(6000, 6400, 70))
    result = search(background(1), lump)[1]
    # The spectrum of M is free, so the few control events of the last slice limit the significance.
    assert result.z_global > 4
    assert result.stray_events == 70
    assert all(one.values["met"] >= 6000 for one in result.strays)
    assert "far beyond all background: 70" in result.verdict


def test_the_columns_and_the_histogram_hold_the_counts_of_the_workspace(found):
    folder, result = found
    data, control, histogram = (
        read_columns(folder, "data"),
        read_columns(folder, "control"),
        read_histograms(folder)["excess_bins"],
    )
    counts = {
        name.rpartition("data_")[2]: seen
        for name, (seen,) in workspace_of(folder / "statistics/excess.json").observations.items()
    }
    for at, name in enumerate(histogram.axes["bin"]):
        assert np.sum(data["bin"] == at) == histogram["data", name].value == counts.get(name, 0)
        assert control["fitted_weight"][control["bin"] == at].sum() == pytest.approx(histogram["control", name].value)
    assert control["fitted_weight"].sum() == pytest.approx(15_000, rel=0.01)
    for box in (*result.survey, *result.leading.by_m):
        inside = [
            (data[name] > np.float32(low if low is not None else -np.inf))
            & (data[name] <= np.float32(high if high is not None else np.inf))
            for name, (low, high) in box.cuts.items()
        ]
        assert np.all(inside, axis=0).sum() == box.observed


def passing(events, cuts):
    """By the cuts as they are printed."""
    for name, (low, high) in cuts.items():
        events = events[events[name].between(-np.inf if low is None else low, high or np.inf, inclusive="right")]
    return events


@pytest.mark.parametrize("name", ["met", "mass", "tau"])
def test_an_n_minus_one_histogram_has_the_other_cuts_and_the_true_background(found, name):
    folder, result = found
    region = result.leading.region
    histogram = read_histograms(folder)[f"n_minus_one/{name}"]
    edges = histogram.axes["value"].edges
    other_cuts = {"met": (1000, None)} | {other: ends for other, ends in region.cuts.items() if other != name}

    def counts(events):
        return np.histogram(passing(events, other_cuts)[name], edges + 1e-6 * np.ptp(edges))[0]

    data = counts(background(1)) + counts(resonance(3, 120))
    assert histogram["data", :].values().tolist() == data.tolist()
    truth = counts(background(7, 300_000)) / 20
    assert np.all(np.abs(histogram["control", :].values() - truth) < 4 * np.sqrt(truth + 1))
    assert histogram["excess", :].values().sum() == pytest.approx(counts(resonance(3, 120)).sum(), rel=0.25)

    centres = np.concatenate([[-np.inf], histogram.axes["value"].centers, [np.inf]])
    inside = [region.allows(name, centre) for centre in centres]
    assert histogram["data", :].values(flow=True)[inside].sum() == region.observed
    assert histogram["control", :].values(flow=True)[inside].sum() == pytest.approx(region.expected)


def test_the_page_leads_with_n_minus_one_plots_that_name_the_other_cuts(found):
    folder, result = found
    ax = result.plot("n_minus_one/mass", Figure().subplots())
    assert [line.get_xdata()[0] for line in ax.lines if line.get_label() == "Cut of the region"] == list(
        result.leading.region.cuts["mass"]
    )
    applied = ax.texts[0].get_text()
    assert ("recoil" in applied, "N₂" in applied, "m(J)" in applied) == (True, True, False)
    plot_data = read_plot_data(folder, result)
    page = html(result, {name: draw(plot_data, name)["png"] for name in ("n_minus_one", "excess_by_m")})
    assert re.findall('href="#plot-(.*?)"', page)[0] == "n_minus_one"


@pytest.mark.parametrize(
    ("name", "peak", "far"), [("met", (1050, 1400), (1600, np.inf)), ("mass", (230, 270), (0, 130))]
)
def test_the_p_value_falls_to_the_quoted_one_at_the_signal_and_only_there(found, name, peak, far):
    result = found[1]
    handles, labels = result.plot(f"p_values/{name}", Figure().subplots()).get_legend_handles_labels()
    positions, p_values = handles[labels.index("The candidate, sliding")].get_xydata().T
    significances = norm.isf(p_values)
    assert significances.max() == pytest.approx(result.leading.z_local, abs=0.5)
    assert peak[0] < positions[np.argmax(significances)] < peak[1]
    assert significances[(far[0] < positions) & (positions < far[1])].max() < 3


def test_the_checks_use_the_labels_of_the_config(found, nothing):
    for _, result in (found, nothing):
        messages = " ".join(check.message for check in result.checks)
        assert "recoil" in messages
        assert "m(J)" in messages or "N₂" in messages
        assert not re.search(r"\b(met|mass|tau)\b", messages)


def test_the_survey_of_a_null_result_is_unit_normal_or_narrower(nothing):
    result = nothing[1]
    pulls = [
        (box.observed - box.expected) / np.hypot(box.expected_error, box.expected**0.5)
        for box in result.survey
        if box.expected > 10
    ]
    assert 0.7 < np.std(pulls) < 1.3
    assert max(abs(box.z_local) for box in result.survey) < 3.7
    assert all(box.limit > max(box.observed - box.expected, 2.5) for box in result.survey)
    assert result.goodness.p > 0.001


@pytest.fixture
def again(tmp_path, inline):
    def again(folder, *data, control=5, **options):
        datasets = {
            "new": table("data", *data),
            "other": table("control", background(control)),
            "x": table("signal", resonance(9, 500)),
        }
        return confirm(folder, datasets, tmp_path / "confirm", execution=inline, **options)

    return again


def test_an_excess_is_confirmed_without_a_trials_factor(found, again, tmp_path):
    result = again(found[0], background(4), inject={"x": 55})
    assert result.z_global == result.excesses[0].z_local > 3.5
    assert result.verdict.startswith("The excess is confirmed")
    assert not any("background was raised" in note for note in result.notes)
    assert result.leading.region.cuts == found[1].leading.region.cuts
    assert pyhf_significance(tmp_path / "confirm/statistics/excess.json") == pytest.approx(result.z_global, abs=0.3)
    assert abs(again(found[0], background(4)).z_global) < 2.5


def test_a_fluctuation_of_a_shared_control_does_not_confirm_itself(nothing, again):
    results = [again(nothing[0], background(seed), control=2) for seed in range(10, 12)]
    assert np.mean([one.z_global for one in results]) < 1
    assert any("shares events with the first run" in note for note in results[0].notes)


@pytest.mark.parametrize("change", [lambda old: old, lambda old: old[::10], lambda old: old * [1.001, 1.01, 0.99]])
def test_the_same_events_are_refused(found, again, change):
    with pytest.raises(InputError, match="new holds events of the run"):
        again(found[0], background(4), change(background(1)))


@pytest.mark.parametrize(("control", "words"), [(2, "shares events with the first run"), (5, "only the files")])
def test_a_control_whose_columns_are_gone_is_compared_by_its_files(found, again, tmp_path, control, words):
    copy = shutil.copytree(found[0], tmp_path / "copy", ignore=shutil.ignore_patterns("control", ".conrad"))
    assert any(words in note for note in again(copy, background(4), control=control).notes)


def test_runs_that_cannot_be_confirmed(found, again, tmp_path):
    with pytest.raises(InputError, match="Repeat the run with this version"):
        again(ROOT / "tests/data/format2", background(4))
    copy = shutil.copytree(found[0], tmp_path / "copy", ignore=shutil.ignore_patterns("columns", ".conrad"))
    with pytest.raises(InputError, match="lacks some of its columns"):
        again(copy, background(4))
    (copy / "statistics/excess_bins.json").write_text(json.dumps({"format": 9}))
    with pytest.raises(InputError, match="Upgrade"):
        again(copy, background(4))
