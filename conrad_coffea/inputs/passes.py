"""Passes over the events of some samples. Each is a function of one chunk, which runs where the chunks are."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array, Table, above
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.columns import Columns
from conrad_coffea.inputs.lowest import Lowest
from conrad_coffea.inputs.samples import Sample, tables

__all__ = ["draw", "selected", "tail_rows", "total"]

Sum = TypeVar("Sum")


def _of_piece(function: Callable[[Table], Sum], piece: Sample) -> Sum:
    (table,) = tables([piece])
    return function(table)


def total(work: Work, samples: Sequence[Sample], function: Callable[[Table], Sum]) -> Sum:
    """The sum of `function` over the nominal rows of each chunk, of which there must be one."""
    pieces = [piece for sample in samples for piece in sample.pieces()]
    return work.for_rows(sum(sample.rows for sample in samples)).total(partial(_of_piece, function), pieces)


def _lowest_of(priority: Callable[[Table], Array], count: int, columns: Sequence[str] | None, table: Table) -> Lowest:
    kept = table if columns is None else {name: table[name] for name in columns if name in table}
    return Lowest.of(priority, count, kept)


def draw(
    work: Work,
    samples: Sequence[Sample],
    priority: Callable[[Table], Array],
    count: int,
    columns: Sequence[str] | None = None,
) -> Table:
    """The `count` rows of lowest finite priority, in that order. Of the `columns`, they keep those they have."""
    if not any(sample.chunks for sample in samples):
        return {}
    return total(work, samples, partial(_lowest_of, priority, count, columns)).table()


def _count_above(variable: str, cut: float, table: Table) -> int:
    return int(above(table[variable], cut).sum())


def tail_rows(work: Work, samples: Sequence[Sample], variable: str, cut: float) -> int:
    has_rows = any(sample.rows for sample in samples)
    return total(work, samples, partial(_count_above, variable, cut)) if has_rows else 0


def _load_selected(load: Callable[[], Columns], keep: Callable[[Table], Array]) -> Columns:
    return load().selected(keep)


def _count_kept(keep: Callable[[Table], Array], piece: Sample) -> list[tuple[int, str]]:
    """How many nominal rows stay, and a hash of which rows do, also of the variations."""
    columns = piece.chunks[0].load()
    marks = [keep(table) for table in (columns.nominal, *columns.moved.values())]
    return [(int(marks[0].sum()), archive.digest(list(map(np.packbits, marks))))]


def selected(work: Work, sample: Sample, keep: Callable[[Table], Array]) -> Sample:
    """The sample with only the rows that `keep` marks."""
    if not sample.chunks:
        return sample
    counted = work.for_rows(sample.rows).total(partial(_count_kept, keep), sample.pieces())
    chunks = [
        replace(
            chunk,
            rows=rows,
            load=partial(_load_selected, chunk.load, keep),
            key=chunk.key and archive.digest(chunk.key, which),
        )
        for chunk, (rows, which) in zip(sample.chunks, counted, strict=True)
    ]
    return replace(sample, chunks=tuple(chunks))
