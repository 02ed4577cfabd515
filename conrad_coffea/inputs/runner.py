"""One chunk through coffea's Runner, with faults told apart: a damaged file, the user's set-up, or a bug."""

import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import awkward as ak
from coffea.processor import ProcessorABC, Runner
from coffea.processor.executor import ExecutorBase, WorkItem

from conrad_coffea.columnar.skimming import Skimmed, skim_chunk
from conrad_coffea.columnar.userfile import UserProcessor, describe, schema_for
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import above, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.datasets import Dataset
from conrad_coffea.inputs.preflight import FileInfo
from conrad_coffea.inputs.rootfile import summary

__all__ = ["Piece", "Read", "read_piece"]

READERS = {"uproot", "fsspec", "fsspec_xrootd", "aiohttp"}
EVENT_READERS = ("coffea.nanoevents.", "coffea.processor.", "conrad_coffea.")


@dataclass(frozen=True)
class Piece:
    dataset: Dataset
    file: FileInfo
    start: int
    stop: int
    blind: bool


@dataclass(frozen=True)
class Read:
    skimmed: Skimmed | None = None
    damage: str | None = None

    @property
    def lasting(self) -> bool:
        """A failure may pass, so it is never stored."""
        return self.damage is None


@dataclass
class OneChunk(ExecutorBase):
    """The pool spreads the chunks, so that each can be stored as it ends. This runs the one that it was given."""

    def __call__(self, items: Iterable[WorkItem], function: Callable[[WorkItem], Any], accumulator: Any) -> Any:
        (item,) = items
        return function(item), 0


def _process(processor: ProcessorABC, config: Config, blind: bool, events: ak.Array) -> Skimmed:
    skimmed = skim_chunk(processor, events, config)
    in_tail = above(skimmed.columns[config.tail_variable], config.tail_cut)
    if not blind:
        skimmed.cutflow["tail"] = int(in_tail.sum())
        return skimmed
    # The counts after each cut would give the tail's away.
    cutflow = {"read": skimmed.cutflow["read"], "selected": int((~in_tail).sum())}
    return Skimmed(take(skimmed.columns, ~in_tail), cutflow, skimmed.sum_weights, {})


def _is_damage(error: Exception) -> bool:
    """Whether reading the events failed. A file that a processor opens for itself is part of the set-up."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    callers = [caller for caller, called in pairwise(modules) if called.partition(".")[0] in READERS]
    return bool(callers) and callers[0].startswith(EVENT_READERS) and not isinstance(error, KeyError)


def read_piece(shared: tuple[ProcessorABC, Config], piece: Piece) -> Read:
    processor, config = shared
    file = piece.file
    schema = schema_for(processor, file.format)
    runner = Runner(OneChunk(), schema=schema, metadata_cache={}, processor_compression=None)
    item = WorkItem(
        piece.dataset.name, file.path, file.tree, piece.start, piece.stop, file.uuid, piece.dataset.metadata
    )
    process = partial(_process, processor, config, piece.blind)
    try:
        return Read(runner.run([item], process, iteritems_options=file.iteritems_options)["out"])
    except Exception as wrapper:
        error = wrapper.__cause__ if isinstance(wrapper.__cause__, Exception) else wrapper
    if isinstance(error, InputError):
        raise error
    if _is_damage(error):
        return Read(damage=summary(error))
    if isinstance(processor, UserProcessor):
        raise InputError(describe(processor.path, error)) from error
    raise error
