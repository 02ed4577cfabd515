"""From stored weights to expected events: cross section × luminosity / the weight of all generated events."""

import math
from dataclasses import dataclass, field

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.collecting import Collected
from conrad_coffea.inputs.fileset.channels import channel_of
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.metadata import declared_sum, is_skim
from conrad_coffea.inputs.generated import RunsFile, find_copies, runs_files
from conrad_coffea.inputs.storage.files import File

__all__ = ["PER_FEMTOBARN", "Normalisation", "normalise", "require_yield"]

PER_FEMTOBARN = 1000.0
"""Cross sections are in pb, and luminosities in 1/fb."""
SAME = 1e-4
"""Sums that differ by this fraction count as equal, since a processor may add up its weights in single precision."""
AS_READ = "the weights that were read"
OPT_OUT = 'If the cross section is that of what is left in the files, set "sum_genweights": "read".'


@dataclass(frozen=True)
class Normalisation:
    scale: float = 1.0
    """The factor on each stored weight."""
    total: float | None = None
    """The weight of all generated events."""
    source: str = "nothing"
    """Words for where that total comes from."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Total:
    """The weight of all generated events, in the units of the stored weights."""

    value: float
    source: str
    notes: list[str] = field(default_factory=list)


def require_yield(source: str, dataset: Dataset, config: Config) -> None:
    """A simulated background is compared with the data's counts, so its weights must be expected events."""
    if dataset.role != "background" or dataset.normalised:
        return
    lacking = []
    if dataset.cross_section is None:
        lacking.append('a "cross_section" (in pb) in its metadata')
    if _luminosity(dataset, config) is None:
        lacking.append('a "luminosity" (in 1/fb) in the config')
    if lacking:
        raise InputError(
            f"{source}: {dataset.name} is a background, and its expected yield needs {' and '.join(lacking)}. "
            'If its weights are expected events already, add "normalised": true to its metadata.'
        )


def normalise(source: str, collected: Collected, config: Config, shares_files: bool) -> Normalisation:
    """`source` names the fileset, and `shares_files` says whether other datasets read the same tables."""
    dataset = collected.dataset
    if dataset.normalised:
        return Normalisation(source="its own weights")
    if dataset.cross_section is None:
        return Normalisation()
    total = _generated_weight(source, collected)
    if not total.value > 0:
        raise InputError(
            f"{source}: {dataset.name} has a cross section, but {total.source} sum to {total.value:g}. "
            "Add files, or remove the dataset."
        )
    notes = list(total.notes)
    keeps_some_rows = collected.options and collected.options.where
    if shares_files and keeps_some_rows and not notes and declared_sum(dataset.metadata) is None:
        notes.append(
            f"The cross section of {dataset.name} is taken to be that of all {collected.counts['read']:,} rows of "
            "its files, though other datasets use them too. If it is that of the rows kept, give their weight "
            'as "sum_genweights".'
        )
    luminosity = _luminosity(dataset, config) or 1.0
    scale = dataset.cross_section * PER_FEMTOBARN * luminosity / total.value
    return Normalisation(scale=scale, total=total.value, source=total.source, notes=tuple(notes))


def _luminosity(dataset: Dataset, config: Config) -> float | None:
    return config.for_channel(channel_of(dataset.metadata, config)).luminosity


def _generated_weight(source: str, collected: Collected) -> _Total:
    """The processor's own sum, or else the one in the metadata, that of the Runs trees, or that of the events read."""
    dataset = collected.dataset
    declared = declared_sum(dataset.metadata)
    files = runs_files(collected.files)
    events_read = collected.counts["read"]
    sum_read = math.fsum(chunk.sum_weights for chunk in collected.chunks)
    generator_sum = math.fsum(chunk.generator_sum for chunk in collected.chunks)
    has_weights = dataset.weighted and any(file.plan.weight for file in collected.files)
    uses_generator_weights = has_weights and math.isclose(sum_read, generator_sum, rel_tol=SAME)

    if not uses_generator_weights and sum_read != events_read:
        return _from_processor(dataset, files, sum_read)
    if declared == "read":
        return _Total(sum_read, AS_READ)
    if isinstance(declared, float) and (generator_sum > 0 or (uses_generator_weights and events_read)):
        unit = 1 if uses_generator_weights else sum_read / generator_sum
        return _from_metadata(collected, declared, unit)
    sum_branch = _sum_branch(source, dataset, files)
    from_runs = _from_runs(collected, files, sum_read, sum_branch if uses_generator_weights else None)
    return from_runs or _from_events_read(dataset, files, sum_read)


