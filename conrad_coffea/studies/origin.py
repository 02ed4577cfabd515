"""What a study or a result was made from, so that those of different searches are not published as one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Table, above, fingerprint
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.result import Record
from conrad_coffea.inputs.passes import total
from conrad_coffea.inputs.samples import Events, Sample
from conrad_coffea.output.columns import stored_sample
from conrad_coffea.steps.session import Analysis

__all__ = ["Origin", "origin_record"]

SAME_SIGNIFICANCE = 0.01
"""In standard deviations. The same test on the same events differs by rounding alone, which is far less."""

Facts = dict[str, Any]
"""By the words for each, such as "the files of control"."""


def _sum_of_hashes(config: Config, table: Table) -> int:
    hashes = fingerprint(*(table[name] for name in (config.tail_variable, *config.features)))
    return int(hashes[~above(table[config.tail_variable], config.tail_cut)].sum())


def _sideband_digest(data: list[Sample], config: Config, work: Work) -> str:
    """A hash of the data's events in the sideband, whatever their order and their files."""
    hashes = total(work, data, partial(_sum_of_hashes, config)) if any(sample.chunks for sample in data) else 0
    return f"{hashes % 2**64:016x}"


def origin_record(analysis: Analysis, events: Events) -> dict[str, Any]:
    """What a study stores of its events. The keys that result.json has too mean the same there."""
    return {
        "inputs": events.inputs,
        "skipped": events.skipped,
        "cutflow": events.cutflow,
        "datasets": events.datasets,
        "processor_digest": analysis.processor.digest if analysis.processor else None,
        "metadata_digests": {
            dataset.name: archive.digest(sorted(dataset.metadata.items())) for dataset in analysis.fileset.datasets
        },
        "sideband_digest": _sideband_digest(events.with_role("data"), analysis.config, events.work),
    }


def _event_facts(document: Mapping[str, Any], dataset: str) -> Facts:
    """Which events a dataset gave. A file counts by its stamp, so it may have moved."""
    files = [file for file in document["inputs"] if file["dataset"] == dataset]
    facts: Facts = {f"the files of {dataset}": sorted((file["stamp"], file["tree"], file["entries"]) for file in files)}
    if counts := document.get("cutflow", {}).get(dataset):
        # A blind study has neither counted nor selected the data's tail.
        facts[f"the events of {dataset} in the sideband"] = counts["selected"] - (counts.get("tail") or 0)
        if counts.get("tail") is not None:
            facts[f"the events of {dataset} in the tail"] = counts["tail"]
    return facts


def _reading_facts(document: Mapping[str, Any], dataset: str) -> Facts:
    """How a dataset was weighted and described."""
    facts: Facts = {}
    if reading := document.get("datasets", {}).get(dataset):
        facts[f"the weights of {dataset}"] = reading["weights"]
        # The last digits of a sum of weights depend on the chunks.
        facts[f"the normalisation of {dataset}"] = f"{reading['scale']:.6g}"
    if digest := document.get("metadata_digests", {}).get(dataset):
        facts[f"the metadata of {dataset}"] = digest
    return facts


def _first_difference(facts: Facts, other_facts: Facts) -> str | None:
    return next((words for words, value in facts.items() if other_facts.get(words, value) != value), None)


@dataclass(frozen=True, kw_only=True)
class Origin:
    """Only what two origins both record is compared. So one may have further signals, or be of an earlier release."""

    facts: Facts
    """Of the settings, the processor and the datasets."""
    data_facts: Facts
    """Of the data's events."""
    sideband_digest: str | None
    is_blind: bool
    z_global: float | None
    """That of a whole scan."""

    @classmethod
    def of_study(cls, document: Mapping[str, Any], *, is_blind: bool = False) -> "Origin":
        """From a study's JSON."""
        settings = Config.model_validate(document["config"]).model_dump(mode="json", exclude={"plots"})
        roles = {file["dataset"]: file["role"] for file in document["inputs"]}
        facts = {f"the setting {key}": value for key, value in settings.items()}
        facts["the list of datasets"] = {dataset: role for dataset, role in roles.items() if role != "signal"}
        if "processor_digest" in document:
            facts["the processor"] = document["processor_digest"]
        if not is_blind:
            facts["the injected signal"] = document.get("injected", {})

        data_facts: Facts = {}
        for dataset, role in roles.items():
            facts_of_role = data_facts if role == "data" else facts
            facts_of_role.update(_event_facts(document, dataset))
            facts.update(_reading_facts(document, dataset))
        return cls(
            facts=facts,
            data_facts=data_facts,
            sideband_digest=document.get("sideband_digest"),
            is_blind=is_blind,
            z_global=document.get("z_global"),
        )

    @classmethod
    def of_result(cls, result: Record, folder: Path) -> "Origin":
        """The folder's columns tell what the data's sideband was."""
        config = result.config
        data = stored_sample(folder, "data", [config.tail_variable, *config.features])
        document = archive.to_plain(result)
        document["sideband_digest"] = _sideband_digest([data], config, Work())
        document["injected"] = {name: count for name, count in result.injected.items() if count.tail + count.sideband}
        # `apply` keeps an earlier run's cuts and `confirm` its candidate, so their significance is not a study's.
        document["z_global"] = result.z_global if result.command == "run" else None
        return cls.of_study(document)

    def difference(self, other: "Origin") -> str | None:
        """The first thing in which they differ, in words."""
        if words := _first_difference(self.facts, other.facts):
            return words

        # A blind study holds for any data with its sideband, such as the whole files after unblinding.
        has_same_sideband = self.sideband_digest is not None and self.sideband_digest == other.sideband_digest
        if has_same_sideband and (self.is_blind or other.is_blind):
            return None
        if words := _first_difference(self.data_facts, other.data_facts):
            return words

        if self.z_global is None or other.z_global is None:
            return None
        return "the global significance" if abs(self.z_global - other.z_global) > SAME_SIGNIFICANCE else None
