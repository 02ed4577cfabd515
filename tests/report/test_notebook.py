import json
import pickle
import shutil
from dataclasses import replace

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from conrad_coffea import InputError, Result
from conrad_coffea.report.terminal import summary
from tests.searches import ROOT

FORMAT_1 = ROOT / "tests" / "data" / "format1"


@pytest.fixture
def folder(trained, tmp_path):
    for name in ("result.json", "histograms.json"):
        shutil.copy(trained[0] / name, tmp_path)
    return tmp_path


def edit(path, change):
    path.write_text(json.dumps(change(json.loads(path.read_text()))))


def test_the_folder_is_no_part_of_the_result(trained, folder):
    assert Result.load(folder) == trained[1]
    assert str(trained[0]) not in (folder / "result.json").read_text()


@pytest.mark.parametrize("old", [False, True])
def test_a_result_shows_itself(trained, old):
    result = Result.load(FORMAT_1) if old else trained[1]
    assert repr(result) == f"<Result of conrad run: {result.verdict}>"
    for shown in (result._repr_html_(), summary(result)):
        for expected in (f"excess: {result.z_global:.1f}σ", f"{result.working_points[0].D:,}"):
            assert expected in shown
        assert ("were known exactly" in shown) != old


def test_each_kind_of_panel_is_drawn_on_the_given_axes_alone(trained):
    result, figures, settings = trained[1], pyplot.get_fignums(), dict(matplotlib.rcParams.copy())
    names = result.plot_names()
    assert {"stack_tail/mass", "stack_sideband_ratio/met", "nuisances/impacts", "score_ratio", "plane"} <= set(names)
    for name in {name.partition("/")[0].rstrip("01."): name for name in names}.values():
        ax = Figure().subplots()
        assert result.plot(name, ax) is ax
        assert ax.figure.axes == [ax]
        assert ax.has_data() and ax.get_xlabel(), name
    assert (pyplot.get_fignums(), dict(matplotlib.rcParams.copy())) == (figures, settings)


def test_a_loaded_result_plots_from_any_directory(folder, monkeypatch):
    monkeypatch.chdir(folder)
    result = pickle.loads(pickle.dumps(Result.load("result.json")))
    monkeypatch.chdir(folder.parent)
    ax = result.plot("score")
    assert pyplot.gca() is ax
    pyplot.close(ax.figure)
    observed = dict(ax.get_legend_handles_labels()[0][0].get_xydata())
    assert len(observed) > len(result.working_points)
    assert observed[0.01] == result.working_points[1].A


def test_a_folder_of_format_1_has_the_plots_that_its_histograms_allow(folder):
    def as_released(stored):
        text = json.dumps({name: one for name, one in stored["histograms"].items() if not name.startswith("stack/")})
        return {"format": 1, "histograms": json.loads(text.replace("fitted excess", "sequential test"))}

    edit(folder / "histograms.json", as_released)
    shutil.copy(FORMAT_1 / "result.json", folder)
    result = Result.load(folder)
    figures = {name.partition("/")[0] for name in result.plot_names() if not name.startswith(("latents", "excess_fpr"))}
    assert figures == {"score", "score_ratio", "features", "plane"}
    observed = result.plot("score", Figure().subplots()).get_legend_handles_labels()[0][0]
    assert dict(observed.get_xydata()) == {point.fpr: point.A for point in result.working_points}


def test_an_unknown_name_gets_suggestions(trained):
    with pytest.raises(InputError, match=r'no plot "stack_tail".*stack_tail/mass'):
        trained[1].plot("stack_tail")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (shutil.rmtree, "no longer holds this run"),
        (lambda folder: edit(folder / "result.json", lambda plain: plain | {"seed": 2}), "overwritten by another run"),
        (lambda folder: (folder / "histograms.json").unlink(), "histograms.json cannot be read"),
        (lambda folder: (folder / "histograms.json").write_text("{"), "histograms.json is damaged"),
        (lambda folder: (folder / "histograms.json").write_text('{"format": 9}'), "Upgrade"),
    ],
)
def test_plots_never_come_from_anything_but_the_run(folder, fault, message):
    result = Result.load(folder)
    fault(folder)
    with pytest.raises(InputError, match=message):
        result.plot("plane")
    assert "No significant excess" in result._repr_html_()


def test_a_changed_result_has_no_plots(trained):
    with pytest.raises(InputError, match="changed by hand"):
        replace(trained[1], seed=2).plot_names()
