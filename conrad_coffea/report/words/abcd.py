"""The tables of the paper's ABCD method, with a row for each cut on the score."""

from collections.abc import Callable, Sequence
from functools import partial

from conrad_coffea.formats.result import WorkingPoint
from conrad_coffea.method.abcd.signals import RESERVED_PREFIX
from conrad_coffea.report.words.wording import MISSING, Rows, estimate, number, percent

__all__ = ["contamination_rows", "significance_rows", "systematic_rows", "validation_rows", "yield_rows"]

RATE = "False-positive rate"


def _rows(points: Sequence[WorkingPoint], columns: dict[str, Callable[[WorkingPoint], str]]) -> Rows:
    return [[RATE, *columns], *([f"{point.fpr:g}", *(cell(point) for cell in columns.values())] for point in points)]


def _count(region: str, point: WorkingPoint) -> str:
    return number(getattr(point, region), ",")


def yield_rows(points: Sequence[WorkingPoint]) -> Rows:
    columns: dict[str, Callable[[WorkingPoint], str]] = {
        **{region: partial(_count, region) for region in "ABCD"},
        "B·C/D": lambda point: estimate(point.predicted, point.predicted_error),
        "κ·B·C/D": lambda point: estimate(point.corrected, point.corrected_error),
    }
    if any(point.true_signal is not None for point in points):
        columns["Injected in A"] = partial(_count, "true_signal")
    return _rows(points, columns)


def validation_rows(validation: Sequence[WorkingPoint], points: Sequence[WorkingPoint]) -> Rows:
    """The non-closure is stored with the working `points`, whose uncertainty it is."""
    missed = {point.fpr: percent(point.non_closure, point.non_closure_error) for point in points}
    return _rows(
        validation,
        {
            "Observed": partial(_count, "A"),
            "κ·B·C/D": lambda point: estimate(point.corrected, point.corrected_error),
            "Non-closure": lambda point: missed.get(point.fpr, MISSING),
        },
    )


def significance_rows(points: Sequence[WorkingPoint]) -> Rows:
    return _rows(
        points,
        {
            "The paper's S/√B": lambda point: number(point.s_over_sqrt_b),
            "With the statistics of B, C and D": lambda point: number(point.z_plain),
            "With κ and all uncertainties": lambda point: number(point.z_local),
            "κ": lambda point: estimate(point.kappa, point.kappa_error, ".2f"),
        },
    )


def _by_name(points: Sequence[WorkingPoint], first: str, cells: dict[str, list[float | None]]) -> Rows:
    header = [first, *(f"At {point.fpr:g}" for point in points)]
    return [header, *([name, *map(percent, values)] for name, values in cells.items())]


def systematic_rows(points: Sequence[WorkingPoint]) -> Rows:
    names = dict.fromkeys(name for point in points for name in point.systematics)
    cells: dict[str, list[float | None]] = {
        name.removeprefix(RESERVED_PREFIX): [point.systematics.get(name, 0.0) for point in points] for name in names
    }
    return _by_name(points, "Uncertainty", cells)


def contamination_rows(points: Sequence[WorkingPoint]) -> Rows:
    keys = dict.fromkeys(key for point in points for key in point.contamination)
    names = {
        key: "one that fills all four regions alike" if key == "even" else key.removeprefix("signal:") for key in keys
    }
    return _by_name(points, "Signal", {names[key]: [point.contamination.get(key) for point in points] for key in keys})
