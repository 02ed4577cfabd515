"""A HEPData submission of what other commands have found."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import folder_name
from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import SIGNIFICANT, selection
from conrad_coffea.output.folder import open_output
from conrad_coffea.studies.context import safe_file_name
from conrad_coffea.studies.publishable import Publishable, StoredStudy, publishable, reading

__all__ = ["Submitted", "hepdata"]

ARCHIVE = "submission.tar.gz"
BANDS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
METHOD = "The method is CONRAD (arXiv:2404.07258), as conrad-coffea implements it."
DIGITS = 5
"""The significant digits of an estimate. One with more digits before its decimal point keeps them all."""
ALL_DIGITS = 20
"""More than any number has, which stops hepdata_lib from rounding."""
MISSING = "-"
GEV_A_TEV = 1000
LIKE_A_RANGE = re.compile(r"[+-]?\d[\d.eE+-]*\s*-\s*[+-]?\d[\d.eE+-]*\s*")
"""HEPData refuses a label such as 2017-2018."""


@dataclass(frozen=True)
class Column:
    name: str
    unit: str = ""


EFFICIENCY = Column("Acceptance times efficiency")
EFFICIENCY_MEANS = "Acceptance times efficiency is the share of the produced events that are selected in the tail."


@dataclass(frozen=True)
class Cell:
    """A count is an `int`. A value that is None or not finite is missing."""

    value: float | None
    error: float | None = None


@dataclass(frozen=True)
class Row:
    label: str | float
    cells: dict[Column, Cell]


@dataclass(frozen=True, kw_only=True)
class Listing:
    name: str
    description: str
    label_title: str
    rows: list[Row]


@dataclass(frozen=True)
class Submitted:
    tables: list[str]
    notes: list[str] = field(default_factory=list)
    """The studies that were left out, and why."""
    lacking: list[str] = field(default_factory=list)
    """What a submission usually states, and the setting that it takes."""

    def summary(self) -> str:
        passed = f"{ARCHIVE} passed HEPData's validator. Its tables: {', '.join(self.tables)}."
        lacking = [f"It lacks {'; and '.join(self.lacking)}."] if self.lacking else []
        return "\n".join([passed, *lacking, *(f"Note: {note}" for note in self.notes)])


def _region_label(region: Mapping[str, Any]) -> str:
    label: str = region.get("name") or selection(region["cuts"])
    return label.replace("≤", "<=")


def _counts(region: Mapping[str, Any]) -> dict[Column, Cell]:
    return {
        Column("Observed events"): Cell(region["observed"]),
        Column("Expected events"): Cell(region["expected"], region["expected_error"]),
    }


def _limit_cells(limit: Mapping[str, Any] | None, quantity: str, unit: str = "") -> dict[Column, Cell]:
    if not limit:
        return {}
    values = {"observed": limit["observed"]} if "observed" in limit else {}
    values |= {f"expected, {band}": value for band, value in zip(BANDS, limit["expected"], strict=True)}
    return {Column(f"Limit on {quantity}, {kind}", unit): Cell(value) for kind, value in values.items()}


def _signal_cells(signal: Mapping[str, Any]) -> dict[Column, Cell]:
    """Earlier releases stored only the limits."""
    return {
        **_limit_cells(signal["tail_yield"], "events in the tail"),
        **_limit_cells(signal["cross_section"], "cross section", "pb"),
        EFFICIENCY: Cell(signal.get("efficiency")),
        Column("Best fit, events in the tail"): Cell(signal.get("best_fit"), signal.get("best_fit_error")),
        Column("Best fit, cross section", "pb"): Cell(
            signal.get("best_fit_cross_section"), signal.get("best_fit_cross_section_error")
        ),
        Column("Local significance"): Cell(signal.get("z_local")),
    }


def _candidate_listings(result: Record) -> Iterator[Listing]:
    """Only a significant candidate is called an excess."""
    leading = result.leading or result.excesses[0]
    is_significant = result.z_global is not None and result.z_global > SIGNIFICANT
    significances = {Column("Global"): Cell(result.z_global), Column("Local"): Cell(leading.z_local)}
    yield Listing(
        name="Significance",
        description=f"Of the leading candidate, in standard deviations. {result.verdict}",
        label_title="Quantity",
        rows=[Row("Significance", significances)],
    )

    cores = [excess.region for excess in result.excesses or [leading] if excess.region]
    regions = archive.to_plain([*cores, *leading.by_m]) if cores else []
    subject = "each excess" if is_significant else "the leading candidate, which is not significant"
    yield Listing(
        name="Excess regions" if is_significant else "Leading candidate (not significant)",
        description=f"The core of {subject}, in plain cuts.",
        label_title="Region",
        rows=[Row(_region_label(region), _counts(region)) for region in regions],
    )

    caveat = "" if is_significant else " The candidate is not significant."
    yield Listing(
        name="Excess by channel" if is_significant else "Leading candidate by channel (not significant)",
        description=f"The leading candidate's region in each channel.{caveat}",
        label_title="Channel",
        rows=[
            Row(channel, _counts(archive.to_plain(share)) | {Column("Local significance"): Cell(share.z_local)})
            for channel, share in leading.channels.items()
        ],
    )


def _survey_listing(result: Record) -> Listing:
    rows = []
    for box in archive.to_plain(result.survey):
        figures = {
            Column("Local significance"): Cell(box["z_local"]),
            Column("Limit on events, observed"): Cell(box["limit"]),
            Column("Limit on events, expected"): Cell(box["expected_limit"]),
        }
        rows.append(Row(_region_label(box), _counts(box) | figures))
    return Listing(
        name="Yields",
        description="Events in boxes of the tail, with 95% CLs limits on a signal that lies in one alone.",
        label_title="Region",
        rows=rows,
    )


def _signals_of(study: StoredStudy) -> dict[str, Any]:
    """The first release stored one signal, whose limits were at the top of the file."""
    document = study.document
    return document.get("signals") or ({document["signal"]: document} if document["signal"] else {})


def _signals_listing(studies: Sequence[StoredStudy]) -> Listing:
    """Each signal once. They are labelled by the scanned parameter if that tells them all apart."""
    cells: dict[str, dict[Column, Cell]] = {}
    parameters: dict[str, dict[str, float]] = {}
    for study in studies:
        with reading(study.path):
            for name, signal in _signals_of(study).items():
                cells.setdefault(name, _signal_cells(signal))
                parameters.setdefault(name, signal.get("parameters", {}))

    key = next((study.document["against"] for study in studies if study.document.get("against")), None)
    scanned_values = {numbers[key] for numbers in parameters.values() if key in numbers}
    if len(scanned_values) < len(cells):
        key = None
    return Listing(
        name="Limits on signals",
        description=f"95% CLs upper limits, and best fits. {EFFICIENCY_MEANS}",
        label_title=key or "Signal",
        rows=[Row(parameters[name][key] if key else name, cells[name]) for name in cells],
    )


def _regions_listing(studies: Sequence[StoredStudy]) -> Listing:
    rows: dict[str, Row] = {}
    caveats: dict[str, str] = {}
    for study in studies:
        with reading(study.path):
            for region in study.document.get("regions", ()):
                label = _region_label(region)
                on_events = _limit_cells(region["events"], "events")
                on_cross_section = _limit_cells(region["visible_cross_section"], "visible cross section", "pb")
                rows.setdefault(label, Row(label, _counts(region) | on_events | on_cross_section))
                if not region.get("background_constrained", True):
                    caveats[label] = f'The background of "{label}" cannot be constrained.'
    return Listing(
        name="Model-independent limits",
        description=" ".join(["95% CLs upper limits on a signal that lies in the region alone.", *caveats.values()]),
        label_title="Region",
        rows=list(rows.values()),
    )


def _reach_cells(signal: Mapping[str, Any]) -> dict[Column, Cell]:
    events = {Column(f"Events in the tail for {z} sigma"): Cell(signal[f"events_{z}_sigma"]) for z in (3, 5)}
    cross_sections = {
        Column(f"Cross section for {z} sigma", "pb"): Cell(signal[f"cross_section_{z}_sigma"]) for z in (3, 5)
    }
    limits = _limit_cells({"expected": signal["expected_limit"]}, "events in the tail")
    return events | cross_sections | limits | {EFFICIENCY: Cell(signal.get("efficiency"))}


def _tile_cells(tile: Mapping[str, Any]) -> dict[Column, Cell]:
    return {
        Column("Expected events"): Cell(tile["background"]),
        Column("Events for 5 sigma"): Cell(tile["events_5_sigma"]),
    }


def _reach_listings(study: StoredStudy) -> list[Listing]:
    with reading(study.path):
        by_signal = Listing(
            name="Reach",
            description=f"The signal with which the median global significance gets to 3 and to 5. {EFFICIENCY_MEANS}",
            label_title="Signal",
            rows=[Row(name, _reach_cells(signal)) for name, signal in study.document["signals"].items()],
        )
        by_box = Listing(
            name="Reach map",
            description="The signal in one box that gives a global significance of 5. A dash is out of reach.",
            label_title="Region",
            rows=[Row(_region_label(tile), _tile_cells(tile)) for tile in study.document["map"]],
        )
    return [by_signal, by_box]


def _listings(content: Publishable) -> list[Listing]:
    listings = []
    if content.result:
        listings += [*_candidate_listings(content.result), _survey_listing(content.result)]
    listings += [_signals_listing(content.limits), _regions_listing(content.limits)]
    if content.reach:
        listings += _reach_listings(content.reach)
    return [listing for listing in listings if listing.rows]


def _workspaces(content: Publishable) -> dict[Path, str]:
    """With their descriptions. That of a limit was written together with the signal's own file, and shares its fate."""
    statistics = content.folder / "statistics"
    descriptions = {}
    if content.result:
        descriptions[statistics / "excess.json"] = "The likelihood of the leading candidate, for pyhf"
    for study in content.limits:
        for name in _signals_of(study):
            if study.path.name == safe_file_name(f"limit_{name}.json"):
                path = statistics / f"limit_{folder_name(name)}.json"
                descriptions[path] = f"The likelihood of the limit on {name}, for pyhf"
    return {path: description for path, description in descriptions.items() if path.is_file()}