def _from_processor(dataset: Dataset, files: list[RunsFile], sum_weights: float) -> _Total:
    declared = declared_sum(dataset.metadata)
    is_skimmed = declared is not None or any(file.is_skimmed for file in files)
    notes = []
    if is_skimmed and declared != "read":
        notes.append(
            f"{dataset.name} is a skim, but is normalised by its processor's sum_weights. "
            "They must be those before the skim."
        )
    return _Total(sum_weights, "the processor's sum_weights", notes)


def _from_metadata(collected: Collected, declared: float, unit: float) -> _Total:
    """The share of the declared sum that was read. `unit` turns generator weights into stored ones."""
    dataset = collected.dataset
    share_of_entries = collected.counts["read"] / sum(file.entries for file in collected.files)
    # A file that cannot be opened does not tell its size, and is taken to be like the others.
    share_of_files = len(collected.files) / len(dataset.files)
    share = share_of_entries * share_of_files
    notes = []
    if share < 1:
        notes.append(
            f"{dataset.name} is normalised by {share:.1%} of its sum_genweights: an estimate of the part that was not "
            "skipped."
        )
    return _Total(declared * share * unit, "sum_genweights", notes)


def _sum_branch(source: str, dataset: Dataset, files: list[RunsFile]) -> str:
    """The branch of the Runs trees that holds the sum of weights. A scan of models has several, and is refused."""
    branches = sorted({branch for file in files for branch in file.generated.models})
    if len(branches) > 1:
        sums = {branch: math.fsum(file.generated.models.get(branch, 0) for file in files) for branch in branches}
        listed = ", ".join(f"{branch} = {total:.9g}" for branch, total in sums.items())
        raise InputError(
            f"{source}: {dataset.name} is a scan of several models, whose Runs trees have {listed}. Keep the events "
            'of one model, by its branch GenModel_…, and give its sum as "sum_genweights" in the metadata.'
        )
    return branches[0] if branches else "genEventSumw"


def _from_runs(collected: Collected, files: list[RunsFile], sum_read: float, branch: str | None) -> _Total | None:
    """Each skimmed file's sum of weights in that `branch`, or else its count, for the chunks that were read."""
    name = collected.dataset.name
    copies = find_copies(files)
    sums = []
    counted_trees: set[File] = set()
    for file in files:
        stated = file.generated.sum_weights if branch else file.generated.count
        if stated is not None and (file.is_skimmed or copies.are_in(file)):
            events_read = sum(collected.read[tree] for tree in file.trees)
            share_read = events_read / file.events if file.events else 1
            sums.append(share_read * copies.share_of(file, weighted=bool(branch)))
            counted_trees.update(file.trees)
    if not sums:
        return None
    sums += [chunk.sum_weights for chunk in collected.chunks if chunk.file.file not in counted_trees]
    total = math.fsum(sums)

    source = f"{branch or 'genEventCount'} of the Runs tree"
    notes = copies.notes(name, files)
    if not math.isclose(total, sum_read, rel_tol=SAME):
        notes.append(
            f"{name} is a skim, and is normalised by {source} ({total:.6g}), not by {AS_READ} ({sum_read:.6g}). "
            f"{OPT_OUT}"
        )
    other_weights = {file.plan.weight for file in collected.files} - {None, "genWeight"}
    if branch and collected.options and other_weights:
        notes.append(
            f'{name}: the column "{other_weights.pop()}" is divided by {source}, which is right only if it is the '
            'generator weight times corrections near one. If not, give its own sum before the skim as "sum_genweights".'
        )
    uncounted = [file for file in files if counted_trees.isdisjoint(file.trees) and file.generated.count is None]
    if uncounted:
        notes.append(
            f"{len(uncounted)} of the files of {name} have no such sum in a Runs tree, and count with their own "
            "weights."
        )
    return _Total(total, source, notes)


def _from_events_read(dataset: Dataset, files: list[RunsFile], sum_read: float) -> _Total:
    fact = f"{dataset.name} is normalised by {AS_READ}"
    notes = []
    if is_skim(dataset.metadata) or any(file.is_skimmed for file in files):
        notes.append(f'{fact}, though it is a skim. Give the sum before the skim as "sum_genweights". {OPT_OUT}')
    elif any(file.generated.count not in (None, file.events) for file in files):
        notes.append(f"{fact}, as its Runs tree counts fewer events than the files hold.")
    return _Total(sum_read, AS_READ, notes)
