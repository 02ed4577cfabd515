"""A result as HTML: one page that needs no other file, or a summary for a notebook."""

import base64
import json
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jinja2

from conrad_coffea.config.loading import dump_config
from conrad_coffea.formats.result import Record
from conrad_coffea.report.plot_data import BOXES
from conrad_coffea.report.words import abcd, tables
from conrad_coffea.report.words.answer import Answer, counts, leading
from conrad_coffea.report.words.captions import caption
from conrad_coffea.report.words.labels import Labels
from conrad_coffea.report.words.wording import Rows, number

__all__ = ["html", "notebook_html"]

FIGURES = re.compile(r"([-+–\d.,%σe±() ]|to|blind)*")
LONGEST_WORD, SHORTEST_LINE = 16, 12
"""In letters."""


@dataclass(frozen=True)
class Picture:
    base64: str
    size: tuple[int, ...]
    panels: dict[str, list[int]]
    legend: list[int] | None

    @classmethod
    def of(cls, png: bytes) -> Self:
        # A PNG's header chunk starts with its size, and each chunk has its length before its type.
        text = png.index(key := f"tEXt{BOXES}\0".encode())
        boxes = json.loads(png[text + len(key) : text + 4 + int.from_bytes(png[text - 4 : text])])
        legend = boxes.pop("", None)
        return cls(base64.b64encode(png).decode(), struct.unpack_from(">II", png, 16), boxes, legend)


def _columns(rows: Rows) -> list[tuple[bool, int]]:
    """Of each column: whether it holds figures, which never break, and the letters of width that it needs."""
    found = []
    for header, *cells in zip(*rows, strict=True):
        figures = all(map(FIGURES.fullmatch, cells))
        word = max(map(len, " ".join([header, *cells]).split()), default=0)
        # Stops, commas and spaces are half as wide as a digit.
        cell = max((len(cell) - len(re.findall("[., ()]", cell)) // 2 + 1 for cell in cells), default=0)
        found.append((figures, max(min(word + 1, LONGEST_WORD), cell if figures else min(cell, SHORTEST_LINE))))
    return found


def _glued(sentence: str) -> str:
    """No line ends within a cut, or between a figure and its error or its unit of energy."""
    return re.sub(r" (?=[±<≤>=] |[GMT]eV\b)|(?<= [±<≤>=]) ", "\N{NO-BREAK SPACE}", sentence)


def _lead(result: Record, answer: Answer, pictures: Mapping[str, Picture]) -> list[tuple[str, str]]:
    """The panels of the first screen, as figure and panel. A feature that peaks comes before one with an edge."""
    excess, features = leading(result), list(result.config.features)
    if excess and answer.kind == "excess":
        cuts = excess.region.cuts if excess.region else {}
        features = sorted(excess.features or features, key=lambda name: None in cuts.get(name, [None]))
    first = features[0]
    wanted = {
        "excess": [
            *(("n_minus_one", name) for name in [*features[:2], result.config.tail_variable]),
            ("stack_tail", first),
            ("excess_by_m", "excess_by_m"),
            ("excess_core", first),
        ],
        "null": [("limits", first), ("stack_tail", first)],
        "blind": [("stack_validation", name) for name in features] + [("stack_sideband", first)],
    }.get(answer.kind, [])
    if answer.kind == "excess" and excess and excess.in_spectrum:
        wanted = [("spectrum", "spectrum"), ("stack_tail", result.config.tail_variable)]
    elif result.spectrum and result.spectrum.departs_untested:
        wanted.insert(1, ("spectrum", "spectrum"))
    if excess and excess.shape and answer.kind == "excess":
        wanted = [("excess_shape", panel) for panel in ("ridges", "distance", "component_1")] + wanted
    if any(check.name == "closure" and not check.passed for check in result.checks) and answer.kind != "blind":
        wanted.insert(answer.kind == "excess", ("stack_validation", first))
    there = [(name, panel) for name, panel in wanted if name in pictures and panel in pictures[name].panels]
    return there[:2]


def _config(result: Record) -> str:
    """Tables are read as they are, so the settings that choose objects and events do not apply to them."""
    dumped = dump_config(result.config)
    if result.processor or Labels.of(result).built_in:
        return dumped
    return re.sub(r"^(objects|selection):.*\n( .*\n)*", "", dumped, flags=re.MULTILINE)


def _render(template: str, result: Record, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("conrad_coffea.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "columns": _columns,
        "caption": caption,
        "counts": counts,
        "glued": _glued,
    }
    environment.globals |= {"result": result, "labels": Labels.of(result), "tables": tables, "abcd": abcd} | values
    page = environment.get_template(template).render()
    # A file name in another encoding holds lone surrogates, which UTF-8 cannot store.
    return page.encode(errors="backslashreplace").decode()


def html(result: Record, pictures: Mapping[str, bytes]) -> str:
    """`pictures` holds the PNG of each figure to show, by the figure's name."""
    answer, shown = Answer.of(result), {name: Picture.of(png) for name, png in pictures.items()}
    lead = _lead(result, answer, shown)
    return _render(
        "report.html", result, answer=answer, excess=leading(result), pictures=shown, lead=lead, config=_config(result)
    )


def notebook_html(result: Record) -> str:
    """It takes its look from the notebook, and brings no style that could leak into it."""
    return _render("notebook.html", result, answer=Answer.of(result))
