"""A first config for tables, guessed from their columns' names and first rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from conrad_coffea.config.loading import RESERVED_COLUMN
from conrad_coffea.core.arrays import Array, Table, concatenate

__all__ = ["TAIL_SHARE", "guess_config"]

TAIL_NAMES = (r"(.*[._])?(met|missinget|etmiss)([._]?pt)?", r"m_?r|[hs]_?t|meff", r".*pt.*", r"m|m_?jj|.*mass.*")
"""The names of likely tail variables, the likeliest first."""
BOOKKEEPING = re.compile(r"run.*|lumi.*|event|evt|event_?(number|no)|entry|index|.*\bid|.*_id|label|origin_.*|__.*")
TAIL_SHARE = 0.15
MOST_FEATURES = 4


def guess_config(tables: Sequence[Table]) -> dict[str, Any] | None:
    """A tail variable, its cut and some features. None unless the tables have two usable columns in common."""
    columns = _usable_columns(tables)
    if len(columns) < 2:
        return None
    # Continuous columns come before those that count something.
    names = sorted(columns, key=lambda name: _are_whole_numbers(columns[name]))
    tail_variable = min(names, key=_rank_as_tail_variable)
    tail_cut = np.quantile(columns[tail_variable], 1 - TAIL_SHARE)
    features = [name for name in names if name != tail_variable]
    return {"tail_variable": tail_variable, "tail_cut": float(f"{tail_cut:.3g}"), "features": features[:MOST_FEATURES]}


def _usable_columns(tables: Sequence[Table]) -> dict[str, Array]:
    """The finite values of each column that is in all tables, is no bookkeeping, and is not constant."""
    if not tables:
        return {}
    columns = {}
    for name, values in concatenate(list(tables)).items():
        if RESERVED_COLUMN.fullmatch(name) or BOOKKEEPING.fullmatch(name.lower()):
            continue
        finite = values[np.isfinite(values)]
        if len(np.unique(finite)) > 1:
            columns[name] = finite
    return columns


def _are_whole_numbers(values: Array) -> bool:
    return np.array_equal(values, np.floor(values))


def _rank_as_tail_variable(name: str) -> int:
    for rank, pattern in enumerate(TAIL_NAMES):
        if re.fullmatch(pattern, name.lower()):
            return rank
    return len(TAIL_NAMES)
