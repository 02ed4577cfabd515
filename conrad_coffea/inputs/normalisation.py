"""From stored weights to expected events: cross section × luminosity / the weight of all generated events."""

import math
from dataclasses import dataclass

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.collecting import Collected
from conrad_coffea.inputs.fileset.channels import channel_of
from conrad_coffea.inputs.fileset.datasets import Dataset
from conrad_coffea.inputs.fileset.metadata import declared_sum, is_skim
from conrad_coffea.inputs.plans import CheckedFile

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


def _is_skimmed(file: CheckedFile) -> bool:
    generated = file.plan.generated
    return generated.sum_weights is not None if generated.count is None else generated.count > file.entries


def _denominator(source: str, found: Collected) -> tuple[float, str, list[str]]:
    """The sum, in the units of the stored weights; its name; and remarks."""
    dataset, files, read = found.dataset, found.files, found.counts["read"]
    name, declared, skimmed = dataset.name, declared_sum(dataset.metadata), any(map(_is_skimmed, files))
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
    sums = [file.plan.generated.models for file in files]
    if len(models := sorted({model for one in sums for model in one})) > 1:
        listed = ", ".join(f"{model} = {math.fsum(one.get(model, 0) for one in sums):.9g}" for model in models)
        raise InputError(
            f"{source}: {name} is a scan of several models, whose Runs trees have {listed}. Keep the events of one "
            'model, by its branch GenModel_…, and give its sum as "sum_genweights" in the metadata.'
        )
    if from_runs := _from_runs(found, own, next(iter(models), "genEventSumw") if weighted else None):
        return from_runs
    used = f"{name} is normalised by {AS_READ}"
    if is_skim(dataset.metadata) or skimmed:
        return (
            own,
            AS_READ,
            [f'{used}, though it is a skim. Give the sum before the skim as "sum_genweights". {OPT_OUT}'],
        )
    fewer = any(file.plan.generated.count not in (None, file.entries) for file in files)
    return own, AS_READ, [f"{used}, as its Runs tree counts fewer events than the files hold."] * fewer


def _from_runs(found: Collected, own: float, branch: str | None) -> tuple[float, str, list[str]] | None:
    """Each skimmed file's sum of weights in that `branch`, or else its count, for the chunks that were read."""
    before, name = {}, found.dataset.name
    for file in filter(_is_skimmed, found.files):
        if (whole := file.plan.generated.sum_weights if branch else file.plan.generated.count) is not None:
            before[file.file] = whole * (found.read[file.file] / file.entries if file.entries else 1)
    if not before:
        return None
    total = math.fsum([*before.values(), *(part.sum_weights for part in found.parts if part.file.file not in before)])
    words = f"{branch or 'genEventCount'} of the Runs tree"
    note = f"{name} is a skim, and is normalised by {words} ({total:.6g}), not by {AS_READ} ({own:.6g}). {OPT_OUT}"
    notes = [note] * (not math.isclose(total, own, rel_tol=SAME))
    if bare := sum(file.file not in before and file.plan.generated.count is None for file in found.files):
        notes.append(
            f"{bare} of the files of {name} have no such sum in a Runs tree, and count with their own weights."
        )
    return total, words, notes
