"""What tables hold, and a config that would read them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import yaml

from conrad_coffea.config.loading import RESERVED_COLUMN
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.datasets import Dataset, File
from conrad_coffea.inputs.download import seekable
from conrad_coffea.inputs.rootfile import reporting_damage
from conrad_coffea.inputs.tables.nested import LISTS, NUMBERS, TEXT
from conrad_coffea.inputs.tables.opening import is_root, open_table
from conrad_coffea.inputs.tables.options import read_options
from conrad_coffea.inputs.tables.plan import WEIGHT_LIKE, require_named
from conrad_coffea.inputs.tables.routing import has_objects
from conrad_coffea.inputs.tables.source import Cells, Hints, Source
from conrad_coffea.inputs.tables.values import floats

__all__ = ["TableContents", "describe_tables", "look_into", "suggest_config"]

TAIL_NAMES = (r"(.*[._])?(met|missinget|etmiss)([._]?pt)?", r"m_?r|[hs]_?t|meff", r".*pt.*", r"m|m_?jj|.*mass.*")
"""What makes a likely tail variable, best first."""
BOOKKEEPING = re.compile(r"run.*|lumi.*|event|evt|event_?(number|no)|entry|index|.*\bid|.*_id|label|origin_.*|__.*")
TAIL_SHARE = 0.15
MOST_FEATURES = 4


@dataclass(frozen=True)
class TableContents:
    name: str
    format: str
    tree: str
    entries: int
    columns: dict[str, str]
    """Words for what each holds."""
    values: dict[str, Array]
    """The first rows of the columns of numbers."""
    ntuple: bool
    """A tree that has lists too, as one that a processor is to read does."""

    def lines(self) -> list[str]:
        width, sampled = max(map(len, self.columns), default=0), max(map(len, self.values.values()), default=0)
        return [
            f"  format   {self.format}",
            f"  rows     {self.entries:,}" + (f" in {self.tree}" if self.tree.strip("/") else ""),
            f"  columns  {len(self.columns)}" + (f", as in the first {sampled:,} rows" if sampled else ""),
            *(f"    {name:<{width}}  {words}" for name, words in self.columns.items()),
        ]


def _describe(values: Array) -> str:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return "no values"
    whole = np.array_equal(finite, np.floor(finite))
    low, high = (f"{end:.0f}" if whole and abs(end) < 1e15 else f"{end:.6g}" for end in (finite.min(), finite.max()))
    empty = f", {len(values) - len(finite):,} empty" if len(finite) < len(values) else ""
    return f"{'whole numbers' if whole else 'numbers'} from {low} to {high}{empty}"


def _columns(source: Source, head: Cells) -> Iterator[tuple[str, str, Array | None]]:
    for name, kind in source.columns.items():
        if name not in head.columns:
            yield name, f"lists: pick an entry, as in {name}[0]" if kind == LISTS else kind, None
            continue
        try:
            values = floats(head, name)
        except InputError as error:
            first = str(error).replace(f', column "{name}"', "").partition(". ")[0]
            yield name, f"text, as in {first.removesuffix(' is not a number')}", None
        else:
            yield name, _describe(values), values


def look_into(file: File, dataset: Dataset) -> TableContents | None:
    """None for a ROOT file that holds no table, or cannot be opened."""
    try:
        with reporting_damage(file_name(file.path)), seekable(file.path) as path:
            hints = Hints(decimal=None if is_root(file) else read_options(dataset).decimal)
            with open_table(replace(file, path=path), hints) as source:
                flat = [name for name, kind in source.columns.items() if kind in (NUMBERS, TEXT)]
                if is_root(file) and (has_objects(source) or len(flat) < 2):
                    return None
                ntuple = is_root(file) and len(flat) < len(source.columns)
                if not is_root(file):
                    require_named(source, read_options(dataset))
                found = list(_columns(source, source.head(flat)))
                entries = sum(span.stop - span.start for span in source.spans(2**62))
    except InputError:
        if is_root(file):
            return None
        raise
    columns = {name: words for name, words, _ in found}
    values = {name: column for name, _, column in found if column is not None}
    return TableContents(source.name, source.format, source.tree, entries, columns, values, ntuple)


def describe_tables(tables: list[TableContents]) -> list[str]:
    """Tables with the same columns are shown by the first of them."""
    alike: dict[tuple[str, ...], list[TableContents]] = {}
    for table in tables:
        alike.setdefault((table.format, *table.columns), []).append(table)
    lines = []
    for first, *others in alike.values():
        more = f", and {len(others):,} more like it with {sum(table.entries for table in others):,} rows"
        lines += [first.name + (more if others else ""), *first.lines()]
    return lines


def _rank(name: str) -> int:
    matches = (rank for rank, pattern in enumerate(TAIL_NAMES) if re.fullmatch(pattern, name.lower()))
    return next(matches, len(TAIL_NAMES))


def suggest_config(tables: list[TableContents]) -> str | None:
    """None unless the tables have two columns of numbers in common."""
    tables = [table for table in tables if table.entries]
    usable = {}
    for name in tables[0].values if tables else ():
        taken = RESERVED_COLUMN.fullmatch(name) or WEIGHT_LIKE.fullmatch(name) or BOOKKEEPING.fullmatch(name.lower())
        if not taken and all(name in table.values for table in tables):
            values = np.concatenate([table.values[name] for table in tables])
            if len(np.unique(values := values[np.isfinite(values)])) > 1:
                usable[name] = values
    if len(usable) < 2:
        return None
    names = sorted(usable, key=lambda name: np.array_equal(usable[name], np.floor(usable[name])))
    tail = min(names, key=_rank)
    cut = float(f"{np.quantile(usable[tail], 1 - TAIL_SHARE):.3g}")
    config = {"tail_variable": tail, "tail_cut": cut, "features": [n for n in names if n != tail][:MOST_FEATURES]}
    text = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return (
        "# A config that reads these rows. Save it, and pass it with --config.\n"
        f"# Its columns are a guess, and its cut leaves about {TAIL_SHARE:.0%} of the first rows in the tail.\n"
        f"{text.rstrip()}"
    )