def _rounded(value: float | None) -> float | None:
    """None if it is missing. Counts stay exact."""
    if value is None or not math.isfinite(value):
        return None
    if isinstance(value, int) or abs(value) >= 10**DIGITS:
        return round(value)
    return float(f"{value:.{DIGITS}g}")


def _valid_label(label: str | float) -> str | float:
    return f'"{label}"' if isinstance(label, str) and LIKE_A_RANGE.fullmatch(label) else label


def _config(content: Publishable) -> Config:
    """The result's, or else a study's. They agree but for `plots`, so the energy is that of the first that has one."""
    configs = [content.result.config] if content.result else []
    for study in filter(None, [*content.limits, content.reach]):
        with reading(study.path):
            configs.append(Config.model_validate(study.document["config"]))
    return next((config for config in configs if config.plots.energy), configs[0]).for_channel("")


def _lacking(config: Config) -> Iterator[str]:
    if not config.plots.energy:
        yield "√s, which needs plots.energy in the config"
    if not config.luminosity:
        yield "the luminosity, which needs luminosity in the config"


def _table(listing: Listing, name: str, config: Config) -> Any:
    from hepdata_lib import Table, Uncertainty, Variable

    table = Table(name)
    table.description = listing.description
    table.location = "The output of conrad-coffea"
    table.keywords["phrases"] = ["Anomaly detection", "Model-independent search"]
    qualifiers = []
    if config.plots.energy:
        energy = round(GEV_A_TEV * config.plots.energy, 6)
        table.keywords["cmenergies"] = [energy]
        qualifiers.append(("SQRT(S)", energy, "GeV"))
    if config.luminosity:
        qualifiers.append(("LUMINOSITY", config.luminosity, "fb$^{-1}$"))

    labels = [_valid_label(row.label) for row in listing.rows]
    table.add_variable(Variable(listing.label_title, is_independent=True, is_binned=False, values=labels))
    for column in dict.fromkeys(column for row in listing.rows for column in row.cells):
        cells = [row.cells.get(column, Cell(None)) for row in listing.rows]
        values = [_rounded(cell.value) for cell in cells]
        errors = [_rounded(cell.error) for cell in cells]
        if all(value is None for value in values):
            continue
        variable = Variable(
            column.name, is_independent=False, is_binned=False, units=column.unit, zero_uncertainties_warning=False
        )
        variable.values = [MISSING if value is None else value for value in values]
        for qualifier in qualifiers:
            variable.add_qualifier(*qualifier)
        if any(errors):
            uncertainty = Uncertainty("total")
            uncertainty.values = errors
            variable.add_uncertainty(uncertainty)
        table.add_variable(variable)

    for variable in table.variables:
        variable.digits = ALL_DIGITS
    return table


