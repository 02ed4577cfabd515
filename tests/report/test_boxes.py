from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from conrad_coffea.report.panels.boxes import (
    plot_by_m,
    plot_by_m_ratio,
    plot_channels,
    plot_limits,
    plot_map,
    plot_p_values,
)
from conrad_coffea.report.panels.nuisances import plot_correlations
from conrad_coffea.report.survey import Survey

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def survey(result, findings):
    return Survey.of(result(**findings()))


def drawn(plot, *arguments, **options):
    handles, labels = plot(*arguments, ax=Figure().subplots(), **options).get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def levels_at(patches, point):
    return [
        label for label, patch in patches.items() if len(patch.get_path()) and patch.get_path().contains_point(point)
    ]


def test_p_values_are_the_one_sided_normal_ones_and_open_ends_reach_the_span(survey):
    x, p = drawn(plot_p_values, survey.ranges["mass"], "mass", (0, 600))["Fixed boxes"].get_data()
    assert list(x) == [0, 270, 270, 600]
    assert p[::2] == pytest.approx([0.8413, 0.00135], rel=1e-3)


def test_the_legend_names_only_the_levels_in_the_frame(survey):
    assert list(drawn(plot_p_values, survey.ranges["mass"], "mass", (0, 600))) == ["Fixed boxes", "Local 3σ"]


def test_each_window_shows_its_most_significant_box(survey):
    assert [(box.cuts["met"], box.z_local) for box in survey.highest("met")] == [((1000, 1200), 4.0)]


def test_limits_become_cross_sections(survey):
    found = drawn(plot_limits, survey.ranges["mass"], "mass", (0, 600), luminosity=4)
    assert [list(line.get_ydata()[::2]) for line in found.values()] == [[3, 22.5], [5, 10]]


def test_expected_limits_have_their_bands(survey):
    ranges = [replace(box, expected_limits=[8, 12, 20, 28, 40]) for box in survey.ranges["mass"]]
    found = drawn(plot_limits, ranges, "mass", (0, 600), luminosity=4)
    bands = [found[label].get_data() for label in ("95% expected", "68% expected")]
    assert [(band.baseline[0], band.values[0]) for band in bands] == [(2, 10), (3, 7)]


def test_a_map_colours_each_box_by_its_significance(survey):
    found = drawn(plot_map, survey.planes["mass", "met"], {"mass": (0, 600), "met": (700, 2000)}, "MET")
    assert [levels_at(found, point) for point in ((100, 1100), (400, 1100))] == [["Below −2σ"], ["3σ to 5σ"]]


def test_the_excess_along_the_tail_variable(findings):
    arguments = findings()["leading"].by_m, "met", (700, 2000)
    found = drawn(plot_by_m, *arguments)
    assert found["Data"].get_xydata().tolist() == [[850, 500], [1500, 263]]
    assert list(found["Uncertainty"].get_data().values) == [530, 125]
    assert plot_by_m_ratio(*arguments, ax=Figure().subplots()).lines[-1].get_ydata() == pytest.approx([1, 263 / 115])


def test_each_channel_has_its_row(findings):
    ax = plot_channels(findings()["leading"].channels, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["mass", "2018"]
    assert np.array(ax.collections[0].get_segments()).tolist() == [[[270, 0], [330, 0]], [[68, 1], [108, 1]]]


def test_correlations_stand_in_their_row_and_column(findings):
    found = drawn(plot_correlations, findings()["nuisances"], {"top rate": {"top rate": 1, "mass": -0.3}})
    assert [levels_at(found, point) for point in ((0, 0), (1, 0), (0, 1))] == [["Above 0.5"], ["−0.5 to −0.2"], []]
