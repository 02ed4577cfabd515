"""A result's tables as text, for the terminal, the page and the notebook. The first row is the header."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

from conrad_coffea.formats.result import Result, WorkingPoint
from conrad_coffea.report.words.wording import MISSING, estimate, interval, number, ranked
from conrad_coffea.significance.excess.findings import Contributor, Interval

__all__ = [
    "Rows",
    "component_rows",
    "contributor_rows",
    "cutflow_rows",
    "dataset_rows",
    "excess_rows",
    "learned_rows",
    "nuisance_rows",
    "region_lines",
    "yield_rows",
]

Rows: TypeAlias = list[list[str]]
KINDS = {"control": "control sample", "background": "simulated", "learned": "learned in the sideband"}


def cutflow_rows(result: Result) -> Rows:
    """A header of cuts, then a row for each dataset. A cut that only some datasets have keeps its place."""
    cuts: list[str] = []
    for counts in result.cutflow.values():
        position = 0
        for cut in counts:
            if cut not in cuts:
                cuts.insert(position, cut)
            position = cuts.index(cut) + 1

    def cell(counts: dict[str, int | None], cut: str) -> str:
        return "blind" if result.blind and cut in counts and counts[cut] is None else number(counts.get(cut), ",")

    rows = [[dataset, *(cell(counts, cut) for cut in cuts)] for dataset, counts in result.cutflow.items()]
    return [["dataset", *cuts], *rows]


def yield_rows(points: list[WorkingPoint]) -> Rows:
    """The header has two rows."""
    rows = [
        ["", "", "", "", "", "plain", "plain", "corrected", "", "signal"],
        ["FPR", "A", "B", "C", "D", "B·C/D", "S/√B", "κ·B·C/D", "z_local", "in A"],
        *(
            [
                f"{point.fpr:g}",
                *(f"{count:,}" for count in (point.A, point.B, point.C, point.D)),
                estimate(point.predicted, point.predicted_error),
                number(point.s_over_sqrt_b),
                estimate(point.corrected, point.corrected_error),
                number(point.z_local),
                number(point.true_signal, ","),
            ]
            for point in points
        ),
    ]
    injected = any(point.true_signal is not None for point in points)
    return [row if injected else row[:-1] for row in rows]


def _location_rows(locations: list[dict[str, Interval]]) -> Rows:
    names = dict.fromkeys(name for location in locations for name in location)
    return [[name, *(interval(location.get(name)) for location in locations)] for name in names]


def excess_rows(result: Result) -> Rows:
    """A column for each excess, so that many features make the table longer and not wider."""
    excesses = result.excesses
    return [
        ["", *(f"excess {place}" for place in range(1, len(excesses) + 1))],
        ["events", *(estimate(one.events, one.error, ",.0f") for one in excesses)],
        ["local significance", *(f"{number(one.z_local)}σ" for one in excesses)],
        *_location_rows([one.location for one in excesses]),
    ]


def region_lines(result: Result) -> list[str]:
    regions = enumerate((one.region for one in result.excesses), 1)
    return [f"The core of excess {place} has {region.describe()}." for place, region in regions if region]


def contributor_rows(events: Sequence[Contributor]) -> Rows:
    origins = dict.fromkeys(name for event in events for name in event.origin)
    variables = dict.fromkeys(name for event in events for name in event.values)
    rows = [
        [
            event.dataset,
            number(event.share, ".0%"),
            *(str(event.origin.get(name, MISSING)) for name in origins),
            *(number(event.values.get(name), ".5g") for name in variables),
            event.file,
        ]
        for event in events
    ]
    return [["dataset", "share", *origins, *variables, "file"], *rows]


def component_rows(result: Result) -> Rows:
    rows = [
        [
            one.name,
            KINDS.get(one.kind, one.kind),
            number(one.sideband, ",.0f"),
            "blind" if result.blind else number(one.tail, ",.0f"),
        ]
        for one in result.components
    ]
    return [["component", "source", "events in the sideband", "events in the tail"], *rows]


def learned_rows(result: Result) -> Rows:
    learned = [one for one in result.components if one.location]
    return [["", *(one.name for one in learned)], *_location_rows([one.location for one in learned])]


def nuisance_rows(result: Result) -> Rows:
    rows = [
        [
            one.name,
            one.group,
            number(one.size, ".2%"),
            f"{number(one.pull, '+.2f')} ± {number(one.error, '.2f')}",
            number(one.impact, "+.2f"),
        ]
        for one in ranked(result.nuisances)
    ]
    return [row[:-1] if result.blind else row for row in (["nuisance", "group", "prior", "pull", "impact"], *rows)]


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}: {_plain(item)}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value)) or MISSING
    return number(value, ".6g") if value is None or isinstance(value, float) else str(value) or MISSING


def dataset_rows(result: Result) -> Rows:
    """A column for each field of `Reading` that says something of any dataset."""
    cells = [{key: _plain(value) for key, value in asdict(one).items()} for one in result.datasets.values()]
    keys = [key for key in (cells[0] if cells else ()) if any(row[key] != MISSING for row in cells)]
    rows = [[name, *(row[key] for key in keys)] for name, row in zip(result.datasets, cells, strict=True)]
    return [["dataset", *(key.replace("_", " ") for key in keys)], *rows]
