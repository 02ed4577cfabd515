"""What is learned from a tree of events before it is read: that it has what the selection needs."""

from dataclasses import dataclass, replace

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

FALLBACK_LEAVES = ("", ".pt", ".phi")
"""A fallback is a leaf itself, or a MET collection with these leaves."""


@dataclass(frozen=True, kw_only=True)
class TreePlan(FilePlan):
    format: str | None
    """Delphes, NanoAOD, PHYSLITE, or None for any other tree."""
    uuid: bytes
    branches: tuple[str, ...] = ()
    """What the built-in processor will read. It is empty if reading is not to be restricted."""
    numbered: bool = False
    """Whether the tree has `run`, `luminosityBlock` and `event`."""
    preloaded: bool = False
    """Whether it is an RNTuple whose fields the Runner would not find."""


def plan_tree(source: RootSource, dataset: Dataset, config: Config, builtin: bool) -> TreePlan:
    """Check a tree on its first events. `builtin` says whether the built-in processor will read it."""
    sample = source.first_events(SAMPLE)
    will_select = builtin and bool(source.entries)
    if will_select:
        check_filled(sample, config)
    with reporting_damage(source.name):
        generated = source.generated() if dataset.cross_section else Generated()
    plan = TreePlan(
        format=name_format(sample.keys),
        uuid=source.directory.file.fUUID,
        numbered=all(name in sample for name in EVENT_NUMBERS),
        preloaded=source.format == "RNTuple" and needs_preloading(source.uproot_tree),
        weight=sample.weight,
        generated=generated,
    )
    if will_select:
        return _add_selection(plan, source, sample, dataset, config)
    return replace(plan, offers=offers(sample, config)) if source.entries else plan


def _add_selection(plan: TreePlan, source: RootSource, sample: Leaves, dataset: Dataset, config: Config) -> TreePlan:
    """The plan with what the built-in selection reads, and with what it has to say of the tree."""
    dry_run = _select_nothing(source, dataset, config)
    remarks: list[str] = []
    if dataset.role != "data":
        remarks += check_weights(sample, config, required=dataset.role == "signal")
    repeated = sorted(source.repeated_leaves().intersection(dry_run.used))
    if repeated:
        names = ", ".join(map(sample.spelled, repeated))
        remarks.append(
            f"{dataset.name} has several branches called {names}, and the first is read. Check which is meant."
        )
    choices = offers(sample, config)
    can_restrict = source.format == "TTree" or is_flat(source.uproot_tree)
    return replace(
        plan,
        branches=_branches(dry_run, choices, sample.weight) if can_restrict else (),
        offers=choices,
        doubt=deletion_hint(sample, config, dataset.role, dataset.delete),
        remarks=tuple(remarks),
    )


def _select_nothing(source: RootSource, dataset: Dataset, config: Config) -> Leaves:
    """Running the selection on no events finds every missing leaf, and shows which ones it uses."""
    dry_run = source.first_events(0)
    selector = Selector(dry_run, config, dataset.delete, dataset.weighted, dataset.role)
    selector.select()
    selector.variations(dataset.metadata | {"role": dataset.role})
    return dry_run


def _branches(dry_run: Leaves, choices: dict[str, tuple[str, ...]], weight: str | None) -> tuple[str, ...]:
    # The other files have a say in the fallbacks, so each must stay within reach.
    fallbacks = [name + leaf for names in choices.values() for name in names for leaf in FALLBACK_LEAVES]
    needed = [*dry_run.used, *fallbacks, *EVENT_NUMBERS]
    if weight:
        needed.append(weight)
    return tuple(dry_run.keys[name].name for name in dict.fromkeys(needed) if name in dry_run)
