"""One chunk through coffea's Runner, with faults told apart: a damaged file, the user's set-up, or a bug."""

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

from conrad_coffea.columnar.skimming import Skimmed, skim_chunk
from conrad_coffea.columnar.userfile import UserProcessor, describe, schema_for
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import above, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.choices import Choices
from conrad_coffea.events.names import file_name
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.readers.root import uproot_options
from conrad_coffea.inputs.readers.source import Span
from conrad_coffea.inputs.storage.faults import BadChunk, BadFile, refuse_outage, summary
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.trees.plan import TreePlan
from conrad_coffea.inputs.trees.rntuple import read_events

__all__ = ["ChunkProcessor", "run_processor"]

READERS = {"uproot", "fsspec", "fsspec_xrootd", "aiohttp"}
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
        self.processor, self.config, self.blind, self.choices = processor, config, blind, choices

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


def _run(chunk: ChunkProcessor, dataset: Dataset, file: File, plan: TreePlan, span: Span) -> Skimmed:
    schema = schema_for(chunk.processor, plan.format, plan.numbered)
    if plan.preloaded:
        metadata = {"dataset": dataset.name, "filename": file.path, "treename": file.tree}
        place = {"entrystart": span.start, "entrystop": span.stop, "fileuuid": str(UUID(bytes=plan.uuid))}
        with uproot.open({file.path: file.tree}, **uproot_options(file.path)) as tree:
            events = read_events(tree, plan.branches, schema, metadata | place | dataset.metadata)
        return chunk.process(events)
    runner = Runner(OneChunk(), schema=schema, metadata_cache={}, processor_compression=None)
    item = WorkItem(dataset.name, file.path, file.tree, span.start, span.stop, plan.uuid, dataset.metadata)
    options = {"uproot_options": uproot_options(file.path), "iteritems_options": plan.iteritems_options}
    skimmed: Skimmed = runner.run([item], chunk, **options)["out"]
    return skimmed


def _is_damage(error: Exception) -> bool:
    """Whether reading the events failed. A file that a processor opens for itself is part of the set-up."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    callers = [caller for caller, called in pairwise(modules) if called.partition(".")[0] in READERS]
    return bool(callers) and callers[0].startswith(EVENT_READERS) and not isinstance(error, KeyError)


def run_processor(chunk: ChunkProcessor, dataset: Dataset, file: File, plan: TreePlan, span: Span) -> Skimmed:
    try:
        return _run(chunk, dataset, file, plan, span)
    except Exception as raised:
        # The Runner wraps every error in a bare Exception.
        cause = raised.__cause__
        error = cause if type(raised) is Exception and isinstance(cause, Exception) else raised
    refuse_outage(file_name(file.path), error)
    if isinstance(error, InputError) and not isinstance(error, BadFile):
        raise error
    if isinstance(error, BadFile) or _is_damage(error):
        raise BadChunk(summary(error)) from error
    if isinstance(chunk.processor, UserProcessor):
        raise InputError(describe(chunk.processor.path, error)) from error
    raise error
