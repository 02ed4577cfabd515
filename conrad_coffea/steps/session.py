"""What every command starts with: checked arguments, a locked output folder, workers and the events."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.columnar.instances import ProcessorSource, user_processor
from conrad_coffea.columnar.userfile import UserProcessor
from conrad_coffea.config.loading import load_config
from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.features import column_names
from conrad_coffea.execution.pools import Execution, open_pool
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.fileset.channels import check_channels
from conrad_coffea.inputs.fileset.datasets import Dataset, Fileset, Role
from conrad_coffea.inputs.fileset.loading import find_signal, load_fileset, refuse_reading_output
from conrad_coffea.inputs.reading import Events, Reader
from conrad_coffea.inputs.routing import table_datasets
from conrad_coffea.output.folder import Output, open_output

__all__ = ["Analysis", "ConfigSource", "FilesetSource", "Session", "check_seed", "defaults_of", "open_session"]

log = logging.getLogger(__name__)

NO_CUTS: dict[str, Any] = {"selection": {"jet_pt": 0, "met": 0}}
PLAIN = Config.model_validate(NO_CUTS)
FilesetSource = str | Path | Mapping[str, Any]
ConfigSource = str | Path | Mapping[str, Any] | Config | None


def defaults_of(processor: UserProcessor | None) -> dict[str, Any]:
    """Where a processor or a table brings its own cuts, the built-in ones must not be recorded, or contradict any."""
    return NO_CUTS | processor.defaults if processor else NO_CUTS


def _for_trees(config: ConfigSource, preset: str | None, datasets: list[Dataset]) -> Config:
    """The config as the built-in processor needs it."""
    resolved = load_config(config, preset=preset)
    try:
        column_names(resolved)
    except InputError as error:
        raise InputError(f"{config if isinstance(config, str | Path) else 'The config'}: {error}") from error
    for dataset in datasets:
        if dataset.metadata.get("where"):
            log.warning('The "where" of %s is ignored: it selects rows of tables, and this is none.', dataset.name)
    return resolved


def _warn_for_tables(config: Config, processor: UserProcessor | None) -> None:
    # A run on event trees records the default cuts, and its config may be used again on its columns.
    ignored = [
        key
        for key in ("objects", "selection")
        if getattr(config, key) not in (getattr(PLAIN, key), getattr(Config(), key))
    ]
    ignored += [f"systematics.{key}" for key, value in config.systematics if key.endswith("_scale") and value]
    for key in ignored:
        log.warning('The config\'s "%s" is ignored: it does not apply to tables.', key)
    if processor:
        log.warning("%s is not run: all datasets are tables, which are read as they are.", Path(processor.path).name)


@dataclass(frozen=True)
class Analysis:
    fileset: Fileset
    config: Config
    processor: UserProcessor | None
    tables: frozenset[str] = frozenset()
    """The names of the datasets that are tables. The others are trees of events."""

    @classmethod
    def load(
        cls,
        datasets: FilesetSource,
        config: ConfigSource = None,
        preset: str | None = None,
        processor: ProcessorSource = None,
        needs: tuple[Role, ...] = ("data", "control"),
    ) -> "Analysis":
        user = user_processor(processor)
        resolved = load_config(config, preset=preset, defaults=defaults_of(user), cuts=user is not None)
        fileset = load_fileset(datasets, need_roles=bool(needs))
        tables = table_datasets(fileset, resolved, processor=user is not None)
        if len(tables) == len(fileset.datasets):
            _warn_for_tables(resolved, user)
        elif user:
            for key in ("objects", "selection", "systematics"):
                if getattr(resolved, key) != getattr(PLAIN, key) and not (tables and key == "systematics"):
                    log.warning('The config\'s "%s" is ignored: %s makes its own.', key, Path(user.path).name)
        else:
            resolved = _for_trees(config, preset, [one for one in fileset.datasets if one.name not in tables])
        for role in (role for role in needs if not fileset.with_role(role)):
            remedy = f'Add one with "metadata": {{"role": "{role}"}}.'
            if role == "control" and (simulated := fileset.with_role("background")):
                names = ", ".join(dataset.name for dataset in simulated)
                remedy += f" Simulation can be the control: give that role to the main backgrounds among {names}."
            raise InputError(f"{fileset.source} has no {role} dataset. {remedy}")
        check_channels(fileset, resolved, needs)
        return cls(fileset, resolved, user, tables)

    def check_injection(self, inject: Mapping[str, int]) -> None:
        for name, count in inject.items():
            find_signal(self.fileset, name)
            if count < 0 or count != int(count):
                raise InputError(f"{count} events of {name} cannot be injected. Give a whole number, 0 or more.")


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"{seed} cannot be a seed. Give a whole number from 0 to 2⁶³ − 1.")


@dataclass(frozen=True)
class Session:
    analysis: Analysis
    execution: Execution
    output: Output
    work: Work

    @property
    def config(self) -> Config:
        return self.analysis.config

    def read(self, *, blind: bool = False, training: bool = True) -> Events:
        analysis = self.analysis
        self._keep_cache_blind(blind)
        how = (self.execution, self.work, blind, training)
        return Reader(analysis.fileset, analysis.tables, self.config, analysis.processor, *how).read()

    def _keep_cache_blind(self, blind: bool) -> None:
        """A blind command keeps the cache only if blind commands alone have filled it."""
        mark = self.output.private / "blind"
        if not blind:
            mark.unlink(missing_ok=True)
        elif not mark.exists():
            self.output.cache.clear()
            mark.touch()


@contextmanager
def open_session(
    analysis: Analysis, folder: str | Path, summary: str, execution: Execution | None
) -> Iterator[Session]:
    """`summary` is the JSON file that the command will write last."""
    execution = execution or Execution()
    refuse_reading_output(analysis.fileset, Path(folder).expanduser())
    with open_output(folder, summary) as output, open_pool(execution) as pool:
        yield Session(analysis, execution, output, Work(pool, output.cache, execution.progress, output.outbox))
