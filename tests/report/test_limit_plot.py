import math

import pytest
from matplotlib.figure import Figure

from conrad_coffea.method.likelihood.limits import Limit
from conrad_coffea.report.study_limit import plot_cls, plot_limit


def test_cls_is_drawn_with_the_limits():
    ax = plot_cls([(100, 0.6), (200, 0.0)], Limit(150, (80, 100, 130, 170, 300)), ax=Figure().subplots())
    curve, level, median, observed = ax.lines
    assert curve.get_xydata().tolist() == [[100, 0.6], [200, 0]]
    assert level.get_ydata()[0] == pytest.approx(0.05)
    assert (median.get_xdata()[0], observed.get_xdata()[0]) == (130, 150)
    assert [(band.get_x(), band.get_width()) for band in ax.patches] == [(80, 220), (100, 70)]
    assert ax.get_xlim()[1] > 300


def test_infinite_limits_are_named_and_open_bands_run_to_the_frame():
    ax = plot_cls([(100, 0.9)], Limit(math.inf, (80, *[math.inf] * 4)), ax=Figure().subplots())
    assert "Observed limit: out of reach" in ax.get_legend_handles_labels()[1]
    (band,) = ax.patches
    assert band.get_x() + band.get_width() == pytest.approx(ax.get_xlim()[1])
    assert plot_limit(Limit(math.inf, (math.inf,) * 5), "events", ax=Figure().subplots()).texts
