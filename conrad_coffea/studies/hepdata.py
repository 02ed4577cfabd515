"""A HEPData submission of what other commands have found."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.result import RESULT_FILE
from conrad_coffea.method.excess.findings import selection
from conrad_coffea.output.folder import open_output
from conrad_coffea.output.result import Result
from conrad_coffea.studies.context import FORMAT

__all__ = ["Submitted", "hepdata"]

Cell = str | float | None | tuple[float, float]
"""A pair is a value with its error."""
BANDS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
METHOD = "The method is CONRAD (arXiv:2404.07258), as conrad-coffea implements it."


@dataclass(frozen=True)
class Listing:
    name: str
    description: str
    rows: list[dict[str, Cell]]
    """The first column labels them. A unit follows a column's name in square brackets."""


@dataclass(frozen=True)
class Submitted:
    tables: list[str]

    def summary(self) -> str:
        return f"submission.tar.gz passed HEPData's validator. Its tables: {', '.join(self.tables)}."


def _selection(cuts: Mapping[str, Any]) -> str:
    return selection(cuts).replace("≤", "<=")


def _counts(region: Mapping[str, Any]) -> dict[str, Cell]:
    name = region.get("name", "").replace("≤", "<=") or _selection(region["cuts"])
    return {
        "Region": name,
        "Observed events": region["observed"],
        "Expected events": (region["expected"], region["expected_error"]),
    }


def _limit(found: Mapping[str, Any] | None, of: str) -> dict[str, Cell]:
    name, _, unit = of.partition(" [")
    values = {"observed": found["observed"]} if found and "observed" in found else {}
    values |= {
        f"expected, {band}": value for band, value in zip(BANDS, found["expected"] if found else (), strict=False)
    }
    return {f"Limit on {name}, {kind}{f' [{unit}' * bool(unit)}": value for kind, value in values.items()}


def _of_result(result: dict[str, Any]) -> Iterator[Listing]:
    if not (leading := result["leading"] or next(iter(result["excesses"]), None)):
        return
    figures: dict[str, Cell] = {"Quantity": "Significance", "Global": result["z_global"], "Local": leading["z_local"]}
    yield Listing("Significance", f"Of the leading candidate, in standard deviations. {result['verdict']}", [figures])
    if regions := [one["region"] for one in result["excesses"] or [leading] if one["region"]]:
        yield Listing(
            "Excess regions", "The core of each excess, in plain cuts.", list(map(_counts, regions + leading["by_m"]))
        )
    if shares := leading["channels"]:
        rows = [_counts(one | {"name": name}) | {"Local significance": one["z_local"]} for name, one in shares.items()]
        yield Listing("Excess by channel", "The leading candidate's region in each channel.", rows)
    if boxes := result["survey"]:
        figures_of = {
            "Local significance": "z_local",
            "Limit on events, observed": "limit",
            "Limit on events, expected": "expected_limit",
        }
        rows = [_counts(one) | {title: one[key] for title, key in figures_of.items()} for one in boxes]
        yield Listing(
            "Yields", "Events in boxes of the tail, with 95% CLs limits on a signal that lies in one alone.", rows
        )


def _of_limit(study: dict[str, Any]) -> Iterator[Listing]:
    key, signals = study.get("against"), study.get("signals") or ({study["signal"]: study} if study["signal"] else {})
    rows: list[dict[str, Cell]] = [
        {key or "Signal": one["parameters"][key] if key else name}
        | _limit(one["tail_yield"], "events in the tail")
        | _limit(one["cross_section"], "cross section [pb]")
        for name, one in signals.items()
    ]
    yield Listing("Limits on signals", "95% CLs upper limits.", rows)
    rows = [
        _counts(one)
        | _limit(one["events"], "events")
        | _limit(one["visible_cross_section"], "visible cross section [pb]")
        for one in study.get("regions", ())
    ]
    yield Listing("Model-independent limits", "95% CLs upper limits on a signal that lies in the region alone.", rows)


