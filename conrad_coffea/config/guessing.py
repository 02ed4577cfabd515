"""A first config for tables, guessed from their columns' names and first rows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from conrad_coffea.config.loading import RESERVED_COLUMN
from conrad_coffea.core.arrays import Table

__all__ = ["TAIL_SHARE", "guess_config"]

TAIL_NAMES = (r"(.*[._])?(met|missinget|etmiss)([._]?pt)?", r"m_?r|[hs]_?t|meff", r".*pt.*", r"m|m_?jj|.*mass.*")
"""What makes a likely tail variable, best first."""
BOOKKEEPING = re.compile(r"run.*|lumi.*|event|evt|event_?(number|no)|entry|index|.*\bid|.*_id|label|origin_.*|__.*")
TAIL_SHARE = 0.15
MOST_FEATURES = 4


def _rank(name: str) -> int:
    matches = (rank for rank, pattern in enumerate(TAIL_NAMES) if re.fullmatch(pattern, name.lower()))
    return next(matches, len(TAIL_NAMES))


def guess_config(tables: Sequence[Table]) -> dict[str, Any] | None:
    """None unless the tables have two columns of numbers in common."""
    usable = {}
    for name in tables[0] if tables else ():
        taken = RESERVED_COLUMN.fullmatch(name) or BOOKKEEPING.fullmatch(name.lower())
        if not taken and all(name in table for table in tables):
            values = np.concatenate([table[name] for table in tables])
            if len(np.unique(values := values[np.isfinite(values)])) > 1:
                usable[name] = values
    if len(usable) < 2:
        return None
    names = sorted(usable, key=lambda name: np.array_equal(usable[name], np.floor(usable[name])))
    tail = min(names, key=_rank)
    cut = float(f"{np.quantile(usable[tail], 1 - TAIL_SHARE):.3g}")
    return {
        "tail_variable": tail,
        "tail_cut": cut,
        "features": [name for name in names if name != tail][:MOST_FEATURES],
    }
