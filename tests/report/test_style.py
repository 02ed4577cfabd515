import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import cbook
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config, Plots
from conrad_coffea.report.style import axis_label, plain_log_ticks, render, stamp, styled, text


def stamped(config):
    with styled(config.plots):
        ax = Figure().subplots()
        stamp(ax, config)
    return [artist.get_text() for artist in ax.texts]


def test_the_stamp_holds_what_the_config_asks_for_and_no_more():
    assert stamped(Config()) == []
    assert stamped(Config(plots=Plots(style="CMS"))) == ["CMS"]
    assert stamped(Config(plots=Plots(label="Delphes", energy=13.6))) == ["Delphes", "13.6 TeV"]
    everything = Config(plots=Plots(style="ATLAS", label="Internal", energy=13), luminosity=140)
    assert stamped(everything) == ["ATLAS", "Internal", "140 fb⁻¹ (13 TeV)"]


@pytest.mark.parametrize("style", ["plain", "CMS", "ATLAS", "LHCb", "ALICE"])
def test_a_style_neither_takes_nor_leaves_global_settings(style):
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(matplotlib.rcParams.copy())
        with styled(Plots(style=style)):
            assert not matplotlib.rcParams["text.usetex"]
            assert matplotlib.rcParams["xtick.direction"] == "in"
        assert dict(matplotlib.rcParams.copy()) == before


def test_threads_with_different_styles_give_the_files_of_a_single_thread():
    def files(style):
        with styled(Plots(style=style)):
            figure = Figure((1, 1))
            figure.text(0.2, 0.2, "τ₂₁")
            return render(figure)

    styles = ["CMS", "LHCb"] * 3
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(files, styles))
    assert made == [files("CMS"), files("LHCb")] * 3
    assert made[0]["png"] != made[1]["png"]
    assert made[0]["png"].startswith(b"\x89PNG")
    assert made[0]["pdf"].startswith(b"%PDF")


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("/GJets_HT-600/RunII-v2/NANOAODSIM", "/GJets_HT-600/RunII-v2/NANOAODSIM"),
        ("$a^$", r"\$a^\$"),
        ("Данные", "Данные"),
        ("数\n", r"\u6570\n"),
        ("a" * 50 + "b" * 50, "a" * 24 + "…" + "b" * 23),
    ],
)
def test_names(name, shown):
    assert text(name) == shown


@settings(max_examples=25)
@given(st.text(st.sampled_from("_$\\{^a\u200b\udce9") | st.characters(), min_size=1, max_size=12))
def test_any_name_is_drawn_literally_and_without_a_warning(name):
    assert not cbook.is_math_text(text(name))
    assert not text(name).startswith("_")
    with styled(Plots()), warnings.catch_warnings(action="error"):
        figure = Figure((1, 1))
        figure.text(0, 0, text(name))
        render(figure)


def test_axis_labels():
    assert [axis_label(name, True) for name in ("mass", "tau21", "my$")] == ["Jet mass [GeV]", "τ₂₁", r"my\$"]
    assert [axis_label(name, False) for name in ("mass", "my$")] == ["mass", r"my\$"]


@pytest.mark.parametrize(
    ("limits", "labels"), [((0.005, 20), ["0.01", "0.1", "1", "10"]), ((0.7, 12), ["1", "2", "5", "10"])]
)
def test_log_ticks(limits, labels):
    ax = Figure().subplots()
    ax.set(yscale="log", ylim=limits)
    plain_log_ticks(ax.yaxis)
    assert [
        tick.get_text() for tick in ax.get_yticklabels() if limits[0] < tick.get_position()[1] < limits[1]
    ] == labels
