"""What every command starts with: checked arguments, a locked output folder, workers and the events."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.columnar.userfile import UserProcessor, load_processor
from conrad_coffea.config.loading import load_config
from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.features import column_names
from conrad_coffea.execution.pools import Execution, open_pool
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.datasets import Fileset, Role
from conrad_coffea.inputs.filesets import find_signal, load_fileset
from conrad_coffea.inputs.reading import Events, Reader
from conrad_coffea.output.folder import Output, open_output

__all__ = ["Analysis", "ConfigSource", "FilesetSource", "Session", "check_seed", "defaults_of", "open_session"]

log = logging.getLogger(__name__)

NO_CUTS: dict[str, Any] = {"selection": {"jet_pt": 0, "met": 0}}
FilesetSource = str | Path | Mapping[str, Any]
ConfigSource = str | Path | Mapping[str, Any] | Config | None


def defaults_of(processor: UserProcessor | None) -> dict[str, Any] | None:
    """A processor makes its own cuts, so the built-in ones must not be recorded, or contradict its tail cut."""
    return NO_CUTS | processor.defaults if processor else None


@dataclass(frozen=True)
class Analysis:
    fileset: Fileset
    config: Config
    processor: UserProcessor | None

    @classmethod
    def load(
        cls,
        datasets: FilesetSource,
        config: ConfigSource = None,
        preset: str | None = None,
        processor: str | Path | None = None,
        needs: tuple[Role, ...] = ("data", "control"),
    ) -> "Analysis":
        user = load_processor(processor) if processor else None
        resolved = load_config(config, preset=preset, defaults=defaults_of(user))
        if user:
            plain = Config.model_validate(NO_CUTS)
            for key in ("objects", "selection", "systematics"):
                if getattr(resolved, key) != getattr(plain, key):
                    log.warning('The config\'s "%s" is ignored: %s makes its own.', key, Path(user.path).name)
        else:
            try:
                column_names(resolved)
            except InputError as error:
                raise InputError(f"{config if isinstance(config, str | Path) else 'The config'}: {error}") from error
        fileset = load_fileset(datasets, need_roles=bool(needs))
        for role in needs:
            if not fileset.with_role(role):
                raise InputError(
                    f'{fileset.source} has no {role} dataset. Add one with "metadata": {{"role": "{role}"}}.'
                )
        return cls(fileset, resolved, user)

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
        reader = Reader(analysis.fileset, self.config, analysis.processor, self.execution, self.work, blind, training)
        return reader.read()

    def _keep_cache_blind(self, blind: bool) -> None:
        """A blind command keeps the cache only if blind commands alone have filled it."""
        mark = self.output.private / "blind"
        if not blind:
            mark.unlink(missing_ok=True)
        elif not mark.exists():
            for entry in self.output.cache.folder.iterdir():
                entry.unlink()
            mark.touch()


@contextmanager
def open_session(
    analysis: Analysis, folder: str | Path, summary: str, execution: Execution | None
) -> Iterator[Session]:
    """`summary` is the JSON file that the command will write last."""
    execution = execution or Execution()
    with open_output(folder, summary) as output, open_pool(execution) as pool:
        yield Session(analysis, execution, output, Work(pool, output.cache, execution.progress))
