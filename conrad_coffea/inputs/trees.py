"""What is learned from a tree of events before it is read: that it has what the selection needs."""

from dataclasses import dataclass

from conrad_coffea.columnar.rntuple import is_flat, needs_preloading
from conrad_coffea.config.settings import Config
from conrad_coffea.events.checks import check_filled, check_weights, deletion_hint
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import EVENT_NUMBERS, name_format
from conrad_coffea.events.objects import offers
from conrad_coffea.events.selection import Selector
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.plans import FilePlan
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.runs import Generated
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
        generated = source.generated() if dataset.cross_section else Generated()
    dry_run = _select_nothing(source, dataset, config) if selects else None
    remarks = list(check_weights(sample, config, required=dataset.role == "signal")) if varied else []
    if dry_run and (repeated := sorted(source.repeated_leaves().intersection(dry_run.used))):
        names = ", ".join(map(sample.spelled, repeated))
        remarks.append(
            f"{dataset.name} has several branches called {names}, and the first is read. Check which is meant."
        )
    return TreePlan(
        name_format(sample.keys),
        source.directory.file.fUUID,
        _branches(source, sample, dry_run, config) if dry_run else (),
        all(name in sample for name in EVENT_NUMBERS),
        source.format == "RNTuple" and needs_preloading(source.uproot_tree),
        weight=sample.weight,
        generated=generated,
        offers=offers(sample, config) if source.entries else {},
        doubt=deletion_hint(sample, config, dataset.role, dataset.delete) if selects else None,
        remarks=tuple(remarks),
    )


def _select_nothing(source: RootSource, dataset: Dataset, config: Config) -> Leaves:
    """Running the selection on no events finds every missing leaf, and shows which ones it uses."""
    dry_run = source.first_events(0)
    selector = Selector(dry_run, config, dataset.delete, dataset.weighted, dataset.role)
    selector.select()
    selector.variations(dataset.metadata | {"role": dataset.role})
    return dry_run


def _branches(source: RootSource, sample: Leaves, dry_run: Leaves, config: Config) -> tuple[str, ...]:
    # The other files have a say in the fallbacks, so each must stay within reach.
    fallbacks = [f"{name}{leaf}" for names in offers(sample, config).values() for name in names for leaf in OF_FALLBACK]
    needed = dict.fromkeys([*dry_run.used, *fallbacks, *EVENT_NUMBERS, sample.weight or ""])
    branches = tuple(dry_run.keys[name].name for name in needed if name in dry_run)
    return branches if source.format == "TTree" or is_flat(source.uproot_tree) else ()
