"""An earlier run whose models a command takes, and how the new events relate to its own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.core.arrays import Table
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Reading
from conrad_coffea.formats.result import RESULT_FILE
from conrad_coffea.formats.trained import CHANNELS, MODEL_FILE, TrainedSearch, load_trained
from conrad_coffea.inputs.fileset.datasets import Role
from conrad_coffea.inputs.overlap import is_other_event, shared_ids
from conrad_coffea.inputs.passes import selected, total
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.method.confirmation import Frozen
from conrad_coffea.output.columns import stored_sample
from conrad_coffea.output.histograms.regions import EventCounts
from conrad_coffea.output.reprocessing import were_seen
from conrad_coffea.output.result import Result
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.session import Analysis, FilesetSource

__all__ = ["EarlierRun"]


def _met_collections(datasets: Mapping[str, Reading]) -> set[str]:
    return {reading.collections["met"] for reading in datasets.values() if "met" in reading.collections}


def _count_rows(table: Table) -> int:
    return len(table["event_id"])


def _not_in(stored: Sample, signal: Sample, work: Work) -> Sample:
    return selected(work, signal, partial(is_other_event, shared_ids(work, [stored], signal, signal.rows)))


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    result: Result
    models: dict[str, TrainedSearch]
    """By channel."""

    @classmethod
    def load(cls, trained: str | Path) -> "EarlierRun":
        folder = Path(trained).expanduser()
        names = list(Result.load(folder).channels) if (folder / CHANNELS).is_dir() else []
        models, result = {name: load_trained(folder, name) for name in names or [""]}, Result.load(folder)
        config = result.config
        for model in models.values():
            variables, cuts = model.variables, model.cuts
            described = (config.tail_variable, config.features, config.tail_cut, result.seed, result.blind)
            if described != (variables.tail, variables.features, cuts.tail_cut, variables.event_hash.seed, cuts.blind):
                raise InputError(
                    f"{trained}: {MODEL_FILE} and {RESULT_FILE} are from different runs. Copy the folder again."
                )
        return cls(folder, result, models)

    def analysis(self, datasets: FilesetSource, processor: ProcessorSource, needs: tuple[Role, ...]) -> Analysis:
        if self.result.processor and not processor:
            raise InputError(
                f"{self.folder} was run with the processor {self.result.processor}. Give it again with --processor."
            )
        return Analysis.load(datasets, self.result.config, processor=processor, needs=needs)

    def differences(self, analysis: Analysis, events: Events) -> Iterator[str]:
        if (analysis.processor.digest if analysis.processor else None) != self.result.processor_digest:
            yield "The processor is not the one that the models trained with. They need each column to mean the same."
        before, now = _met_collections(self.result.datasets), _met_collections(events.datasets)
        if before and now - before:
            trained_on, read_with = (", ".join(sorted(names)) for names in (before, now))
            yield f"The models trained on {trained_on}, but these files were read with {read_with}."

    def repeats(self, events: Events, counts: Sequence[EventCounts]) -> Iterator[str]:
        if any(one.reprocessed for one in counts):
            yield (
                "The data hold training events whose values have changed, as in a reprocessing. z_global is valid, but "
                "the working points have no local significance, workspace or datacard. Use conrad run for those."
            )
        elif {one.stamp for one in events.inputs if one.role != "signal"} - {one.stamp for one in self.result.inputs}:
            yield (
                "Some files are not those of the training. New events are fine. But training events whose values have "
                "changed, as in a reprocessing, fall into other folds, which inflates A and z_local, but not z_global."
            )

    def unseen(self, setups: list[Setup]) -> list[Setup]:
        """Data that overlap the run's are refused. The signals lose the events that were injected there."""
        stored = stored_sample(self.folder, "data", ["event_id"])
        work = setups[0].work
        stored_rows = total(work, [stored], _count_rows) if stored.chunks else 0
        expected_rows = {
            one.dataset: self.result.cutflow[one.dataset]["selected"] or 0
            for one in self.result.inputs
            if one.role == "data"
        }
        if stored_rows < sum(expected_rows.values()):
            raise InputError(
                f"{self.folder} lacks some of its columns, which show whether the new data are independent of it. "
                "Copy its folder columns too, or repeat the run."
            )
        for setup in setups:
            for sample in setup.data:
                if were_seen(self.folder, self.models[setup.channel], sample, work):
                    raise InputError(
                        f"{setup.source}: {sample.name} holds events of the run in {self.folder}, as they were or "
                        "reprocessed. An excess cannot be confirmed on the events that it was found in: give only new "
                        "data. To search old and new together, use conrad run."
                    )
        return [replace(setup, signals=[_not_in(stored, signal, work) for signal in setup.signals]) for setup in setups]

    def require_channels(self, frozen: Frozen, setups: list[Setup]) -> None:
        if not any(setup.channel in frozen.shortfalls for setup in setups):
            raise InputError(
                f'{setups[0].source}: the excess of {self.folder} lies in the channel "{min(frozen.shortfalls)}" '
                "alone, and these datasets have no such channel. Give new data of that channel."
            )

    def reused_background(self, setups: list[Setup]) -> tuple[set[str], list[str]]:
        """The channels whose control or simulation shares events with the run, and notes that say so."""
        channels = set()
        notes = []
        for setup in setups:
            for kind, samples in (("control", setup.control), ("simulation", setup.backgrounds)):
                if any(were_seen(self.folder, self.models[setup.channel], sample, setup.work) for sample in samples):
                    channels.add(setup.channel)
                    notes.append(
                        f"The {kind} shares events with the first run. The background was raised by what a "
                        f"fluctuation of those could have given to the first excess. An independent {kind} makes the "
                        "test more powerful."
                    )
        return channels, list(dict.fromkeys(notes))
