import math

import hist
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from conrad_coffea.report.errorbars import poisson_interval
from conrad_coffea.report.panels.curves import plot_flow_losses
from conrad_coffea.report.panels.distributions import plot_excess, plot_feature, plot_latent, plot_latent_ratio
from conrad_coffea.report.panels.regions import plot_plane, plot_score, plot_score_ratio


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def histogram(name, labels, bins=3, low=0, high=3):
    categories = hist.axis.StrCategory(labels, name=name, overflow=False)
    return hist.Hist(categories, hist.axis.Regular(bins, low, high, name="value", label="mass"), storage="weight")


def test_poisson_intervals_are_the_tabulated_ones():
    low, high = poisson_interval(np.array([0.0, 1, 10]))
    assert low == pytest.approx([0, 0.173, 6.89], abs=0.005)
    assert high == pytest.approx([1.84, 3.30, 14.27], abs=0.005)


def test_features_are_shares_of_all_events_and_empty_datasets_are_left_out(ax):
    filled = histogram("dataset", ["a", "empty", "_tiny"])
    filled.fill("a", [0.5, 1.5, 1.5, 99]).fill("_tiny", [2.5], weight=1e-12)
    drawn = labelled(plot_feature(filled, ax=ax))
    assert {label: list(patch.get_data().values) for label, patch in drawn.items()} == {
        "a": [0.25, 0.5, 0],
        "\u200b_tiny": [0, 0, 1],
    }
    assert ax.get_ylim()[1] > 0.5


def test_latents_are_compared_with_the_unit_normal(ax):
    filled = histogram("zone", ["lower", "tail"], bins=4, low=-2, high=2).fill("lower", [-1.5, -0.5, 0.5, 0.5, 9])
    drawn = labelled(plot_latent(filled, {"lower": "low"}, ax=ax))
    normal = np.diff(stats.norm.cdf([-2, -1, 0, 1, 2]))
    assert list(drawn) == ["Unit normal", "low"]
    assert drawn["Unit normal"].get_data().values == pytest.approx(normal)
    assert drawn["low"].get_data().values == pytest.approx([0.2, 0.2, 0.4, 0])
    ratio = plot_latent_ratio(filled, ax=Figure().subplots()).lines[-1].get_ydata()
    assert ratio == pytest.approx([0.2, 0.2, 0.4, np.nan] / normal, nan_ok=True)


def test_the_excess_keeps_its_overflow_and_outlines_the_injected_events(ax):
    filled = histogram("source", ["data", "predicted", "injected"])
    filled.fill("data", [0.7, 2.5, 7, 8]).fill("predicted", [0.7, 2.5], weight=0.5).fill("injected", [7])
    drawn = labelled(plot_excess(filled, ax=ax, within=(0, math.inf)))
    assert drawn["Data"].get_xydata().tolist() == [[0.5, 1], [2.5, 3]]
    assert list(drawn["Background"].get_data().values) == [0.5, 0, 0.5]
    assert list(drawn["Statistical uncertainty"].get_data().values) == [1, 0.5, 1]
    assert list(drawn["With the injected events"].get_data().values) == [0.5, 0, 1.5]
    assert not drawn["With the injected events"].get_fill()


def test_observed_and_predicted_leave_out_what_is_undefined(ax, point, undefined_point):
    scan = [undefined_point, point(true_background=23)]
    drawn = {label: line.get_ydata() for label, line in labelled(plot_score(scan, ax=ax)).items()}
    assert {label: values[1] for label, values in drawn.items()} == {
        "Observed": 50,
        "Predicted, κ·B·C/D": 25,
        "Plain B·C/D": 20,
        "True background": 23,
    }
    assert all(np.isnan(values[0]) for values in drawn.values())
    _, plain, _, corrected = plot_score_ratio(scan, ax=Figure().subplots()).lines
    assert (plain.get_ydata()[1], corrected.get_ydata()[1]) == (2.5, 2)


@pytest.mark.parametrize(("blind", "cut"), [(False, 1000), (True, 850)])
def test_each_region_of_the_plane_is_labelled_in_its_corner(ax, result, point, blind, cut):
    plane = hist.Hist(hist.axis.Regular(4, 700, 1500, label="met"), hist.axis.Regular(4, 0, 4), storage="weight")
    plane.fill([750, 750, 5000], [0.5, 0.5, 3.5])
    points = {"validation_points" if blind else "working_points": [point()]}
    plot_plane(plane, result(blind=blind, validation_cut=850.0, **points), ax=ax)
    corners = {text.get_text(): (text.get_position()[0] > cut, text.get_position()[1] > 2) for text in ax.texts}
    assert bool(corners.pop("Blind", None)) == blind
    assert corners == {
        "A\n50": (True, True),
        "B\n100": (False, True),
        "C\n2,000": (True, False),
        "D\n10,000": (False, False),
    }
    image = ax.images[0].get_array()
    assert (image[0, 0], image[3, 3], image.sum()) == (2, 1, 3)


def test_each_member_has_its_curves_under_one_label(ax):
    drawn = labelled(plot_flow_losses([((4, 3), (5, 4)), ((2,), (1,))], ax=ax))
    assert len(ax.lines) == 4
    assert {label: line.get_xydata().tolist() for label, line in drawn.items()} == {
        "Training events": [[1, 4], [2, 3]],
        "Held-out events": [[1, 5], [2, 4]],
    }
