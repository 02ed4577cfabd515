"""From stored weights to expected events: cross section × luminosity / the weight of all generated events."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.datasets import Dataset
from conrad_coffea.inputs.metadata import declared_sum, is_skim

if TYPE_CHECKING:
    from conrad_coffea.columnar.skimming import Skimmed
    from conrad_coffea.inputs.preflight import FileInfo

__all__ = ["PER_FEMTOBARN", "Generated", "Normalisation", "Tally", "normalise", "read_generated", "require_yield"]

PER_FEMTOBARN = 1000.0
"""Cross sections are in pb, and luminosities in 1/fb."""
SAME = 1e-4
"""A processor may add up its weights in single precision."""
OPT_OUT = 'If the cross section is that of what is left in the files, set "sum_genweights": "read".'


@dataclass(frozen=True)
class Generated:
    """What NanoAOD's Runs tree says of a file's events before any skim."""

    count: float | None = None
    sum_weights: float | None = None


def read_generated(runs: Any) -> Generated:
    def total(name: str) -> float | None:
        # NanoAOD v6 ends these names with an underscore. Merged files may have both.
        values = [value for key in (name, f"{name}_") if key in runs.keys() for value in runs[key].array().tolist()]  # noqa: SIM118
        return math.fsum(values) if values else None

    return Generated(total("genEventCount"), total("genEventSumw"))


@dataclass
class Tally:
    """The sums over those chunks of one file that could be read."""

    file: "FileInfo"
    read: int = 0
    sums: list[float] = field(default_factory=list)
    generator_sums: list[float] = field(default_factory=list)

    def add(self, skimmed: "Skimmed") -> None:
        self.read += skimmed.cutflow["read"]
        self.sums.append(skimmed.sum_weights)
        self.generator_sums.append(skimmed.generator_sum)

    @property
    def skimmed(self) -> bool:
        generated = self.file.generated
        return generated.sum_weights is not None if generated.count is None else generated.count > self.file.entries

    def before_skim(self, weighted: bool) -> float | None:
        """The share of the generated events that belongs to the chunks that were read."""
        whole = self.file.generated.sum_weights if weighted else self.file.generated.count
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


def normalise(source: str, dataset: Dataset, tallies: Collection[Tally], config: Config) -> Normalisation:
    if dataset.normalised:
        return Normalisation(source="its own weights")
    if dataset.cross_section is None:
        return Normalisation()
    total, words, notes = denominator(dataset, tallies)
    if not total > 0:
        raise InputError(
            f"{source}: {dataset.name} has a cross section, but {words} sum to {total:g}. "
            "Add files, or remove the dataset."
        )
    scale = dataset.cross_section * PER_FEMTOBARN * (config.luminosity or 1.0) / total
    return Normalisation(scale, total, words, tuple(notes))


def denominator(dataset: Dataset, tallies: Collection[Tally]) -> tuple[float, str, list[str]]:
    """The sum, in the units of the stored weights; its name; and remarks."""
    name, declared = dataset.name, declared_sum(dataset.metadata)
    own = math.fsum(value for tally in tallies for value in tally.sums)
    generator = math.fsum(value for tally in tallies for value in tally.generator_sums)
    read, entries = sum(tally.read for tally in tallies), sum(tally.file.entries for tally in tallies)
    weighted = dataset.weighted and any(t.file.weight for t in tallies) and math.isclose(own, generator, rel_tol=SAME)
    if not weighted and own != read:
        ignored = declared != "read" and (declared is not None or any(tally.skimmed for tally in tallies))
        note = (
            f"{name} is a skim, but is normalised by its processor's sum_weights. They must be those before the skim."
        )
        return own, "the processor's sum_weights", [note] * ignored
    as_read = "the weights that were read"
    if declared == "read":
        return own, as_read, []
    if isinstance(declared, float) and generator > 0:
        # A file that cannot be opened does not tell its size, and is taken to be like the others.
        files = len(tallies) / max(len(dataset.files), len(tallies))
        share = read / entries * files
        note = (
            f"{name} is normalised by {share:.1%} of its sum_genweights: an estimate of the part that was not skipped."
        )
        return declared * share * (1 if weighted else own / generator), "sum_genweights", [note] * (share < 1)
    before = [tally.before_skim(weighted) for tally in tallies]
    if all(value is None for value in before):
        return own, as_read, list(doubts(dataset, tallies))
    total = math.fsum(math.fsum(t.sums) if value is None else value for t, value in zip(tallies, before, strict=True))
    words = f"{'genEventSumw' if weighted else 'genEventCount'} of the Runs tree"
    notes = [
        f"{name} is a skim, and is normalised by {words} ({total:.6g}), not by {as_read} ({own:.6g}). {OPT_OUT}"
    ] * (not math.isclose(total, own, rel_tol=SAME))
    if bare := sum(value is None and t.file.generated.count is None for t, value in zip(tallies, before, strict=True)):
        notes.append(
            f"{bare} of the files of {name} have no such sum in a Runs tree, and count with their own weights."
        )
    return total, words, notes


def doubts(dataset: Dataset, tallies: Collection[Tally]) -> list[str]:
    """Why the weights that were read may not be those of all generated events."""
    used = f"{dataset.name} is normalised by the weights that were read"
    if is_skim(dataset.metadata) or any(tally.skimmed for tally in tallies):
        return [f'{used}, though it is a skim. Give the sum before the skim as "sum_genweights". {OPT_OUT}']
    if any(tally.file.generated.count not in (None, tally.file.entries) for tally in tallies):
        return [f"{used}, as its Runs tree counts fewer events than the files hold."]
    return []
