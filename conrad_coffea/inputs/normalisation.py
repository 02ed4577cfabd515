"""From stored weights to expected events: cross section × luminosity / the weight of all generated events."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.collecting import Collected
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.metadata import declared_sum, is_skim
from conrad_coffea.inputs.plans import CheckedFile

__all__ = ["Normalisation", "normalise", "require_yield"]

PER_FEMTOBARN = 1000.0
"""Cross sections are in pb, and luminosities in 1/fb."""
SAME = 1e-4
"""A processor may add up its weights in single precision."""
OPT_OUT = 'If the cross section is that of what is left in the files, set "sum_genweights": "read".'


@dataclass
class Tally:
    """The sums over those chunks of one file that could be read."""

    file: CheckedFile
    read: int = 0
    sums: list[float] = field(default_factory=list)

    @property
    def skimmed(self) -> bool:
        generated = self.file.plan.generated
        return generated.sum_weights is not None if generated.count is None else generated.count > self.file.entries

    def before_skim(self, weighted: bool) -> float | None:
        """The share of the generated events that belongs to the chunks that were read."""
        whole = self.file.plan.generated.sum_weights if weighted else self.file.plan.generated.count
        if whole is None or not self.skimmed:
            return None
        return whole * (self.read / self.file.entries if self.file.entries else 1)


@dataclass(frozen=True)
class Normalisation:
    scale: float = 1.0
    total: float | None = None
    source: str = "nothing"
    notes: tuple[str, ...] = ()


def require_yield(source: str, dataset: Dataset, config: Config) -> None:
    """A simulated background is compared with the data's counts, so its weights must be expected events."""
    if dataset.role != "background" or dataset.normalised:
        return
    wanted = {
        'a "cross_section" (in pb) in its metadata': dataset.cross_section,
        'a "luminosity" (in 1/fb) in the config': config.luminosity,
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
    total, words, notes = denominator(source, found)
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
    scale = dataset.cross_section * PER_FEMTOBARN * (config.luminosity or 1.0) / total
    return Normalisation(scale, total, words, tuple(notes))


def denominator(source: str, found: Collected) -> tuple[float, str, list[str]]:
    """The sum, in the units of the stored weights; its name; and remarks."""
    dataset, by_file = found.dataset, {file.file: Tally(file) for file in found.files}
    for part in found.parts:
        by_file[part.file.file].read += part.read
        by_file[part.file.file].sums.append(part.sum_weights)
    name, declared, tallies = dataset.name, declared_sum(dataset.metadata), by_file.values()
    own = math.fsum(part.sum_weights for part in found.parts)
    generator = math.fsum(part.generator_sum for part in found.parts)
    read, entries = sum(tally.read for tally in tallies), sum(tally.file.entries for tally in tallies)
    weighted = (
        dataset.weighted and any(t.file.plan.weight for t in tallies) and math.isclose(own, generator, rel_tol=SAME)
    )
    if not weighted and own != read:
        ignored = declared != "read" and (declared is not None or any(tally.skimmed for tally in tallies))
        note = (
            f"{name} is a skim, but is normalised by its processor's sum_weights. They must be those before the skim."
        )
        return own, "the processor's sum_weights", [note] * ignored
    as_read = "the weights that were read"
    if declared == "read":
        return own, as_read, []
    if isinstance(declared, float) and (generator > 0 or (weighted and read)):
        # A file that cannot be opened does not tell its size, and is taken to be like the others.
        files = len(tallies) / max(len(dataset.files), len(tallies))
        share = read / entries * files
        note = (
            f"{name} is normalised by {share:.1%} of its sum_genweights: an estimate of the part that was not skipped."
        )
        return declared * share * (1 if weighted else own / generator), "sum_genweights", [note] * (share < 1)
    sums = [tally.file.plan.generated.models for tally in tallies]
    if len(models := sorted({model for one in sums for model in one})) > 1:
        listed = ", ".join(f"{model} = {math.fsum(one.get(model, 0) for one in sums):.9g}" for model in models)
        raise InputError(
            f"{source}: {name} is a scan of several models, whose Runs trees have {listed}. Keep the events of one "
            'model, by its branch GenModel_…, and give its sum as "sum_genweights" in the metadata.'
        )
    before = [tally.before_skim(weighted) for tally in tallies]
    if all(value is None for value in before):
        return own, as_read, list(doubts(dataset, tallies))
    total = math.fsum(math.fsum(t.sums) if value is None else value for t, value in zip(tallies, before, strict=True))
    words = f"{next(iter(models), 'genEventSumw') if weighted else 'genEventCount'} of the Runs tree"
    notes = [
        f"{name} is a skim, and is normalised by {words} ({total:.6g}), not by {as_read} ({own:.6g}). {OPT_OUT}"
    ] * (not math.isclose(total, own, rel_tol=SAME))
    if bare := sum(
        value is None and t.file.plan.generated.count is None for t, value in zip(tallies, before, strict=True)
    ):
        notes.append(
            f"{bare} of the files of {name} have no such sum in a Runs tree, and count with their own weights."
        )
    return total, words, notes


def doubts(dataset: Dataset, tallies: Collection[Tally]) -> list[str]:
    """Why the weights that were read may not be those of all generated events."""
    used = f"{dataset.name} is normalised by the weights that were read"
    if is_skim(dataset.metadata) or any(tally.skimmed for tally in tallies):
        return [f'{used}, though it is a skim. Give the sum before the skim as "sum_genweights". {OPT_OUT}']
    if any(tally.file.plan.generated.count not in (None, tally.file.entries) for tally in tallies):
        return [f"{used}, as its Runs tree counts fewer events than the files hold."]
    return []
