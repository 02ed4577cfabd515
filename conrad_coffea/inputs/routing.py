"""Which datasets of a fileset are tables, and which are trees of events for a processor."""

import math
from collections.abc import Sequence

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
"""How many local files of a dataset may fail to open before the question is given up."""


def table_datasets(fileset: Fileset, config: Config, processor: bool) -> frozenset[str]:
    """The names of the datasets that are tables. `processor` says whether the user has given one."""
    names = (config.tail_variable, *config.features)
    answers = {dataset.name: _is_table(dataset, names, processor) for dataset in fileset.datasets}
    tables = {name for name, is_table in answers.items() if is_table}
    # A dataset whose files cannot be opened goes to the reader that could use the config, which then names the fault.
    config_suits_tables = not _are_built_in(names) and (tables or config.tail_variable not in FEATURES)
    if config_suits_tables:
        tables |= {name for name, is_table in answers.items() if is_table is None}
    return frozenset(tables)


def has_objects(tree: Source) -> bool:
    """Whether this is a Delphes or NanoAOD tree, and not a flat one with a column such as jet_pt or luminosityBlock."""
    nested = [leaf_name(name) for name, kind in tree.columns.items() if kind not in (NUMBERS, TEXT)]
    return bool(name_format(nested) or (recognise(nested) and "luminosityBlock" in tree.columns))


def _are_built_in(names: Sequence[str]) -> bool:
    """Whether the built-in processor computes all these columns."""
    return all(name in FEATURES for name in names)


def _is_table(dataset: Dataset, names: Sequence[str], processor: bool) -> bool | None:
    """None if no file tells, as they cannot be opened or hold no events."""
    files = dataset.files
    if any(reader_of(file) is not RootSource for file in files):
        return True
    if processor:
        return False
    if files[0].tree == "Delphes" and _are_built_in(names):
        return False
    # A server that is down costs its whole timeout for each file.
    tries = 1 if "://" in files[0].path else FILES_TRIED
    evenly_spread = files[:: math.ceil(len(files) / tries)]
    for file in dict.fromkeys([*evenly_spread, *files]):
        try:
            return _is_flat(file, names)
        except NoEvents:
            continue
        except InputError:
            tries -= 1
            if not tries:
                break
    return None


def _is_flat(file: File, names: Sequence[str]) -> bool:
    """Whether a ROOT file is meant as a table with these columns. One with no events to tell by raises `NoEvents`."""
    with reporting_damage(file_name(file.path)), open_source(file, Hints(names=tuple(names))) as tree:
        present = [name for name in names if _holds_numbers(tree, name)]
        if len(present) == len(names):
            return True
        # With one name mistyped, it is still a table, whose own columns are the choices to offer.
        if 2 * len(present) >= len(names) and not _are_built_in(present):
            return True
        if present and not has_objects(tree):
            return True
        if not tree.entries:
            raise NoEvents
        return False


def _holds_numbers(tree: Source, name: str) -> bool:
    if name in tree.columns:
        return tree.columns[name] == NUMBERS
    # It may be an entry of a list, such as Jet_pt[0].
    return tree.has(name)
