import json
from dataclasses import replace

import hist
import pytest
import uhi.io.json

from conrad_coffea.config.settings import Config
from conrad_coffea.report.captions import caption
from conrad_coffea.report.figures import compose, draw
from conrad_coffea.report.layout import panels
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.report.style import styled

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def plot_data(trained):
    folder, result = trained
    stored = json.loads((folder / "histograms.json").read_text(), object_hook=uhi.io.json.object_hook)
    histograms = {name: hist.Hist(plain) for name, plain in stored["histograms"].items()}
    return PlotData(result, histograms, result.working_points, [((4.4, 4.3), (4.5, 4.4))], [(0.7, 0.6)])


def emptied(plot_data):
    return {name: histogram * 0 for name, histogram in plot_data.histograms.items()}


def test_a_search_has_every_plot_and_each_has_a_caption(plot_data):
    excess = ["excess_fpr0.1", "excess_fpr0.01", "excess_fpr0.001", "excess_sequential_test"]
    names = plot_data.plot_names()
    assert names == ["score", "sequence", *excess, "features", "latents_data", "latents_control", "plane", "training"]
    assert len({caption(name).title for name in names}) == len(names)
    with styled(plot_data.result.config.plots):
        counts = [len(compose(plot_data, name).axes) for name in names]
    assert counts == [1, 1, 4, 4, 4, 4, 4, 3, 3, 1, 2]


def test_the_excess_plot_holds_the_yields_of_the_result(plot_data):
    point = plot_data.result.working_points[0]
    with styled(plot_data.result.config.plots):
        made = compose(plot_data, "excess_fpr0.1")
    for ax in made.axes:
        data, predicted, _ = ax.get_legend_handles_labels()[0]
        assert data.get_ydata().sum() == point.A
        assert predicted.get_data().values.sum() == pytest.approx(point.corrected)


def test_a_blind_plot_of_features_compares_sidebands(plot_data):
    blind = replace(plot_data, result=replace(plot_data.result, blind=True))
    with styled(plot_data.result.config.plots):
        steps = compose(blind, "features").axes[0].patches
    assert len(steps) == 3
    for values, edges, _ in (patch.get_data() for patch in steps):
        assert not values[edges[:-1] > 1000].any()


def test_without_events_only_the_features_are_drawn(plot_data):
    empty = PlotData(replace(plot_data.result, steps=[]), emptied(plot_data), flow_losses=[((), ())])
    assert empty.plot_names() == ["features"]
    with styled(plot_data.result.config.plots):
        assert [ax.texts[0].get_text() for ax in compose(empty, "features").axes] == ["No events"] * 4


def test_a_scan_with_nothing_defined_is_drawn(plot_data, undefined_point):
    files = draw(replace(plot_data, scan=[undefined_point]), "score")
    assert {suffix: content[:4] for suffix, content in files.items()} == {"png": b"\x89PNG", "pdf": b"%PDF"}


@pytest.mark.parametrize("count", [1, 2, 11])
def test_panels_and_a_long_legend_fit_without_overlap(count):
    with styled(Config().plots):
        made = panels(count, Config())
        for index in range(9):
            made.axes[0].plot([], label=f"/GJets_HT-{index}00/RunII-v2/NANOAODSIM")
        made.share_legend("Title")
        legend, frame = made.figure.legends[0].get_window_extent(), made.figure.bbox
    boxes = [legend, *(ax.bbox for ax in made.axes)]
    assert len(boxes) == count + 1
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(frame.contains(*box.min) and frame.contains(*box.max) for box in boxes)