def _validate() -> None:
    """Of the archive in the working directory."""
    from hepdata_validator.full_submission_validator import FullSubmissionValidator  # type: ignore[import-untyped]

    validator = FullSubmissionValidator()
    if not validator.validate(archive=ARCHIVE):
        faults = [fault.message for faults in validator.get_messages().values() for fault in faults]
        raise InputError(f"HEPData's validator refuses the submission: {' '.join(faults)} Please report the case.")


def _write(submission: Any, resources: Mapping[str, Path], output: str | Path) -> None:
    """`resources` are the files to attach, by their names in the submission."""
    # hepdata_lib writes its archive into the working directory.
    with open_output(output, ARCHIVE) as files, TemporaryDirectory() as scratch, chdir(scratch):
        for name, path in resources.items():
            Path(name).write_bytes(path.read_bytes())
            submission.files_to_copy.append(name)
        submission.create_files("submission", validate=False)
        _validate()
        for path in [*Path("submission").iterdir(), Path(ARCHIVE)]:
            files.write(path.as_posix(), path.read_bytes())


def hepdata(folders: str | Path | Sequence[str | Path], output: str | Path) -> Submitted:
    """Write the regions, yields, limits and reach in these output folders as a submission, and validate it.

    A study that was made from other datasets or settings than the result is left out, and `notes` say so.
    """
    if not find_spec("hepdata_lib"):
        raise InputError(
            "A HEPData submission needs the extra hepdata. Install it with: pip install 'conrad-coffea[hepdata]'"
        )
    from hepdata_lib import Submission

    given = [folders] if isinstance(folders, str | Path) else folders
    contents = publishable([Path(folder).expanduser().absolute() for folder in given])

    submission = Submission()
    submission.comment = METHOD
    table_names: list[str] = []
    resources: dict[str, Path] = {}
    lacking: dict[str, None] = {}
    for number, content in enumerate(contents, 1):
        listings = _listings(content)
        if not listings and not content.notes:
            raise InputError(
                f"{content.folder} holds no unblinded result, no limit and no reach. Give the output folder of one."
            )
        if not listings:
            continue
        config = _config(content)
        lacking |= dict.fromkeys(_lacking(config))
        for listing in listings:
            name = f"{listing.name} {len(table_names) + 1}" if listing.name in table_names else listing.name
            table_names.append(name)
            submission.add_table(_table(listing, name, config))
        for path, description in _workspaces(content).items():
            name = f"{number}_{path.name}"
            resources[name] = path
            submission.add_additional_resource(description, name, file_type="HistFactory")

    _write(submission, resources, output)
    return Submitted(table_names, notes=[note for content in contents for note in content.notes], lacking=list(lacking))
