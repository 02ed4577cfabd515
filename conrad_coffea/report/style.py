"""The look that all plots share, and the way from a figure to its files."""

import io
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib.style
import mplhep
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import FigureCanvasPdf
from matplotlib.figure import Figure

from conrad_coffea.config.settings import Config, Plots
from conrad_coffea.report.words.labels import Labels

__all__ = [
    "BACKGROUND",
    "FALLBACK_FONT",
    "LIMIT_BANDS",
    "PALETTE",
    "axis_label",
    "has_stamp",
    "plain_log_ticks",
    "power_ticks",
    "render",
    "stamp",
    "styled",
    "text",
]

PALETTE = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#777777")
"""Okabe and Ito's colours, which colour-blind readers can tell apart, and a grey."""
LIMIT_BANDS = ((0, 4, "#f5bb54", "95% expected"), (1, 3, "#8fae68", "68% expected"))
"""Each lies between two of the five expected limits, and has a colour and a label."""
BACKGROUND = "#b4dcf5"
FALLBACK_FONT = "DejaVu Sans"
LONGEST_NAME = 48
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_SHEETS = {"plain": "ROOT", "CMS": "CMS", "ATLAS": "ATLAS", "LHCb": "LHCb2", "ALICE": "ALICE"}

# mplhep's sheets are sized for one large panel, each on a scale of its own. These sizes suit panels of 4 to 7 inches.
_SIZES: dict[str, Any] = {
    "figure.figsize": (7.0, 5.0),
    "figure.dpi": 110,
    "figure.subplot.left": 0.12,
    "figure.subplot.right": 0.96,
    "figure.subplot.bottom": 0.12,
    "figure.subplot.top": 0.92,
    "savefig.dpi": "figure",
    "savefig.bbox": None,
    "font.size": 12,
    "text.hinting": "no_hinting",  # Words are then as wide in the PNG as in the PDF.
    "axes.labelsize": 13,
    "axes.labelpad": 5,
    "axes.titlesize": 12,
    "axes.titley": 1.0,
    "axes.linewidth": 1.0,
    "axes.autolimit_mode": "data",
    "axes.xmargin": 0.05,
    "axes.ymargin": 0.05,
    "axes.unicode_minus": True,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "legend.fontsize": 10.5,
    "legend.title_fontsize": 10.5,
    "legend.borderpad": 0.4,
    "legend.borderaxespad": 0.7,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.6,
    "lines.markersize": 4,
    "lines.markeredgewidth": 1.0,
    "patch.linewidth": 1.0,
    "hatch.linewidth": 0.7,
    "errorbar.capsize": 0,
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {
            "labelsize": 11,
            "major.size": 6,
            "minor.size": 3,
            "major.width": 0.9,
            "minor.width": 0.7,
            "major.pad": 4,
            "minor.ndivs": 2,
        }.items()
    },
}

# matplotlib's settings and font caches belong to the whole process, and a Dask worker runs tasks in threads.
_LOCK = threading.RLock()


@contextmanager
def styled(plots: Plots) -> Iterator[None]:
    """The experiment's mplhep style, whatever the user's own settings. Make and render a figure inside."""
    sheet = getattr(mplhep.style, _SHEETS[plots.style])
    font = "TeX Gyre Termes" if sheet["font.family"] == "serif" else "TeX Gyre Heros"
    fonts_and_colours = {"font.family": [font, FALLBACK_FONT], "axes.prop_cycle": f"cycler(color={PALETTE})"}
    with _LOCK, matplotlib.style.context(["default", sheet, _SIZES | fonts_and_colours]):
        yield


def _conditions(config: Config) -> str:
    """The luminosity and the energy, as far as the config has them."""
    luminosity = config.for_channel("").luminosity
    energy = config.plots.energy
    if luminosity and energy:
        return f"{luminosity:g} fb⁻¹ ({energy:g} TeV)"
    if luminosity:
        return f"{luminosity:g} fb⁻¹"
    return f"{energy:g} TeV" if energy else ""


def has_stamp(config: Config) -> bool:
    return config.plots.style != "plain" or bool(config.plots.label or _conditions(config))


def stamp(ax: Axes, config: Config, *, right: Axes | None = None) -> None:
    """Above the frame, what the config asks for and no more. Luminosity and energy go above `right`, if given."""
    plots = config.plots
    above: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "va": "baseline"}
    above |= {"xycoords": "axes fraction", "annotation_clip": False}
    label_place: dict[str, Any] = above | {"xy": (0, 1)}
    if plots.style != "plain":
        experiment = ax.annotate(plots.style, (0, 1), size=16, weight="bold", **above)
        label_place = above | {"xy": (1, 1), "xytext": (5, 6), "xycoords": (experiment, "axes fraction")}
    if plots.label:
        ax.annotate(text(plots.label), style="italic", **label_place)
    conditions = _conditions(config)
    if conditions:
        (right or ax).annotate(conditions, (1, 1), ha="right", **above)


@cache
def _drawable() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont(FALLBACK_FONT)).get_charmap())


def text(name: str) -> str:
    """A name that matplotlib draws as it is. A letter without a glyph becomes its code, and a long name is cut."""
    shown = "".join(
        letter if letter.isprintable() and ord(letter) in _drawable() else letter.encode("unicode_escape").decode()
        for letter in name
    )
    if len(shown) > LONGEST_NAME:
        shown = f"{shown[: LONGEST_NAME // 2]}…{shown[1 - LONGEST_NAME // 2 :]}"
    # Legends leave out a label that starts with an underscore, so a space of no width goes first.
    return ("\u200b" if shown.startswith("_") else "") + shown.replace("$", r"\$")


def axis_label(column: str, built_in: bool, plots: Plots | None = None) -> str:
    return text(Labels(plots or Plots(), built_in).heading(column))


class _LogLocator(ticker.LogLocator):
    """The decades, and on an axis that spans less than the factor `short` also twice and five times each."""

    def __init__(self, short: float) -> None:
        super().__init__()
        self.short = short

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        self.set_params(subs=(1, 2, 5) if max(vmin, vmax) < self.short * min(vmin, vmax) else (1,), numticks=9)
        return super().tick_values(vmin, vmax)


def plain_log_ticks(axis: Axis, short: float = 30) -> None:
    """Label a logarithmic axis 0.01, 0.1, 1. Typeset powers and minor ticks are slow to draw."""
    axis.set_major_locator(_LogLocator(short))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def power_ticks(axis: Axis, lowest: float) -> None:
    """Label a logarithmic axis that falls from one to `lowest` as 1, 10⁻⁵, 10⁻¹⁰."""
    decades = math.floor(-math.log10(lowest))
    step = next((step for step in (1, 2, 5, 10, 20) if decades <= 6 * step), 50)
    powers = range(0, decades + 1, step)
    labels = [f"10{f'-{power}'.translate(SUPERSCRIPTS)}" if power else "1" for power in powers]
    axis.set_major_locator(ticker.FixedLocator([10.0**-power for power in powers]))
    axis.set_major_formatter(ticker.FixedFormatter(labels))


def render(figure: Figure, notes: dict[str, str] | None = None) -> dict[str, bytes]:
    """The PNG, with `notes` as its metadata, and the PDF. Neither holds a date, so equal figures give equal files."""
    png = io.BytesIO()
    pdf = io.BytesIO()
    FigureCanvasAgg(figure).print_figure(png, format="png", metadata=notes, pil_kwargs={"compress_level": 3})
    FigureCanvasPdf(figure).print_figure(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}
