"""Which columns of one table are read, and what each is for. It is settled from the first rows."""

from collections.abc import Callable, Collection, Iterable, Iterator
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


@dataclass(frozen=True)
class TablePlan(FilePlan):
    variables: tuple[str, ...]
    """The tail variable, then the features."""
    where: tuple[Condition, ...]
    factors: dict[str, Reweighting]
    """By variation."""
    identifiers: tuple[str, ...]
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
        named = [*self.variables, *(condition.column for condition in self.where), *columns_of(self.factors.values())]
        named += [*self.identifiers, *self.numbers, *["event_id"] * self.stored_id]
        named += filter(None, [self.weight, self.event_number])
        return list(dict.fromkeys(named))


def _from_run(source: Source) -> bool:
    """A user's own `event_id` may start again in each file. A run's is a hash, spread over all 64 bits."""
    if not source.has("event_id") or source.written_by_run:
        return source.has("event_id")
    with suppress(InputError):
        source.require("event_id", "identifies events")
        values, known = numbers(source.head(["event_id"]), "event_id")
        return bool(values.dtype.kind in "iu" and known.any() and np.median(np.abs(values[known] * 1.0)) > 2.0**56)
    return False


def _salt(source: Source, variables: tuple[str, ...]) -> int:
    """From the first rows, so that a copy of the table has the same, and so has the table with rows added."""
    head, columns = source.head(variables), []
    for name in sorted(variables):
        # Text is reported by the chunk that meets it, if `where` keeps that row.
        with suppress(InputError), np.errstate(over="ignore"):
            columns.append(np.nan_to_num(floats(head, name).astype(np.float32)))
    rows = fingerprint(*columns) if columns else np.empty(0, np.uint64)
    # Sorted tables of whole numbers may all begin alike.
    ends = [span.stop for span in source.spans(2**62)] if len(np.unique(rows)) < FEWEST_DISTINCT else []
    return int(archive.digest(rows, ends)[:15], 16)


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


def require_named(source: Source, options: TableOptions) -> None:
    """The columns that the metadata names."""
    named = [("where", one.column) for one in options.where] + [("event_id", name) for name in options.event_id or ()]
    for key, name in named + ([("weight", options.weight)] if options.weight else []):
        source.require(name, f"the dataset's {key} names")


def _numeric(source: Source, names: Iterable[str], convert: Callable[[Cells, str], object]) -> Iterator[str]:
    """Those of the columns whose first rows hold such numbers."""
    for name in names:
        with suppress(InputError):
            source.require(name, "may hold numbers")
            convert(source.head([name]), name)
            yield name


def weight_doubt(source: Source, dataset: Dataset, used: Collection[str]) -> str | None:
    """Without its weights, a control or a simulation has the wrong shape, and that passes for a signal."""
    if "weight" in dataset.metadata or not dataset.weighted or dataset.role == "data":
        return None
    if source.has("weight") and _from_run(source):
        return None
    likely = (f"{name}[0]" if kind == LISTS else name for name, kind in source.columns.items() if is_weight(name))
    unused = list(islice(_numeric(source, (name for name in likely if name not in (*used, "weight")), floats), 5))
    if not unused:
        return None
    listed = '" and a column "'.join(unused)
    now = 'only "weight" is used' if source.has("weight") else "each row weighs one"
    return (
        f'{source.name} has a column "{listed}", but {now}. '
        f'Name the column of weights in the metadata, as in "weight": "{unused[0]}", or say "weighted": false.'
    )


def plan_table(source: Source, dataset: Dataset, options: TableOptions, config: Config) -> TablePlan:
    variables = (config.tail_variable, *config.features)
    weight = (options.weight or ("weight" if source.has("weight") else None)) if dataset.weighted else None
    source.require(config.tail_variable, "is the config's tail_variable")
    for name in config.features:
        source.require(name, "is one of the config's features")
    require_named(source, options)
    if weight:
        source.require(weight, 'is taken as the weight unless the metadata says "weighted": false')
    from_run = _from_run(source)
    generated = source.generated() if dataset.cross_section else Generated()
    if weight and not options.weight:
        _refuse_second_normalisation(source, dataset, from_run, generated)
    remarks = []
    stored_id = from_run and options.event_id in (None, ("event_id",))
    if dataset.delete and not stored_id:
        remarks.append(f'{dataset.name} is a table, whose columns are taken as they are: its "delete" does nothing.')
    if weight and not ("weight" in dataset.metadata or dataset.role == "data" or from_run):
        choice = 'To choose, give "weight": "weight" or "weighted": false in its metadata.'
        remarks.append(f'{dataset.name} is weighted by its column "weight". {choice}')
    unnamed = options.event_id is None and not from_run and dataset.role in ("data", "control")
    whole = _numeric(source, number_columns(source.columns) if unnamed else (), whole_numbers)
    scalars = [name for name, kind in source.columns.items() if kind in (NUMBERS, TEXT)]
    scaled = dataset.cross_section is not None or dataset.normalised
    plan = TablePlan(
        variables,
        options.where,
        # A control may be recorded data, and a run's columns hold no variations.
        {} if dataset.role == "data" else find_variations(source, config, dataset.role == "signal" and not from_run),
        tuple(sorted(options.event_id or (), key=str.lower)),
        stored_id,
        _salt(source, variables),
        dataset.role in ("signal", "background") or (dataset.role == "control" and scaled),
        config.tail_cut,
        number_columns(whole),
        number_column(scalars, options.event_id or ()),
        weight=weight,
        generated=generated,
        remarks=tuple(remarks),
    )
    return replace(plan, doubt=weight_doubt(source, dataset, plan.names))


def require_alike(place: str, files: list[CheckedFile]) -> None:
    """A dataset's tables with rows must agree in their weights and variations."""
    plans = {one.file: one.plan for one in files if one.spans and isinstance(one.plan, TablePlan)}
    used = {file: {plan.weight or "", *columns_of(plan.factors.values())} for file, plan in plans.items()}
    for name in sorted(set[str]().union(*used.values()) - {""}):
        for file in (file for file, names in used.items() if name not in names):
            raise InputError(
                f'{place}: {file_name(file.path)} lacks the weight column "{name}", which other '
                "files of the dataset have. Add the column, or make that file a dataset of its own."
            )
