from dataclasses import replace

import pytest

from conrad_coffea.config.settings import Config
from conrad_coffea.formats.provenance import Reading
from conrad_coffea.output.histograms.files import read_histograms
from conrad_coffea.report.drawing.catalogue import plan
from conrad_coffea.report.figures import compose, draw
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.report.style import styled
from conrad_coffea.report.words.captions import caption

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def plot_data(trained):
    return read_histograms(*trained)


def composed(plot_data, name):
    with styled(plot_data.result.config.plots):
        return compose(plot_data, plan(plot_data, name))


def emptied(plot_data):
    return {name: histogram * 0 for name, histogram in plot_data.histograms.items()}


def test_a_search_has_every_figure_and_each_has_a_caption(plot_data):
    core = ["excess_core"] * bool(plot_data.result.excesses)
    excess = dict.fromkeys([*core, "excess_fpr0.1", "excess_fpr0.01", "excess_fpr0.001"], 4)
    expected = {"stack_tail": 4, "stack_validation": 4, "stack_sideband": 4, "nuisances": 3, "score": 1, **excess}
    expected |= {"excess_by_m": 1, "p_values": 4, "p_maps": 6, "limits": 3, "features": 4, "spectrum": 1}
    expected |= {"latents_data": 3, "latents_control": 3, "plane": 1, "training": 1}
    names = plot_data.figure_names()
    assert {name: len(plan(plot_data, name).panels) for name in names} == expected
    assert len({caption(name)[0] for name in names}) == len(names)


def test_the_stack_holds_the_events_of_the_result(plot_data):
    result = plot_data.result
    made = composed(plot_data, "stack_tail")
    for ax in made.axes[1:]:
        handles, labels = ax.get_legend_handles_labels()
        assert handles[labels.index("Data")].get_ydata().sum() == result.cutflow["jets_met"]["tail"]
        total = handles[labels.index("Fitted background")].get_data().values.sum()
        assert total == pytest.approx(sum(component.tail for component in result.components))
    assert made.axes[0].get_xlim()[0] == 1000
    assert [ax.get_xlabel() for ax in made.ratios[:2]] == ["MET [GeV]", "Jet mass [GeV]"]


def test_the_columns_of_a_table_have_only_the_labels_and_units_that_the_user_gives(plot_data):
    config = Config(plots={"labels": {"met": "pair pT", "tau21": "$x"}, "units": {"met": "TeV", "tau32": "mm"}})
    table = replace(plot_data, result=replace(plot_data.result, config=config, datasets={"pairs": Reading()}))
    planned = plan(table, "stack_tail")
    assert [panel.xlabel for panel in planned.panels] == ["pair pT [TeV]", "mass", r"\$x", "tau32 [mm]"]
    assert planned.legend == "Tail, pair pT > 1000 TeV"


def test_the_excess_plot_holds_the_yields_of_the_result(plot_data):
    point = plot_data.result.working_points[0]
    for ax in composed(plot_data, "excess_fpr0.1").axes[1:]:
        data, predicted, *_ = ax.get_legend_handles_labels()[0]
        assert data.get_ydata().sum() == point.A
        assert predicted.get_data().values.sum() == pytest.approx(point.corrected)


def test_a_blind_plot_of_features_compares_sidebands(plot_data):
    blind = replace(plot_data, result=replace(plot_data.result, blind=True))
    steps = composed(blind, "features").axes[0].patches
    assert len(steps) == 3
    for values, edges, _ in (patch.get_data() for patch in steps):
        assert not values[edges[:-1] > 1000].any()


def test_without_events_only_the_features_are_drawn(plot_data):
    empty = PlotData(
        replace(plot_data.result, nuisances=[], survey=[], leading=None, spectrum=None),
        emptied(plot_data),
        flow_losses=[((), ())],
    )
    assert empty.figure_names() == ["features"]
    assert [ax.texts[0].get_text() for ax in composed(empty, "features").axes] == ["No events"] * 4


def test_a_scan_with_nothing_defined_is_drawn(plot_data, undefined_point):
    files = draw(replace(plot_data, scan=[undefined_point]), "score")
    assert {suffix: content[:4] for suffix, content in files.items()} == {"png": b"\x89PNG", "pdf": b"%PDF"}
