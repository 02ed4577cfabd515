"""Events that occur twice. In the data they fake an excess, and shared with the control they hide one."""

from collections import Counter
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from conrad_coffea.core.errors import InputError
from conrad_coffea.events.names import file_name
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.matching import Matches, identities_of, match
from conrad_coffea.inputs.samples import Sample

__all__ = ["refuse_duplicates", "shared_events"]

CHANCE = 1e-4
"""The share of a file's events that may match another's by accident, where a processor gives no event_id."""
WIDESPREAD = 5e-3
"""The share of a dataset's events that may match another's, however they are spread over the files."""


class Place(NamedTuple):
    dataset: str
    file: str


def _count_by_pair(matches: Matches) -> Counter[tuple[int, int]]:
    # Each pair of chunks is packed into one number, which NumPy counts far faster than rows.
    pairs, counts = np.unique(matches.earlier.astype(np.int64) << 32 | matches.later, return_counts=True)
    return Counter({divmod(pair, 2**32): count for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True)})


def shared_events(work: Work, samples: Sequence[Sample]) -> Counter[tuple[int, int]]:
    """By pair of chunks, numbered through all samples, how many values of `event_id` they share."""
    chunks = identities_of(samples, itemgetter("event_id"))
    return match(work, chunks, _count_by_pair) if chunks else Counter()


def refuse_duplicates(source: str, samples: list[Sample], work: Work) -> None:
    places = [Place(sample.name, chunk.file) for sample in samples for chunk in sample.chunks]
    dataset_rows = {sample.name: sample.rows for sample in samples}
    file_rows: Counter[Place] = Counter()
    for sample in samples:
        for chunk in sample.chunks:
            file_rows[Place(sample.name, chunk.file)] += chunk.rows

    by_files: Counter[tuple[Place, Place]] = Counter()
    by_datasets: Counter[tuple[str, str]] = Counter()
    for (earlier, later), count in sorted(shared_events(work, samples).items()):
        by_files[places[earlier], places[later]] += count
        by_datasets[places[earlier].dataset, places[later].dataset] += count

    for (first, second), count in by_files.most_common():
        # Spread over many files, the copies can be few in each pair of them.
        smaller_dataset = min(dataset_rows[first.dataset], dataset_rows[second.dataset])
        is_widespread = by_datasets[first.dataset, second.dataset] > WIDESPREAD * smaller_dataset
        if is_widespread or count > CHANCE * min(file_rows[first], file_rows[second]):
            where = " and ".join(f"{file_name(file)} ({name})" for name, file in dict.fromkeys([first, second]))
            raise InputError(
                f"{source}: {count:,} of the same events occur twice in {where}. Duplicate events fake a signal or "
                "hide one: keep one row an event, as pandas' drop_duplicates does, or make the selections exclude each "
                "other. (If they are different events, have your processor return an event_id, or name the columns "
                'that tell the rows of a table apart as "event_id" in its metadata.)'
            )