def _of_reach(study: dict[str, Any]) -> Iterator[Listing]:
    kinds = {"events": "Events in the tail for {} sigma", "cross_section": "Cross section for {} sigma [pb]"}
    rows: list[dict[str, Cell]] = [
        {"Signal": name}
        | {title.format(level): one[f"{kind}_{level}_sigma"] for kind, title in kinds.items() for level in (3, 5)}
        | _limit({"expected": one["expected_limit"]}, "events in the tail")
        for name, one in study["signals"].items()
    ]
    yield Listing("Reach", "The signal with which the median global significance gets to 3 and to 5.", rows)
    rows = [
        {
            "Region": _selection(one["cuts"]),
            "Expected events": one["background"],
            "Events for 5 sigma": one["events_5_sigma"],
        }
        for one in study["map"]
    ]
    yield Listing(
        "Reach map", "The signal in one box that gives a global significance of 5. A dash is out of reach.", rows
    )


def _sheets(folder: Path) -> Iterator[Listing]:
    if (folder / RESULT_FILE).exists():
        yield from _of_result(archive.to_plain(Result.load(folder)))
    limits = sorted(folder.glob("limit.json")) or sorted(folder.glob("limit_*.json"))
    for path, read in [*((one, _of_limit) for one in limits), *((one, _of_reach) for one in folder.glob("reach.json"))]:
        try:
            study = json.loads(path.read_bytes())
            sheets = list(read(study)) if study["format"] <= FORMAT else None
        except (OSError, *archive.DAMAGE) as error:
            raise InputError(f"{path} is damaged, or was not written by conrad. Repeat its command.") from error
        if sheets is None:
            raise InputError(f"{path} has format {study['format']}, newer than this version's. Upgrade conrad-coffea.")
        yield from sheets


def _table(sheet: Listing, name: str) -> Any:
    from hepdata_lib import Table, Uncertainty, Variable

    table = Table(name)
    table.description, table.location = sheet.description, "The output of conrad-coffea"
    table.keywords["phrases"] = ["Anomaly detection", "Model-independent search"]
    for at, title in enumerate(dict.fromkeys(title for row in sheet.rows for title in row)):
        cells, (words, _, unit) = [row.get(title) for row in sheet.rows], title.partition(" [")
        values = [one[0] if isinstance(one, tuple) else one for one in cells]
        variable = Variable(words, is_independent=not at, is_binned=False, units=unit.removesuffix("]"))
        variable.values = [
            "-" if one is None or (isinstance(one, float) and not math.isfinite(one)) else one for one in values
        ]
        if errors := [one[1] for one in cells if isinstance(one, tuple)]:
            uncertainty = Uncertainty("total")
            uncertainty.values = errors
            variable.add_uncertainty(uncertainty)
        if any(value != "-" for value in variable.values):
            table.add_variable(variable)
    return table


def hepdata(folders: str | Path | Sequence[str | Path], output: str | Path) -> Submitted:
    """Write the regions, yields, limits and reach in these output folders as a submission, and validate it."""
    if not find_spec("hepdata_lib"):
        raise InputError(
            "A HEPData submission needs the extra hepdata. Install it with: pip install 'conrad-coffea[hepdata]'"
        )
    from hepdata_lib import Submission

    submission, names, resources = Submission(), list[str](), dict[str, Path]()
    submission.comment = METHOD
    for place, folder in enumerate(
        Path(one).expanduser().absolute() for one in ([folders] if isinstance(folders, str | Path) else folders)
    ):
        if not (sheets := [one for one in _sheets(folder) if one.rows]):
            raise InputError(
                f"{folder} holds no unblinded result, no limit and no reach. Give the output folder of one."
            )
        for sheet in sheets:
            names.append(sheet.name if sheet.name not in names else f"{sheet.name} {len(names) + 1}")
            submission.add_table(_table(sheet, names[-1]))
        for path in sorted([*folder.glob("statistics/excess.json"), *folder.glob("statistics/limit_*.json")]):
            submission.add_additional_resource(
                f"The likelihood {path.stem}, for pyhf", f"{place + 1}_{path.name}", file_type="HistFactory"
            )
            resources[f"{place + 1}_{path.name}"] = path
    # hepdata_lib writes its archive into the working directory.
    with open_output(output, "submission.tar.gz") as files, TemporaryDirectory() as scratch, chdir(scratch):
        for name, path in resources.items():
            Path(name).write_bytes(path.read_bytes())
            submission.files_to_copy.append(name)
        submission.create_files("submission")
        for path in [*Path("submission").iterdir(), Path("submission.tar.gz")]:
            files.write(path.as_posix(), path.read_bytes())
    return Submitted(names)
