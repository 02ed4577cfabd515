"""The results and studies in some output folders, without the studies that belong to another search."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.result import RESULT_FILE, Record
from conrad_coffea.studies.context import FORMAT
from conrad_coffea.studies.origin import Origin

__all__ = ["Publishable", "StoredStudy", "publishable", "reading"]

ALL_LIMITS = "limit.json"
REACH = "reach.json"
REACH_INPUTS = "reach_inputs.json"


@dataclass(frozen=True)
class StoredStudy:
    path: Path
    document: dict[str, Any]
    origin: Origin | None
    """None for a reach whose list of inputs is gone."""


@dataclass(frozen=True)
class Publishable:
    """What one folder holds of one search."""

    folder: Path
    result: Record | None
    limits: list[StoredStudy] = field(default_factory=list)
    reach: StoredStudy | None = None
    notes: list[str] = field(default_factory=list)
    """What was left out, and why."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blames this file for content that cannot be understood."""
    try:
        yield
    except InputError:
        raise
    except (OSError, *archive.DAMAGE) as error:
        raise InputError(f"{path} is damaged, or was not written by conrad. Repeat its command.") from error


def _load_study(path: Path) -> StoredStudy:
    with reading(path):
        document = json.loads(path.read_bytes())
        if document["format"] > FORMAT:
            raise InputError(
                f"{path} has format {document['format']}, newer than this version's. Upgrade conrad-coffea."
            )
        if path.name != REACH:
            return StoredStudy(path, document, Origin.of_study(document))

    inputs_path = path.with_name(REACH_INPUTS)
    if not inputs_path.exists():
        return StoredStudy(path, document, origin=None)
    with reading(inputs_path):
        inputs = json.loads(inputs_path.read_bytes())
        return StoredStudy(path, document, Origin.of_study(document | inputs, is_blind=True))


def _load_studies(folder: Path) -> list[StoredStudy]:
    """The newest first, and last any whose origin is unknown."""
    paths = [*folder.glob(ALL_LIMITS), *sorted(folder.glob("limit_*.json")), *folder.glob(REACH)]
    studies = [_load_study(path) for path in paths]
    return sorted(studies, key=lambda study: (study.origin is None, -study.path.stat().st_mtime_ns))


def _load_result(folder: Path) -> Record | None:
    """None unless it is that of an unblinded test."""
    if not (folder / RESULT_FILE).exists():
        return None
    result = Record.load(folder)
    return result if result.leading or result.excesses else None


def _mismatch(study: StoredStudy, path: Path, origin: Origin) -> str | None:
    """Why a study cannot be published beside the file with this origin."""
    if study.origin is None:
        return f"without {REACH_INPUTS} it cannot be compared with {path}"
    difference = study.origin.difference(origin)
    return f"it differs from {path} in {difference}" if difference else None


def _of_folder(folder: Path, result: Record | None, result_origins: dict[Path, Origin]) -> Publishable:
    """A study must agree with one of these results, if there are any, and with the newer studies of its folder."""
    kept: list[StoredStudy] = []
    notes = []
    for study in _load_studies(folder):
        with_results = [_mismatch(study, path, origin) for path, origin in result_origins.items()]
        with_studies = [_mismatch(study, newer.path, newer.origin) for newer in kept if newer.origin]
        matches_no_result = bool(with_results) and all(with_results)
        mismatches = with_results if matches_no_result else with_studies
        reason = next(filter(None, mismatches), None)
        if reason:
            notes.append(f"{study.path} is left out, because {reason}. To publish both, make them from the same input.")
        else:
            kept.append(study)

    limits = [study for study in kept if study.path.name != REACH]
    return Publishable(
        folder=folder,
        result=result,
        limits=sorted(limits, key=lambda study: (study.path.name != ALL_LIMITS, study.path.name)),
        reach=next((study for study in kept if study.path.name == REACH), None),
        notes=notes,
    )


def publishable(folders: Sequence[Path]) -> list[Publishable]:
    """By folder. Studies are compared with the result in their own folder, or else with those in the others."""
    results = {folder: _load_result(folder) for folder in folders}
    origins = {folder / RESULT_FILE: Origin.of_result(result, folder) for folder, result in results.items() if result}
    contents = []
    for folder, result in results.items():
        result_path = folder / RESULT_FILE
        contents.append(_of_folder(folder, result, {result_path: origins[result_path]} if result else origins))
    return contents
