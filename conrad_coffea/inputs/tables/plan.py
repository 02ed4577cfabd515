"""Which columns of one table are read, and what each is for. It is settled from the first rows."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import fingerprint
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name, is_weight, number_columns
from conrad_coffea.events.weights import Reweighting
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.metadata import declared_sum
from conrad_coffea.inputs.fileset.options import Condition, TableOptions
from conrad_coffea.inputs.numbering import number_column
from conrad_coffea.inputs.plans import CheckedFile, FilePlan
from conrad_coffea.inputs.readers.nested import LISTS, NUMBERS, TEXT
from conrad_coffea.inputs.readers.runs import Generated
from conrad_coffea.inputs.readers.source import Cells, Source
from conrad_coffea.inputs.tables.values import floats, numbers, whole_numbers
from conrad_coffea.inputs.tables.variations import columns_of, find_variations

__all__ = ["TablePlan", "plan_table", "require_alike", "require_named", "weight_doubt"]

FEWEST_DISTINCT = 100
"""With fewer different rows than this, the start of a table does not tell it from others."""
SMALLEST_HASH = 2.0**56
"""Hardly any 64-bit hash is below this, and no counter is above it."""
MOST_WEIGHTS_NAMED = 5


@dataclass(frozen=True, kw_only=True)
class TablePlan(FilePlan):
    variables: tuple[str, ...]
    """The tail variable, then the features."""
    where: tuple[Condition, ...]
    factors: dict[str, Reweighting]
    """The factors on the weight, by the name of their variation."""
    identifiers: tuple[str, ...]
    """The columns that the metadata names as `event_id`."""
    stored_id: bool
    """Whether the column `event_id` is one that a run wrote."""
    salt: int
    """Tells this table's rows from those of another, whatever the files are called."""
    simulated: bool
    tail_cut: float
    numbers: tuple[str, ...]
    """The columns that look like an event's numbers, where the metadata names none."""
    event_number: str | None
    """The column that the folds follow."""

    @property
    def names(self) -> list[str]:
        """All columns that are read."""
        names = [
            *self.variables,
            *(condition.column for condition in self.where),
            *columns_of(self.factors.values()),
            *self.identifiers,
            *self.numbers,
        ]
        if self.stored_id:
            names.append("event_id")
        if self.weight:
            names.append(self.weight)
        if self.event_number:
            names.append(self.event_number)
        return list(dict.fromkeys(names))


def plan_table(source: Source, dataset: Dataset, options: TableOptions, config: Config) -> TablePlan:
    """Check that a table has the columns that the config and the metadata ask for, and say what each is for."""
    source.require(config.tail_variable, "is the config's tail_variable")
    for name in config.features:
        source.require(name, "is one of the config's features")
    require_named(source, options)
    weight = _weight_column(source, dataset, options)
    from_run = _is_from_run(source)
    generated = source.generated() if dataset.cross_section else Generated()
    if weight and not options.weight:
        _refuse_second_normalisation(source, dataset, from_run, generated)

    factors = {}
    if dataset.role != "data":
        # A control may be recorded data, and a run's columns hold no variations.
        factors = find_variations(source, config, required=dataset.role == "signal" and not from_run)
    stored_id = from_run and options.event_id in (None, ("event_id",))
    lacks_identifiers = options.event_id is None and not from_run and dataset.role in ("data", "control")
    is_scaled = dataset.cross_section is not None or dataset.normalised
    flat_columns = [name for name, kind in source.columns.items() if kind in (NUMBERS, TEXT)]

    remarks = []
    if dataset.delete and not stored_id:
        remarks.append(f'{dataset.name} is a table, whose columns are taken as they are: its "delete" does nothing.')
    if weight and "weight" not in dataset.metadata and dataset.role != "data" and not from_run:
        choice = 'To choose, give "weight": "weight" or "weighted": false in its metadata.'
        remarks.append(f'{dataset.name} is weighted by its column "weight". {choice}')

    variables = (config.tail_variable, *config.features)
    plan = TablePlan(
        variables=variables,
        where=options.where,
        factors=factors,
        identifiers=tuple(sorted(options.event_id or (), key=str.lower)),
        stored_id=stored_id,
        salt=_salt(source, variables),
        simulated=dataset.role in ("signal", "background") or (dataset.role == "control" and is_scaled),
        tail_cut=config.tail_cut,
        numbers=_likely_identifiers(source) if lacks_identifiers else (),
        event_number=number_column(flat_columns, options.event_id or ()),
        weight=weight,
        generated=generated,
        remarks=tuple(remarks),
    )
    return replace(plan, doubt=weight_doubt(source, dataset, plan.names))


def require_named(source: Source, options: TableOptions) -> None:
    """Refuse a table that lacks a column that the metadata names."""
    for condition in options.where:
        source.require(condition.column, "the dataset's where names")
    for name in options.event_id or ():
        source.require(name, "the dataset's event_id names")
    if options.weight:
        source.require(options.weight, "the dataset's weight names")


