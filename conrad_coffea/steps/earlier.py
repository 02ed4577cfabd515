"""An earlier run whose models a command takes, and how the new events relate to its own."""

from collections.abc import Iterator, Mapping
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
from conrad_coffea.output.reprocessing import were_seen
from conrad_coffea.output.result import Result
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.session import Analysis, FilesetSource

__all__ = ["EarlierRun"]


def _met_collections(datasets: Mapping[str, Reading]) -> set[str]:
    return {reading.collections["met"] for reading in datasets.values() if "met" in reading.collections}


def _count_rows(table: Table) -> int:
    return len(table["event_id"])


def _without_stored(signal: Sample, stored: Sample, work: Work) -> Sample:
    stored_ids = shared_ids(work, [stored], signal, signal.rows)
    return selected(work, signal, partial(is_other_event, stored_ids))


def _are_of_one_run(model: TrainedSearch, result: Result) -> bool:
    config = result.config
    return (
        model.variables.tail == config.tail_variable
        and model.variables.features == config.features
        and model.variables.event_hash.seed == result.seed
        and model.cuts.tail_cut == config.tail_cut
        and model.cuts.blind == result.blind
    )


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    result: Result
    models: dict[str, TrainedSearch]
    """By channel."""

    @classmethod
    def load(cls, trained: str | Path) -> "EarlierRun":
        folder = Path(trained).expanduser()
        if (folder / CHANNELS).is_dir():
            result = Result.load(folder)
            models = {channel: load_trained(folder, channel) for channel in result.channels or [""]}
        else:
            # The model comes first, as its error says best what is missing in a folder without a run.
            models = {"": load_trained(folder, "")}
            result = Result.load(folder)
        if not all(_are_of_one_run(model, result) for model in models.values()):
            raise InputError(
                f"{trained}: {MODEL_FILE} and {RESULT_FILE} are from different runs. Copy the folder again."
            )
        return cls(folder=folder, result=result, models=models)

    def analysis(self, datasets: FilesetSource, processor: ProcessorSource, needs: tuple[Role, ...]) -> Analysis:
        if self.result.processor and not processor:
            raise InputError(
                f"{self.folder} was run with the processor {self.result.processor}. Give it again with --processor."
            )
        return Analysis.load(datasets, self.result.config, processor=processor, needs=needs)

    def notes_on_reading(self, analysis: Analysis, events: Events) -> Iterator[str]:
        """Where the new events were read otherwise than the run's."""
        processor_digest = analysis.processor.digest if analysis.processor else None
        if processor_digest != self.result.processor_digest:
            yield "The processor is not the one that the models trained with. They need each column to mean the same."
        old_met = _met_collections(self.result.datasets)
        new_met = _met_collections(events.datasets)
        if old_met and new_met - old_met:
            trained_on = ", ".join(sorted(old_met))
            read_with = ", ".join(sorted(new_met))
            yield f"The models trained on {trained_on}, but these files were read with {read_with}."

    def notes_on_reprocessing(self, events: Events, reprocessed: bool) -> Iterator[str]:
        old_files = {file.stamp for file in self.result.inputs}
        new_files = {file.stamp for file in events.inputs if file.role != "signal"}
        if reprocessed:
            yield (
                "The data hold training events whose values have changed, as in a reprocessing. z_global is valid, but "
                "the working points have no local significance, workspace or datacard. Use conrad run for those."
            )
        elif new_files - old_files:
            yield (
                "Some files are not those of the training. New events are fine. But training events whose values have "
                "changed, as in a reprocessing, fall into other folds, which inflates A and z_local, but not z_global."
            )

    def _has_all_columns(self, role: Role, work: Work) -> bool:
        stored = stored_sample(self.folder, role, ["event_id"])
        stored_rows = total(work, [stored], _count_rows) if stored.chunks else 0
        datasets = {file.dataset for file in self.result.inputs if file.role == role}
        return stored_rows >= sum(self.result.cutflow[dataset]["selected"] or 0 for dataset in datasets)

    def _stored_data(self, work: Work) -> Sample:
        """The identities of all data events of the run."""
        if not self._has_all_columns("data", work):
            raise InputError(
                f"{self.folder} lacks some of its columns, which show whether the new data are independent of it. "
                "Copy its folder columns too, or repeat the run."
            )
        return stored_sample(self.folder, "data", ["event_id"])

    def _has_seen(self, setup: Setup, sample: Sample) -> bool:
        return were_seen(self.folder, self.models[setup.channel], sample, setup.work)

    def unseen(self, setups: list[Setup]) -> list[Setup]:
        """Data that overlap the run's are refused. The signals lose the events that were injected there."""
        stored = self._stored_data(setups[0].work)
        for setup in setups:
            for sample in setup.data:
                if self._has_seen(setup, sample):
                    raise InputError(
                        f"{setup.source}: {sample.name} holds events of the run in {self.folder}, as they were or "
                        "reprocessed. An excess cannot be confirmed on the events that it was found in: give only new "
                        "data. To search old and new together, use conrad run."
                    )
        return [
            replace(setup, signals=[_without_stored(signal, stored, setup.work) for signal in setup.signals])
            for setup in setups
        ]

    def require_channels(self, frozen: Frozen, setups: list[Setup]) -> None:
        if not any(setup.channel in frozen.shortfalls for setup in setups):
            raise InputError(
                f'{setups[0].source}: the excess of {self.folder} lies in the channel "{min(frozen.shortfalls)}" '
                "alone, and these datasets have no such channel. Give new data of that channel."
            )

    def _has_file_of(self, events: Events, role: Role) -> bool:
        old_files = {file.stamp for file in self.result.inputs if file.role == role}
        return any(file.stamp in old_files for file in events.inputs if file.role == role)

    def reused_background(self, events: Events, setups: list[Setup]) -> tuple[set[str], list[str]]:
        """The channels whose control or simulation shares events with the run, and notes that say so."""
        channels = set()
        notes = []
        kinds: dict[Role, str] = {"control": "control", "background": "simulation"}
        for role, kind in kinds.items():
            has_columns = self._has_all_columns(role, setups[0].work)
            is_old_file = not has_columns and self._has_file_of(events, role)
            for setup in setups:
                samples = [sample for sample in setup.samples if sample.role == role]
                if any(is_old_file or self._has_seen(setup, sample) for sample in samples):
                    channels.add(setup.channel)
                    notes.append(
                        f"The {kind} shares events with the first run. The background was raised by what a "
                        f"fluctuation of those could have given to the first excess. An independent {kind} makes the "
                        "test more powerful."
                    )
                elif samples and not has_columns:
                    notes.append(
                        f"{self.folder} lacks the columns of its {kind}, so only the files could be compared. If these "
                        "files hold any of its events, the significance is too high. Copy its folder columns whole."
                    )
        return channels, list(dict.fromkeys(notes))
