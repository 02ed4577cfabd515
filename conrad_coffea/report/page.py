"""A result as HTML: one page that needs no other file, or a summary for a notebook."""

import base64
import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jinja2

from conrad_coffea.config.loading import dump_config
from conrad_coffea.formats.result import Result, WorkingPoint
from conrad_coffea.likelihood.signals import RESERVED_PREFIX
from conrad_coffea.report.words import tables
from conrad_coffea.report.words.captions import Caption, caption
from conrad_coffea.report.words.wording import estimate, has_jet_columns, losses, number, percent, place

__all__ = ["html", "notebook_html"]

WIDEST_HALF = 1000
"""A picture of more pixels takes the page's whole width."""


@dataclass(frozen=True)
class Row:
    name: str
    meaning: str
    cells: list[str]


@dataclass(frozen=True)
class Picture:
    caption: Caption
    base64: str
    width: int
    height: int


def _groups(points: list[WorkingPoint], variable: str) -> dict[str, list[Row]]:
    """The rows of the table of working points, by heading."""

    def row(name: str, meaning: str, cell: Callable[[WorkingPoint], str]) -> Row:
        return Row(name, meaning, [cell(point) for point in points])

    def leakage(key: str) -> Row:
        meaning = "one signal event in each of B, C and D for each in A" if key == "even" else "spread like this signal"
        return Row(key.removeprefix("signal:"), meaning, [percent(point.contamination.get(key)) for point in points])

    def systematic(name: str) -> Row:
        group = name.removeprefix(RESERVED_PREFIX)
        meaning = "your variation" if group == name else "as the fit leaves it"
        return Row(group, meaning, [percent(point.systematics.get(name, 0.0)) for point in points])

    groups = {
        "Yields": [
            row("A", f"high score, high {variable}", lambda p: f"{p.A:,}"),
            row("B", f"high score, low {variable}", lambda p: f"{p.B:,}"),
            row("C", f"low score, high {variable}", lambda p: f"{p.C:,}"),
            row("D", f"low score, low {variable}", lambda p: f"{p.D:,}"),
        ],
        "The paper's plain figures, uncorrected": [
            row("B·C/D", "predicted background in A", lambda p: estimate(p.predicted, p.predicted_error)),
            row("S/√B", "with no uncertainty on the background", lambda p: number(p.s_over_sqrt_b, ".2f")),
            row("z_plain", "with the statistics of B, C and D", lambda p: number(p.z_plain, ".2f")),
        ],
        "Corrected by κ": [
            row("κ", "A·D/(B·C) in the fitted background model", lambda p: estimate(p.kappa, p.kappa_error, ".2f")),
            row("κ·B·C/D", "predicted background in A", lambda p: estimate(p.corrected, p.corrected_error)),
            row("z_local", "at this working point alone", lambda p: number(p.z_local, ".2f")),
        ],
    }
    if any(point.non_closure is not None for point in points):
        meaning = "observed over predicted, minus one, in the validation region"
        groups["Corrected by κ"].append(
            row("non-closure", meaning, lambda p: percent(p.non_closure, p.non_closure_error))
        )
    if names := dict.fromkeys(name for point in points for name in point.systematics):
        groups["Systematic uncertainties: the shift of log κ by one standard deviation"] = list(map(systematic, names))
    if any(point.true_signal is not None for point in points):
        groups["Truth, known from the injection"] = [
            row("background", "in A", lambda p: number(p.true_background, ",")),
            row("signal", "in A", lambda p: number(p.true_signal, ",")),
        ]
    if keys := dict.fromkeys(key for point in points for key in point.contamination):
        groups["Contamination: how much signal in B, C and D would raise the prediction"] = list(map(leakage, keys))
    return groups


def _sections(pictures: Mapping[str, bytes]) -> dict[str, list[Picture]]:
    sections: dict[str, list[Picture]] = {}
    for name, png in pictures.items():
        width, height = struct.unpack_from(">II", png, 16)  # The first fields of a PNG's header chunk.
        picture = Picture(caption(name), base64.b64encode(png).decode(), width, height)
        sections.setdefault(picture.caption.section, []).append(picture)
    return sections


def _config(result: Result) -> str:
    """Tables are read as they are, so the settings that choose objects and events do not apply to them."""
    dumped = dump_config(result.config)
    if result.processor or has_jet_columns(result):
        return dumped
    return re.sub(r"^(objects|selection):.*\n( .*\n)*", "", dumped, flags=re.MULTILINE)


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("conrad_coffea.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"losses": losses, "number": number, "place": place}
    page = environment.get_template(template).render(tables=tables, **values)
    # A file name in another encoding holds lone surrogates, which UTF-8 cannot store.
    return page.encode(errors="backslashreplace").decode()


def html(result: Result, pictures: Mapping[str, bytes]) -> str:
    """`pictures` holds the PNG of each figure to show, by the figure's name."""
    return _render(
        "report.html",
        result=result,
        failed=[check for check in result.checks if not check.passed],
        groups=lambda points: _groups(points, result.config.tail_variable),
        sections=_sections(pictures),
        widest_half=WIDEST_HALF,
        config=_config(result),
    )


def notebook_html(result: Result) -> str:
    """It takes its look from the notebook, and brings no style that could leak into it."""
    return _render("notebook.html", result=result)
