"""One chunk through coffea's Runner, and whether a failure there is the file's."""

import glob
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any
from uuid import UUID

import awkward as ak
import uproot
from coffea.processor import ProcessorABC, Runner
from coffea.processor.executor import ExecutorBase, WorkItem

from conrad_coffea.columnar.rntuple import read_events
from conrad_coffea.columnar.skimming import Skimmed, skim_chunk
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import above, take
from conrad_coffea.events.choices import Choices

__all__ = ["ChunkProcessor", "is_damage", "run_chunk"]

FILE_LIBRARIES = {"uproot", "fsspec", "fsspec_xrootd", "aiohttp"}
EVENT_READERS = ("coffea.nanoevents.", "coffea.processor.", "conrad_coffea.")


@dataclass
class OneChunk(ExecutorBase):
    """The pool spreads the chunks, so that each can be stored as it ends. This runs the one that it was given."""

    def __call__(self, items: Iterable[WorkItem], function: Callable[[WorkItem], Any], accumulator: Any) -> Any:
        (item,) = items
        return function(item), 0


class ChunkProcessor(ProcessorABC):
    """Around a processor: checks its output, and keeps the data's tail from a blind command."""

    def __init__(self, processor: ProcessorABC, config: Config, blind: bool, choices: Choices) -> None:
        self.processor = processor
        self.config = config
        self.blind = blind
        self.choices = choices

    def process(self, events: ak.Array) -> Skimmed:
        skimmed = skim_chunk(self.processor, events, self.config, self.choices)
        in_tail = above(skimmed.columns[self.config.tail_variable], self.config.tail_cut)
        if not self.blind:
            skimmed.cutflow["tail"] = int(in_tail.sum())
            return skimmed
        # The counts after each cut would give the tail's away.
        cutflow = {"read": skimmed.cutflow["read"], "selected": int((~in_tail).sum())}
        return replace(skimmed, columns=take(skimmed.columns, ~in_tail), cutflow=cutflow, variations={})

    # coffea 2026.7 takes a processor that cannot be called for a compressed one.
    __call__ = process

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


def run_chunk(
    chunk: ChunkProcessor,
    item: WorkItem,
    schema: type,
    branches: tuple[str, ...],
    preloaded: bool,
    opening: dict[str, Any],
) -> Skimmed:
    """Without `branches`, all are within reach. `opening` has the options for uproot."""
    if preloaded:
        with uproot.open({item.filename: item.treename}, **opening) as tree:
            events = read_events(tree, branches, schema, _metadata(item))
        return chunk.process(events)
    runner = Runner(OneChunk(), schema=schema, metadata_cache={}, processor_compression=None)
    # Describing only these branches saves most of the Runner's work. Unescaped, Tau[5] would be a glob.
    wanted = {"filter_name": [glob.escape(name) for name in branches]} if branches else {}
    try:
        skimmed: Skimmed = runner.run([item], chunk, uproot_options=opening, iteritems_options=wanted)["out"]
        return skimmed
    except Exception as raised:
        # The Runner wraps every error in a bare Exception.
        cause = raised.__cause__
        error = cause if type(raised) is Exception and isinstance(cause, Exception) else raised
    raise error


def _metadata(item: WorkItem) -> dict[str, Any]:
    """What the Runner would give as `events.metadata`."""
    return {
        "dataset": item.dataset,
        "filename": item.filename,
        "treename": item.treename,
        "entrystart": item.entrystart,
        "entrystop": item.entrystop,
        "fileuuid": str(UUID(bytes=item.fileuuid)),
        **item.usermeta,
    }


def is_damage(error: Exception) -> bool:
    """Whether reading the events failed. A file that a processor opens for itself is part of the set-up."""
    if isinstance(error, KeyError):
        return False
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller, called in pairwise(modules):
        if called.partition(".")[0] in FILE_LIBRARIES:
            return bool(caller.startswith(EVENT_READERS))
    return False