def weight_doubt(source: Source, dataset: Dataset, used: Collection[str]) -> str | None:
    """A message if a column that is not `used` looks like weights.

    Without its weights, a control or a simulation has the wrong shape, and that passes for a signal.
    """
    if "weight" in dataset.metadata or not dataset.weighted or dataset.role == "data":
        return None
    if source.has("weight") and _is_from_run(source):
        return None
    likely = [f"{name}[0]" if kind == LISTS else name for name, kind in source.columns.items() if is_weight(name)]
    unused = (name for name in likely if name != "weight" and name not in used and _converts(source, name, floats))
    names = list(islice(unused, MOST_WEIGHTS_NAMED))
    if not names:
        return None
    listed = " and ".join(f'a column "{name}"' for name in names)
    weighting = 'only "weight" is used' if source.has("weight") else "each row weighs one"
    return (
        f"{source.name} has {listed}, but {weighting}. "
        f'Name the column of weights in the metadata, as in "weight": "{names[0]}", or say "weighted": false.'
    )


def require_alike(place: str, files: list[CheckedFile]) -> None:
    """A dataset's tables with rows must agree in their weights and variations."""
    weight_columns = {
        checked.file: _weight_columns(checked.plan)
        for checked in files
        if checked.spans and isinstance(checked.plan, TablePlan)
    }
    for name in sorted(set[str]().union(*weight_columns.values())):
        for file, names in weight_columns.items():
            if name not in names:
                raise InputError(
                    f'{place}: {file_name(file.path)} lacks the weight column "{name}", which other '
                    "files of the dataset have. Add the column, or make that file a dataset of its own."
                )


def _weight_columns(plan: TablePlan) -> set[str]:
    names = set(columns_of(plan.factors.values()))
    return names | {plan.weight} if plan.weight else names


def _weight_column(source: Source, dataset: Dataset, options: TableOptions) -> str | None:
    if not dataset.weighted:
        return None
    if options.weight:
        return options.weight
    if not source.has("weight"):
        return None
    source.require("weight", 'is taken as the weight unless the metadata says "weighted": false')
    return "weight"


def _is_from_run(source: Source) -> bool:
    """Whether a run wrote the table's `event_id`. That is a hash, while a user's own may start again in each file."""
    if not source.has("event_id"):
        return False
    if source.written_by_run:
        return True
    try:
        source.require("event_id", "identifies events")
        values, known = numbers(source.head(["event_id"]), "event_id")
    except InputError:
        return False
    if values.dtype.kind not in "iu" or not known.any():
        return False
    return bool(np.median(np.abs(values[known].astype(float))) > SMALLEST_HASH)


def _refuse_second_normalisation(source: Source, dataset: Dataset, from_run: bool, generated: Generated) -> None:
    """A run's `weight` and PocketCoffea's hold the cross section, which the metadata may have been copied with."""
    if dataset.cross_section is None or dataset.normalised:
        return
    declared = declared_sum(dataset.metadata)
    by_runs_tree = declared is None and generated.exceeds(source.entries or 0)
    if from_run or isinstance(declared, float) or by_runs_tree:
        raise InputError(
            f'{source.name} has a column "weight", which may include the cross section already. If it gives expected '
            'events, add "normalised": true to the metadata. To scale it to the cross section, add "weight": "weight".'
        )


def _salt(source: Source, variables: tuple[str, ...]) -> int:
    """A hash of the first rows, so that a copy of the table has the same, and so has the table with rows added."""
    head = source.head(variables)
    columns = []
    for name in sorted(variables):
        # Text is reported by the chunk that meets it, if `where` keeps that row.
        with suppress(InputError), np.errstate(over="ignore"):
            columns.append(np.nan_to_num(floats(head, name).astype(np.float32)))
    row_hashes = fingerprint(*columns) if columns else np.empty(0, np.uint64)
    # Sorted tables of whole numbers may all begin alike, and are then told apart by their length.
    row_count = source.count_rows() if len(np.unique(row_hashes)) < FEWEST_DISTINCT else 0
    return int(archive.digest(row_hashes, [row_count] if row_count else [])[:15], 16)


def _likely_identifiers(source: Source) -> tuple[str, ...]:
    """The columns that are named like the run, the luminosity block and the event, and that hold whole numbers."""
    whole = [name for name in number_columns(source.columns) if _converts(source, name, whole_numbers)]
    return number_columns(whole)


def _converts(source: Source, name: str, convert: Callable[[Cells, str], object]) -> bool:
    """Whether `convert` takes the column's first rows."""
    try:
        source.require(name, "may hold numbers")
        convert(source.head([name]), name)
    except InputError:
        return False
    return True
