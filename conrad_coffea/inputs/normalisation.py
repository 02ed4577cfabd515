"""From stored weights to expected events: cross section × luminosity / the weight of all generated events."""

import math
from dataclasses import dataclass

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
"""A processor may add up its weights in single precision."""
AS_READ = "the weights that were read"
OPT_OUT = 'If the cross section is that of what is left in the files, set "sum_genweights": "read".'


@dataclass(frozen=True)
class Normalisation:
    scale: float = 1.0
    total: float | None = None
    source: str = "nothing"
    notes: tuple[str, ...] = ()


def _luminosity(dataset: Dataset, config: Config) -> float | None:
    return config.for_channel(channel_of(dataset.metadata, config)).luminosity


def require_yield(source: str, dataset: Dataset, config: Config) -> None:
    """A simulated background is compared with the data's counts, so its weights must be expected events."""
    if dataset.role != "background" or dataset.normalised:
        return
    wanted = {
        'a "cross_section" (in pb) in its metadata': dataset.cross_section,
        'a "luminosity" (in 1/fb) in the config': _luminosity(dataset, config),
    }
    if lacking := [words for words, value in wanted.items() if value is None]:
        raise InputError(
            f"{source}: {dataset.name} is a background, and its expected yield needs {' and '.join(lacking)}. "
            'If its weights are expected events already, add "normalised": true to its metadata.'
        )


def normalise(source: str, found: Collected, config: Config, shares_files: bool) -> Normalisation:
    dataset = found.dataset
    if dataset.normalised:
        return Normalisation(source="its own weights")
    if dataset.cross_section is None:
        return Normalisation()
    total, words, notes = _denominator(source, found)
    if shares_files and found.options and found.options.where and not notes and declared_sum(dataset.metadata) is None:
        notes.append(
            f"The cross section of {dataset.name} is taken to be that of all {found.counts['read']:,} rows of "
            "its files, though other datasets use them too. If it is that of the rows kept, give their weight "
            'as "sum_genweights".'
        )
    if not total > 0:
        raise InputError(
            f"{source}: {dataset.name} has a cross section, but {words} sum to {total:g}. "
            "Add files, or remove the dataset."
        )
    scale = dataset.cross_section * PER_FEMTOBARN * (_luminosity(dataset, config) or 1.0) / total
    return Normalisation(scale, total, words, tuple(notes))


def _denominator(source: str, found: Collected) -> tuple[float, str, list[str]]:
    """The sum, in the units of the stored weights; its name; and remarks."""
    dataset, files, read = found.dataset, found.files, found.counts["read"]
    name, declared = dataset.name, declared_sum(dataset.metadata)
    whole_files = runs_files(files)
    skimmed = any(file.is_skimmed for file in whole_files)
    own = math.fsum(part.sum_weights for part in found.parts)
    generator = math.fsum(part.generator_sum for part in found.parts)
    weighted = (
        dataset.weighted and any(file.plan.weight for file in files) and math.isclose(own, generator, rel_tol=SAME)
    )
    if not weighted and own != read:
        note = (
            f"{name} is a skim, but is normalised by its processor's sum_weights. They must be those before the skim."
        )
        return own, "the processor's sum_weights", [note] * (declared != "read" and (declared is not None or skimmed))
    if declared == "read":
        return own, AS_READ, []
    if isinstance(declared, float) and (generator > 0 or (weighted and read)):
        # A file that cannot be opened does not tell its size, and is taken to be like the others.
        share = read / sum(file.entries for file in files) * (len(files) / len(dataset.files))
        note = (
            f"{name} is normalised by {share:.1%} of its sum_genweights: an estimate of the part that was not skipped."
        )
        return declared * share * (1 if weighted else own / generator), "sum_genweights", [note] * (share < 1)
    sums = [file.generated.models for file in whole_files]
    if len(models := sorted({model for one in sums for model in one})) > 1:
        listed = ", ".join(f"{model} = {math.fsum(one.get(model, 0) for one in sums):.9g}" for model in models)
        raise InputError(
            f"{source}: {name} is a scan of several models, whose Runs trees have {listed}. Keep the events of one "
            'model, by its branch GenModel_…, and give its sum as "sum_genweights" in the metadata.'
        )
    if from_runs := _from_runs(found, whole_files, own, next(iter(models), "genEventSumw") if weighted else None):
        return from_runs
    used = f"{name} is normalised by {AS_READ}"
    if is_skim(dataset.metadata) or skimmed:
        return (
            own,
            AS_READ,
            [f'{used}, though it is a skim. Give the sum before the skim as "sum_genweights". {OPT_OUT}'],
        )
    fewer = any(file.generated.count not in (None, file.events) for file in whole_files)
    return own, AS_READ, [f"{used}, as its Runs tree counts fewer events than the files hold."] * fewer


def _from_runs(
    found: Collected, files: list[RunsFile], sum_read: float, branch: str | None
) -> tuple[float, str, list[str]] | None:
    """Each skimmed file's sum of weights in that `branch`, or else its count, for the chunks that were read."""
    name = found.dataset.name
    copies = find_copies(files)
    sums = []
    counted_trees: set[File] = set()
    for file in files:
        has_sum = (file.generated.sum_weights if branch else file.generated.count) is not None
        if has_sum and (file.is_skimmed or copies.are_in(file)):
            share_read = sum(found.read[tree] for tree in file.trees) / file.events if file.events else 1
            sums.append(share_read * copies.share_of(file, weighted=bool(branch)))
            counted_trees.update(file.trees)
    if not sums:
        return None
    sums += [part.sum_weights for part in found.parts if part.file.file not in counted_trees]
    total = math.fsum(sums)
    words = f"{branch or 'genEventCount'} of the Runs tree"
    notes = copies.notes(name, files)
    if not math.isclose(total, sum_read, rel_tol=SAME):
        notes.append(
            f"{name} is a skim, and is normalised by {words} ({total:.6g}), not by {AS_READ} ({sum_read:.6g}). "
            f"{OPT_OUT}"
        )
    columns = {file.plan.weight for file in found.files if file.plan.weight not in (None, "genWeight")}
    if branch and found.options and columns:
        notes.append(
            f'{name}: the column "{columns.pop()}" is divided by {words}, which is right only if it is the generator '
            'weight times corrections near one. If not, give its own sum before the skim as "sum_genweights".'
        )
    uncounted = [file for file in files if counted_trees.isdisjoint(file.trees) and file.generated.count is None]
    if uncounted:
        notes.append(
            f"{len(uncounted)} of the files of {name} have no such sum in a Runs tree, and count with their own "
            "weights."
        )
    return total, words, notes
