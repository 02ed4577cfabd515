"""What has been read of one dataset's tables, its normalisation, and what there is to say about it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.provenance import Reading
from conrad_coffea.inputs.datasets import Dataset
from conrad_coffea.inputs.metadata import declared_sum, is_skim
from conrad_coffea.inputs.normalisation import PER_FEMTOBARN, Normalisation
from conrad_coffea.inputs.samples import Chunk, Sample
from conrad_coffea.inputs.tables.options import Options
from conrad_coffea.inputs.tables.plan import Plan
from conrad_coffea.inputs.tables.rows import Kept
from conrad_coffea.inputs.tables.tasks import Checked

__all__ = ["Collected"]


@dataclass
class Collected:
    dataset: Dataset
    options: Options
    tables: list[Checked] = field(default_factory=list)
    chunks: list[tuple[Checked, Chunk]] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    sums: list[float] = field(default_factory=list)
    dropped: int = 0
    empty: Counter[str] = field(default_factory=Counter)

    def add(self, table: Checked, kept: Kept, chunk: Chunk) -> None:
        self.chunks.append((table, chunk))
        self.counts.update(kept.skimmed.cutflow)
        self.sums.append(kept.skimmed.sum_weights)
        self.dropped += kept.dropped
        self.empty.update(kept.empty)

    @property
    def _plan(self) -> Plan:
        """Tables with rows agree in their weights and variations."""
        return (self.chunks[0][0] if self.chunks else self.tables[0]).plan

    def normalise(self, source: str, config: Config, shares_tables: bool) -> Normalisation:
        dataset, name = self.dataset, self.dataset.name
        if dataset.normalised:
            return Normalisation(source="its own weights")
        if dataset.cross_section is None:
            return Normalisation()
        total, words, notes = math.fsum(self.sums), "the weights that were read", []
        declared, read = declared_sum(dataset.metadata), self.counts["read"]
        if isinstance(declared, float) and read:
            # A file that cannot be opened does not tell its size, and is taken to be like the others.
            share = read / sum(table.entries for table in self.tables) * len(self.tables) / len(dataset.files)
            total, words = declared * share, "sum_genweights"
            if share < 1:
                notes.append(f"{name} is normalised by {share:.1%} of its sum_genweights, for the part that was read.")
        elif declared is None and is_skim(dataset.metadata):
            notes.append(f'{name} is a skim, but is normalised by {words}. Give the whole sum as "sum_genweights".')
        elif declared is None and shares_tables and self.options.where:
            notes.append(
                f"The cross section of {name} is taken to be that of all {read:,} rows of its files, though other "
                'datasets use them too. If it is that of the rows kept, give their weight as "sum_genweights".'
            )
        if not total > 0:
            raise InputError(
                f"{source}: {name} has a cross section, but {words} sum to {total:g}. Add files, or remove the dataset."
            )
        scale = dataset.cross_section * PER_FEMTOBARN * (config.luminosity or 1.0) / total
        return Normalisation(scale, total, words, tuple(notes))

    def sample(self, scale: float) -> Sample:
        dataset, chunks = self.dataset, tuple(chunk for _, chunk in self.chunks)
        variations = tuple(sorted(self._plan.factors)) if chunks else ()
        return Sample(dataset.name, dataset.role, chunks, scale, variations, uncertainty=dataset.uncertainty)

    def cutflow(self, blind: bool) -> dict[str, int | None]:
        tail = None if blind and self.dataset.role == "data" else self.counts["tail"]
        return {"read": self.counts["read"], "selected": self.counts["selected"], "tail": tail}

    def reading(self, normalisation: Normalisation) -> Reading:
        return Reading({}, self._plan.weight or "none", normalisation.source, normalisation.total, normalisation.scale)

    def notes(self, config: Config) -> Iterator[str]:
        dataset, name, plan = self.dataset, self.dataset.name, self._plan
        if self.dropped:
            columns = ", ".join(f"{column}: {count:,}" for column, count in sorted(self.empty.items()))
            rows = "1 row was" if self.dropped == 1 else f"{self.dropped:,} rows were"
            yield f"{name}: {rows} dropped for an empty or non-finite cell ({columns})."
        if dataset.delete and not plan.stored_id:
            yield f'{name} is a table, whose columns are taken as they are: its "delete" does nothing.'
        if column := plan.unnamed_weight:
            unused = f'has a column "{column}", but each row weighs one'
            done = f'is weighted by its column "{column}"' if plan.weight else unused
            yield f'{name} {done}. To choose, give "weight": "{column}" or "weighted": false in its metadata.'
        for variation in config.systematics.weights if dataset.role != "data" else ():
            if f"{variation}_up" not in plan.factors:
                yield f'{name} lacks the weight columns of "{variation}", and so has no such variation.'
