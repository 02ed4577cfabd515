import io

import numpy as np
import pytest
from matplotlib.image import imread

from conrad_coffea.config.settings import Config
from conrad_coffea.method.excess.findings import Pull
from conrad_coffea.report.drawing.layout import DPI, Sheet
from conrad_coffea.report.panels.nuisances import plot_pulls
from conrad_coffea.report.style import plain_log_ticks, render, styled

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def assert_all_ink_lies_within_the_boxes(sheet):
    boxes = sheet.boxes([str(index) for index in range(len(sheet.axes))])
    ink = imread(io.BytesIO(render(sheet.figure)["png"])).min(axis=2) < 0.9
    for left, top, wide, high in boxes.values():
        inside = ink[top + 1 : top + high - 1, left + 1 : left + wide - 1]
        assert inside.any()
        inside[:] = False
    assert not ink.any()


@pytest.mark.parametrize(("count", "ratio", "style"), [(1, False, "CMS"), (2, True, "LHCb"), (5, False, "plain")])
def test_long_labels_and_a_long_legend_keep_to_their_boxes(count, ratio, style):
    config = Config(plots={"style": style, "label": "Work in progress", "energy": 13}, luminosity=138)
    with styled(config.plots):
        sheet = Sheet(count, config, ratio=ratio)
        for ax in sheet.axes + sheet.ratios:
            ax.set(xlim=(0, 2000), ylim=(0, 900_000), xlabel="W" * 48, ylabel="W" * 48)
        for index in range(9):
            sheet.axes[0].plot([], label=f"/GJets_HT-{index}00/RunII-v2/NANOAODSIM" + "W" * index)
        sheet.finish("Title " * 20)
        assert_all_ink_lies_within_the_boxes(sheet)


def test_long_names_of_rows_keep_to_their_box():
    pulls = [Pull("small", "drift", 0.1, 1, None, None), Pull("W" * 80, "drift", -1, 1, 0.02, None)]
    with styled(Config().plots):
        sheet = Sheet(2, Config(), rows=2)
        for ax in sheet.axes:
            plot_pulls(pulls, ax=ax)
        sheet.finish(None)
        assert_all_ink_lies_within_the_boxes(sheet)


def test_numbers_stand_where_matplotlib_puts_those_values():
    with styled(Config().plots):
        sheet = Sheet(1, Config())
        (ax,) = sheet.axes
        ax.set(xlim=(3.1e7, -1e7), yscale="log", ylim=(0.3, 700), xlabel="x")
        plain_log_ticks(ax.yaxis)
        sheet.axes[0].plot([], label="shifts the panel")
        sheet.finish("")
    words = {word.line: word for word in sheet.lettering.words}
    expected = ax.transData.transform([(-1e7, 10), (3e7, 100)]) / DPI
    found = [(words["−1"].x, words["10"].y), (words["3"].x, words["100"].y)]
    np.testing.assert_allclose(found, expected)
    assert "x in units of 1e7" in words
    assert "1000" not in words
