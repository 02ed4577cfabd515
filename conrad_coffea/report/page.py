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

NUMBERS = re.compile(r"([-+–\d.,%σe±() ]|to|blind)*")
LONGEST_WORD = 16
SHORTEST_LINE = 12
"""These two are in letters."""
LEAD_PANELS = 2


@dataclass(frozen=True, kw_only=True)
class Picture:
    base64: str
    size: tuple[int, ...]
    panels: dict[str, list[int]]
    legend: list[int] | None

    @classmethod
    def of(cls, png: bytes) -> Self:
        boxes = json.loads(_metadata(png, BOXES))
        legend = boxes.pop("", None)
        # The header chunk comes first, and starts with the width and the height.
        size = struct.unpack_from(">II", png, 16)
        return cls(base64=base64.b64encode(png).decode(), size=size, panels=boxes, legend=legend)


def _metadata(png: bytes, key: str) -> bytes:
    """A chunk of text has four bytes of length, its type, the key, a zero, and the text."""
    heading = f"tEXt{key}\0".encode()
    start = png.index(heading)
    length = int.from_bytes(png[start - 4 : start])
    return png[start + len(heading) : start + len("tEXt") + length]


@dataclass(frozen=True, kw_only=True)
class Column:
    """Of a table."""

    has_numbers: bool
    """These never break."""
    width: int
    """The letters that it needs."""


def _cell_width(cell: str) -> int:
    """Stops, commas, brackets and spaces are half as wide as a digit."""
    return len(cell) - len(re.findall("[., ()]", cell)) // 2 + 1


def _columns(rows: Rows) -> list[Column]:
    columns = []
    for header, *cells in zip(*rows, strict=True):
        has_numbers = all(map(NUMBERS.fullmatch, cells))
        longest_word = max(map(len, " ".join([header, *cells]).split()), default=0)
        widest_cell = max(map(_cell_width, cells), default=0)
        for_words = min(longest_word + 1, LONGEST_WORD)
        for_cells = widest_cell if has_numbers else min(widest_cell, SHORTEST_LINE)
        columns.append(Column(has_numbers=has_numbers, width=max(for_words, for_cells)))
    return columns


def _glued(sentence: str) -> str:
    """No line ends within a cut, or between a figure and its error or its unit of energy."""
    return re.sub(r" (?=[±<≤>=] |[GMT]eV\b)|(?<= [±<≤>=]) ", "\N{NO-BREAK SPACE}", sentence)


def _telling_features(result: Record, answer: Answer) -> list[str]:
    """Of an excess, those in which it peaks come before those in which it has an edge."""
    excess = leading(result)
    if not excess or answer.kind != "excess":
        return list(result.config.features)
    cuts = excess.region.cuts if excess.region else {}
    return sorted(excess.features or result.config.features, key=lambda name: None in cuts.get(name, [None]))


def _wanted_panels(result: Record, answer: Answer) -> list[tuple[str, str]]:
    """As figure and panel, with the most telling first. Not all of them need exist."""
    tail_variable = result.config.tail_variable
    features = _telling_features(result, answer)
    if answer.kind == "blind":
        return [*(("stack_validation", name) for name in features), ("stack_sideband", features[0])]

    excess = leading(result) if answer.kind == "excess" else None
    wanted = []
    if excess and excess.in_spectrum:
        wanted = [("spectrum", "spectrum"), ("stack_tail", tail_variable)]
    elif answer.kind == "excess":
        wanted = [("n_minus_one", name) for name in [*features[:2], tail_variable]]
        wanted += [("stack_tail", features[0]), ("excess_by_m", "excess_by_m"), ("excess_core", features[0])]
    elif answer.kind == "null":
        wanted = [("limits", features[0]), ("stack_tail", features[0])]

    if result.spectrum and result.spectrum.departs_untested:
        wanted.insert(1, ("spectrum", "spectrum"))
    if excess and excess.shape:
        wanted = [("excess_shape", panel) for panel in ("ridges", "distance", "component_1")] + wanted
    if any(check.name == "closure" and not check.passed for check in result.checks):
        wanted.insert(1 if answer.kind == "excess" else 0, ("stack_validation", features[0]))
    return wanted


def _lead(result: Record, answer: Answer, pictures: Mapping[str, Picture]) -> list[tuple[str, str]]:
    """The panels of the first screen, as figure and panel."""
    wanted = _wanted_panels(result, answer)
    return [(name, panel) for name, panel in wanted if name in pictures and panel in pictures[name].panels][
        :LEAD_PANELS
    ]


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
    answer = Answer.of(result)
    shown = {name: Picture.of(png) for name, png in pictures.items()}
    lead = _lead(result, answer, shown)
    return _render(
        "report.html", result, answer=answer, excess=leading(result), pictures=shown, lead=lead, config=_config(result)
    )


def notebook_html(result: Record) -> str:
    """It takes its look from the notebook, and brings no style that could leak into it."""
    return _render("notebook.html", result, answer=Answer.of(result))
