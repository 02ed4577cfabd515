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
from conrad_coffea.inputs.reading import Reader
from conrad_coffea.inputs.routing import table_datasets
from conrad_coffea.inputs.samples import Events
from conrad_coffea.output.folder import Output, open_output

__all__ = ["Analysis", "ConfigSource", "FilesetSource", "Session", "check_seed", "defaults_of", "open_session"]

log = logging.getLogger(__name__)

NO_CUTS: dict[str, Any] = {"selection": {"jet_pt": 0, "met": 0}}
WITHOUT_CUTS = Config.model_validate(NO_CUTS)

FilesetSource = str | Path | Mapping[str, Any]
ConfigSource = str | Path | Mapping[str, Any] | Config | None


def defaults_of(processor: UserProcessor | None) -> dict[str, Any]:
    """Where a processor or a table brings its own cuts, the built-in ones must not be recorded, or contradict any."""
    return NO_CUTS | processor.defaults if processor else NO_CUTS


def _config_for_trees(config: ConfigSource, preset: str | None, datasets: list[Dataset]) -> Config:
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
    """Name what a fileset of tables alone has no use for."""
    ignored = []
    for key in ("objects", "selection"):
        # A run on event trees records the default cuts, and its config may be used again on its columns.
        if getattr(config, key) not in (getattr(WITHOUT_CUTS, key), getattr(Config(), key)):
            ignored.append(key)
    ignored += [f"systematics.{key}" for key, value in config.systematics if key.endswith("_scale") and value]
    for key in ignored:
        log.warning('The config\'s "%s" is ignored: it does not apply to tables.', key)
    if processor:
        log.warning("%s is not run: all datasets are tables, which are read as they are.", Path(processor.path).name)


def _warn_for_processor(config: Config, processor: UserProcessor, has_tables: bool) -> None:
    """Name the settings that a user's processor has no use for. Tables beside it still take the systematics."""
    keys = ("objects", "selection") if has_tables else ("objects", "selection", "systematics")
    for key in keys:
        if getattr(config, key) != getattr(WITHOUT_CUTS, key):
            log.warning('The config\'s "%s" is ignored: %s makes its own.', key, Path(processor.path).name)


def _require_role(fileset: Fileset, role: Role) -> None:
    if fileset.with_role(role):
        return
    remedy = f'Add one with "metadata": {{"role": "{role}"}}.'
    simulated = fileset.with_role("background")
    if role == "control" and simulated:
        names = ", ".join(dataset.name for dataset in simulated)
        remedy += f" Simulation can be the control: give that role to the main backgrounds among {names}."
    raise InputError(f"{fileset.source} has no {role} dataset. {remedy}")


@dataclass(frozen=True)
class Analysis:
    """What a command is asked to read, and how. No event has been read yet."""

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
        """`needs` are the roles that the fileset must have."""
        own_processor = user_processor(processor)
        has_processor = own_processor is not None
        settings = load_config(config, preset=preset, defaults=defaults_of(own_processor), cuts=has_processor)
        fileset = load_fileset(datasets, need_roles=bool(needs))
        tables = table_datasets(fileset, settings, processor=has_processor)

        trees = [dataset for dataset in fileset.datasets if dataset.name not in tables]
        if not trees:
            _warn_for_tables(settings, own_processor)
        elif own_processor:
            _warn_for_processor(settings, own_processor, has_tables=bool(tables))
        else:
            settings = _config_for_trees(config, preset, trees)

        for role in needs:
            _require_role(fileset, role)
        check_channels(fileset, settings, needs)
        return cls(fileset=fileset, config=settings, processor=own_processor, tables=tables)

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
    """A command that is under way. It holds the output folder and the workers."""

    analysis: Analysis
    execution: Execution
    output: Output
    work: Work

    @property
    def config(self) -> Config:
        return self.analysis.config

    def read(self, *, blind: bool = False, training: bool = True) -> Events:
        """Without `training`, what would stop a search is only noted."""
        self._keep_cache_blind(blind)
        reader = Reader(
            fileset=self.analysis.fileset,
            tables=self.analysis.tables,
            config=self.config,
            processor=self.analysis.processor,
            execution=self.execution,
            work=self.work,
            blind=blind,
            training=training,
        )
        return reader.read()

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
        work = Work(pool=pool, cache=output.cache, progress=execution.progress, outbox=output.outbox)
        yield Session(analysis=analysis, execution=execution, output=output, work=work)
