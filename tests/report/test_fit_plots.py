from functools import partial

import hist
import numpy as np
import pytest
from matplotlib.figure import Figure

from conrad_coffea.method.excess.findings import Pull
from conrad_coffea.report.panels.nuisances import MOST_ROWS, leading, plot_impacts, plot_pulls
from conrad_coffea.report.panels.stacks import plot_stack, plot_stack_ratio

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def stack(**events):
    components = hist.axis.StrCategory(events, name="component", overflow=False)
    filled = hist.Hist(components, hist.axis.Regular(3, 0, 3, name="value"), storage="weight")
    for name, weights in events.items():
        filled.fill(name, [0.5, 1.5, 99], weight=weights)
    return filled


def drawn(plot, histogram):
    handles, labels = plot(histogram, ax=Figure().subplots()).get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def test_components_add_up_and_a_negative_one_takes_away():
    events = {"control": [80, 40, 8], "background:$top$": [20, 10, 2], "learned:1": [0, -10, 0]}
    histogram = stack(data=[100, 44, 30], excess=[0, 0, 15], **events)
    found = drawn(plot_stack, histogram)
    assert list(found.pop("Data").get_ydata()) == [100, 44, 30]
    assert list(found.pop("Fitted background").get_data().values) == [100, 40, 10]
    del found["Statistical uncertainty"]
    overflow = found.pop("Includes the overflow")
    assert (overflow.get_x(), overflow.get_width()) == (2, 1)
    assert {label: (list(one.get_data().baseline), list(one.get_data().values)) for label, one in found.items()} == {
        r"Simulated \$top\$": ([0, 0, 0], [20, 10, 2]),
        "Control": ([20, 10, 2], [100, 50, 10]),
        "Learned component 1, negative": ([100, 50, 10], [100, 40, 10]),
        "Fitted excess": ([100, 40, 10], [100, 40, 25]),
    }
    ratio = drawn(plot_stack_ratio, histogram)
    assert ratio["Data"].get_ydata() == pytest.approx([1, 1.1, 3])
    assert ratio["Fitted excess"].get_data().values == pytest.approx([1, 1, 2.5])
    assert ratio["Statistical uncertainty"].get_data().values == pytest.approx([1 + np.hypot(0.8, 0.2)] * 3)


def test_data_without_background_are_marked_beyond_the_ratio():
    histogram = stack(data=[100, 90, 5], control=[100, 1, 0], excess=[0, 0, 0])
    marks = plot_stack_ratio(histogram, ax=Figure().subplots()).lines[-1]
    assert (marks.get_marker(), list(marks.get_xdata())) == ("^", [1.5, 2.5])


def test_an_empty_stack_says_so():
    histogram = stack(data=[0] * 3, control=[0] * 3, excess=[0] * 3)
    assert plot_stack(histogram, ax=Figure().subplots(), log=True).texts[0].get_text() == "No events"
    assert np.isfinite(plot_stack_ratio(histogram, ax=Figure().subplots()).get_ylim()).all()


def test_the_largest_impacts_are_shown_and_so_is_a_strong_pull():
    many = [Pull(f"n{index}", "drift", 0.1, 0.9, 0.02, -index / 100) for index in range(1, 61)]
    shown = leading([Pull("strong", "drift", -3.0, 0.5, None, 0.0), *many])
    assert [one.name for one in shown] == [*(f"n{60 - index}" for index in range(MOST_ROWS - 1)), "strong"]
    ax = plot_pulls(shown, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()][:: MOST_ROWS - 1] == ["n60 (±2%)", "strong"]
    assert ax.collections[0].get_segments()[-1].tolist() == [[-3.5, MOST_ROWS - 1], [-2.5, MOST_ROWS - 1]]
    assert plot_impacts(shown, ax=Figure().subplots()).patches[0].get_width() == -0.6


def test_the_band_adds_the_systematic_errors_of_joined_bins_linearly():
    histogram = stack(data=[1, 1, 1], control=[3, 3, 3], excess=[0, 0, 0])
    band = hist.Hist(histogram.axes["value"], storage="weight").fill([0.5, 2.5, 99], weight=[4, 1, 3])
    values, _, baseline = drawn(partial(plot_stack, band=band), histogram)["Total uncertainty"].get_data()
    assert (values - baseline) / 2 == pytest.approx([5, 3, 5])


@pytest.mark.parametrize("within", [(0.97, np.inf), (0.4, np.inf), (-np.inf, 4.03), (1.6, 4.7)])
def test_a_flat_spectrum_stays_flat_wherever_a_cut_falls_in_a_bin(within):
    values = np.arange(0.0005, 6, 0.001)
    values = values[(values > within[0]) & (values <= within[1])]
    components = hist.axis.StrCategory(["data", "control", "excess"], name="component", overflow=False)
    filled = hist.Hist(components, hist.axis.Regular(6, 0, 6, name="value"), storage="weight")
    found = drawn(partial(plot_stack, within=within), filled.fill("data", values).fill("control", values))
    assert found["Data"].get_ydata() == pytest.approx(1000)
    assert np.diff(found["Control"].get_data().edges).min() > 0.5
