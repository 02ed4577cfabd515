"""What the Runs trees of a dataset count together. A tool that splits a file gives each part a copy of the tree."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from conrad_coffea.events.names import file_name, name_some
from conrad_coffea.inputs.plans import CheckedFile
from conrad_coffea.inputs.readers.runs import Generated, RunEntry
from conrad_coffea.inputs.storage.files import File, identity

__all__ = ["Copies", "RunsFile", "find_copies", "runs_files"]


@dataclass(frozen=True)
class RunsFile:
    """A file with all the trees that a dataset takes from it. They share its Runs tree."""

    name: str
    trees: tuple[File, ...]
    events: int
    generated: Generated

    @property
    def is_skimmed(self) -> bool:
        return self.generated.exceeds(self.events)


def runs_files(checked_files: Iterable[CheckedFile]) -> list[RunsFile]:
    trees_by_file: dict[Hashable, list[CheckedFile]] = defaultdict(list)
    for checked in checked_files:
        # Trees in different folders of a file may each have a Runs tree of their own.
        trees_by_file[identity(checked.file.path), checked.plan.generated.entries].append(checked)
    return [
        RunsFile(
            name=file_name(trees[0].file.path),
            trees=tuple(tree.file for tree in trees),
            events=sum(tree.entries for tree in trees),
            generated=trees[0].plan.generated,
        )
        for trees in trees_by_file.values()
    ]


@dataclass(frozen=True)
class Copies:
    """The entries that recur among the Runs trees of a dataset."""

    certain: dict[RunEntry, int]
    """How often each entry occurs that is known to have been copied."""
    possible: set[RunEntry]
    """Entries that recur, as those of different jobs of one size do too."""

    def are_in(self, file: RunsFile) -> bool:
        return any(entry in self.certain for entry in file.generated.entries)

    def share_of(self, file: RunsFile, *, weighted: bool) -> float:
        """The file's sum of weights, or its count, with each copied entry shared among its copies."""
        return math.fsum(
            (entry.sum_weights if weighted else entry.count) / self.certain.get(entry, 1)
            for entry in file.generated.entries
        )

    def notes(self, dataset: str, files: list[RunsFile]) -> list[str]:
        notes = []
        copied = [file.name for file in files if self.are_in(file)]
        if copied:
            notes.append(
                f"{dataset}: the same entries of the Runs tree recur in {name_some(copied)}, as they do in the parts "
                "of a file that was split. Each is counted once, which is right if all the parts are listed. "
                'Otherwise give the sum of weights before the skim as "sum_genweights".'
            )
        alike = [file.name for file in files if self.possible.intersection(file.generated.entries)]
        if alike:
            notes.append(
                f"{dataset}: the same entries of the Runs tree recur in {name_some(alike)}, and are counted as "
                "different jobs of one size. If they are copies from a file that was split, the yield is too low: "
                'give the sum of weights before the split as "sum_genweights".'
            )
        return notes


def _have_separate_blocks(files: list[RunsFile]) -> bool:
    """Whether no luminosity block is in two of the files, which is so for different jobs."""
    blocks = [block for file in files for block in file.generated.blocks]
    return len(files) > 1 and bool(blocks) and len(set(blocks)) == len(blocks)


def find_copies(files: list[RunsFile]) -> Copies:
    """Equal entries are copies if their numbers cannot agree by chance, or if the files hold just what one counts."""
    occurrences = Counter(entry for file in files for entry in file.generated.entries)
    repeated = {entry for entry, times in occurrences.items() if times > 1 and (entry.count or entry.sum_weights)}
    certain = {entry for entry in repeated if entry.distinctive}
    possible: set[RunEntry] = set()
    files_by_entries: dict[frozenset[RunEntry], list[RunsFile]] = defaultdict(list)
    for file in files:
        files_by_entries[frozenset(file.generated.entries)].append(file)
    for entries, alike in files_by_entries.items():
        counted_once = math.fsum(entry.count for entry in entries)
        counted_with_repeats = math.fsum(entry.count for file in alike for entry in file.generated.entries)
        events_held = sum(file.events for file in alike)
        has_repeats = counted_with_repeats > counted_once
        # A whole file beside an empty one is no sign of a split.
        was_divided = len(alike) == 1 or max(file.events for file in alike) < events_held
        if has_repeats and counted_once == events_held and was_divided and not _have_separate_blocks(alike):
            certain |= entries & repeated
        elif (has_repeats and counted_once >= events_held) or not counted_with_repeats:
            possible |= entries & repeated
    return Copies(certain={entry: occurrences[entry] for entry in certain}, possible=possible - certain)
