"""Which datasets of a fileset are tables, and which are trees of events for a processor."""

from collections.abc import Sequence
from itertools import compress

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.features import FEATURES
from conrad_coffea.events.names import file_name, leaf_name, name_format, recognise
from conrad_coffea.inputs.fileset.datasets import Dataset, Fileset
from conrad_coffea.inputs.readers.formats import open_source, reader_of
from conrad_coffea.inputs.readers.nested import NUMBERS, TEXT
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints, NoEvents, Source
from conrad_coffea.inputs.storage.faults import reporting_damage
from conrad_coffea.inputs.storage.files import File

__all__ = ["has_objects", "table_datasets"]

FILES_TRIED = 3


def has_objects(tree: Source) -> bool:
    """Whether this is a Delphes or NanoAOD tree, and not a flat one with a column such as jet_pt or luminosityBlock."""
    nested = [leaf_name(name) for name, kind in tree.columns.items() if kind not in (NUMBERS, TEXT)]
    return bool(name_format(nested) or (recognise(nested) and "luminosityBlock" in tree.columns))


def _is_flat(file: File, names: Sequence[str]) -> bool | None:
    """None if the file cannot be opened. One that has no events to tell by raises `NoEvents`."""
    try:
        with reporting_damage(file_name(file.path)), open_source(file, Hints(tuple(names))) as tree:
            held = [tree.has(name) and (name not in tree.columns or tree.columns[name] == NUMBERS) for name in names]
            # With one name mistyped, the table's own columns are the choices to offer.
            most = 2 * sum(held) >= len(held) and not FEATURES.keys() >= set(compress(names, held))
            meant = most or (any(held) and not has_objects(tree))
            if not (all(held) or meant or tree.entries):
                raise NoEvents
            return all(held) or meant
    except NoEvents:
        raise
    except InputError:
        return None


def _is_table(dataset: Dataset, names: Sequence[str], processor: bool) -> bool | None:
    if any(reader_of(file) is not RootSource for file in dataset.files):
        return True
    if processor:
        return False
    if dataset.files[0].tree == "Delphes" and FEATURES.keys() >= set(names):
        return False
    # A server that is down costs its whole timeout for each file.
    tried = 1 if "://" in dataset.files[0].path else FILES_TRIED
    spread = dataset.files[:: -(-len(dataset.files) // tried)]
    failures = 0
    for file in dict.fromkeys([*spread, *dataset.files]):
        try:
            answer = _is_flat(file, names)
        except NoEvents:
            continue
        failures += answer is None
        if answer is not None or failures == tried:
            return answer
    return None


def table_datasets(fileset: Fileset, config: Config, processor: bool) -> frozenset[str]:
    """A dataset whose files cannot be opened goes to the reader that could use the config, which names the fault."""
    names = (config.tail_variable, *config.features)
    answers = {dataset.name: _is_table(dataset, names, processor) for dataset in fileset.datasets}
    otherwise = not FEATURES.keys() >= set(names) and (any(answers.values()) or config.tail_variable not in FEATURES)
    return frozenset(name for name, answer in answers.items() if answer or (answer is None and otherwise))
