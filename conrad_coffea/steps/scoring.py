"""Running the models over every event, one chunk a task."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from conrad_coffea.core.arrays import Table
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.inputs.samples import Sample

__all__ = ["Scored", "score"]


@dataclass(frozen=True)
class Scored:
    """One chunk with the models' columns, by variation."""

    sample: Sample
    file: str
    tables: dict[str, Table]


def _score(model: TrainedSearch, item: tuple[dict[str, Table], bool]) -> dict[str, Table]:
    return {name: model.score(table, control=item[1]) for name, table in item[0].items()}


def score(model: TrainedSearch, samples: list[Sample], work: Work) -> Iterator[Scored]:
    loaded: deque[Scored] = deque()

    def items() -> Iterator[tuple[dict[str, Table], bool]]:
        for sample in samples:
            for chunk in sample.chunks:
                loaded.append(Scored(sample, chunk.file, sample.load(chunk)))
                tables = loaded[-1].tables.items()
                inputs = {
                    name: {column: table[column] for column in model.variables.event_hash.columns}
                    for name, table in tables
                }
                yield inputs, sample.role == "control"

    total = sum(len(sample.chunks) for sample in samples)
    for added in work.map(_score, model, items(), "Scoring events", total=total):
        chunk = loaded.popleft()
        yield Scored(chunk.sample, chunk.file, {name: table | added[name] for name, table in chunk.tables.items()})
