"""What is learned from a tree of events before it is read: that it has what the selection needs."""

import math
from dataclasses import dataclass
from typing import Any

from conrad_coffea.columnar.rntuple import is_flat, needs_preloading
from conrad_coffea.config.settings import Config
from conrad_coffea.events.checks import check_filled, check_weights, deletion_hint
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import EVENT_NUMBERS, name_format
from conrad_coffea.events.objects import offers
from conrad_coffea.events.selection import Selector
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.plans import FilePlan, Generated
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.storage.faults import reporting_damage

__all__ = ["SAMPLE", "TreePlan", "plan_tree"]

SAMPLE = 300
"""How many events are looked at."""

OF_FALLBACK = ("", ".pt", ".phi")
"""A fallback is a leaf itself, or a MET collection."""


@dataclass(frozen=True)
class TreePlan(FilePlan):
    format: str | None
    """Delphes, NanoAOD, PHYSLITE, or None for any other tree."""
    uuid: bytes
    branches: tuple[str, ...] = ()
    """What the built-in processor will read. Empty where reading is not to be restricted."""
    numbered: bool = False
    """It has `run`, `luminosityBlock` and `event`."""
    preloaded: bool = False
    """An RNTuple whose fields the Runner would not find."""


def plan_tree(source: RootSource, dataset: Dataset, config: Config, builtin: bool) -> TreePlan:
    sample, selects = source.first_events(SAMPLE), builtin and bool(source.entries)
    if selects:
        check_filled(sample, config)
    varied = selects and dataset.role != "data"
    with reporting_damage(source.name):
        counted = dataset.cross_section and "Runs" in source.trees
        generated = _generated(source.directory["Runs"]) if counted else Generated()
    return TreePlan(
        name_format(sample.keys),
        source.directory.file.fUUID,
        _branches(source, sample, dataset, config) if selects else (),
        all(name in sample for name in EVENT_NUMBERS),
        source.format == "RNTuple" and needs_preloading(source.whole),
        weight=sample.weight,
        generated=generated,
        offers=offers(sample, config) if source.entries else {},
        doubt=deletion_hint(sample, config, dataset.role, dataset.delete) if selects else None,
        remarks=tuple(check_weights(sample, config, required=dataset.role == "signal")) if varied else (),
    )


def _branches(source: RootSource, sample: Leaves, dataset: Dataset, config: Config) -> tuple[str, ...]:
    # Running the selection on no events finds every missing leaf, and shows which ones it uses.
    dry_run = source.first_events(0)
    selector = Selector(dry_run, config, dataset.delete, dataset.weighted, dataset.role)
    selector.select()
    selector.variations(dataset.metadata | {"role": dataset.role})
    # The other files have a say in the fallbacks, so each must stay within reach.
    fallbacks = [f"{name}{leaf}" for names in offers(sample, config).values() for name in names for leaf in OF_FALLBACK]
    needed = dict.fromkeys([*dry_run.used, *fallbacks, *EVENT_NUMBERS, sample.weight or ""])
    branches = tuple(dry_run.keys[name].name for name in needed if name in dry_run)
    return branches if source.format == "TTree" or is_flat(source.whole) else ()


def _generated(runs: Any) -> Generated:
    totals: dict[str, float] = {}
    for branch in runs.keys(filter_name=["genEventCount*", "genEventSumw", "genEventSumw_*"]):
        if values := runs[branch].array().tolist():
            # NanoAOD v6 ends the plain names with an underscore. Merged files may have both.
            totals[branch.removesuffix("_")] = totals.get(branch.removesuffix("_"), 0) + math.fsum(values)
    models = {name: total for name, total in totals.items() if name.startswith("genEventSumw") and total}
    if len(models) == 2 and len(set(models.values())) == 1:
        # The plain sum may repeat that of the only model.
        models.pop("genEventSumw", None)
    chosen = next(iter(models), "genEventSumw")
    count = totals.get(chosen.replace("Sumw", "Count", 1), totals.get("genEventCount") or None)
    return Generated(count, totals.get(chosen), models)
