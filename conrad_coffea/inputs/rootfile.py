"""Opening a ROOT file's tree, with a plain message for each way in which that fails."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import awkward as ak
import uproot

from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import file_name, leaf_name
from conrad_coffea.inputs.datasets import File
from conrad_coffea.inputs.remote import TIMEOUT, Unreachable, causes, uproot_options, without_secrets
from conrad_coffea.inputs.rntuple import is_rntuple, read_field

__all__ = [
    "REPLACE",
    "TIMEOUT",
    "BadFile",
    "first_events",
    "open_tree",
    "refuse_outage",
    "reporting_damage",
    "summary",
    "tree_names",
]

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
EVENT_TREES = ("Delphes", "Events")
BOOKKEEPING_TREES = ("Runs", "LuminosityBlocks", "MetaData", "ParameterSets")
REPLACE = "Copy it again, or leave it out with --skip-bad-files."
AGAIN = "Run the command again when the server is back: what has been read is kept."


class BadFile(InputError):
    """A missing or damaged file, which a run may skip. A fault in the set-up is a plain `InputError`."""


@contextmanager
def open_tree(file: File) -> Iterator[tuple[Any, str, Any]]:
    """The file's top directory, the name of its tree of events, and that tree."""
    name = file_name(file.path)
    with open_file(file.path) as directory:
        with reporting_damage(name):
            check_size(name, directory.file.source.num_bytes, directory.file.fEND)
            tree_name = choose_tree(name, file.tree, tree_names(directory))
            tree = directory[tree_name]
        yield directory, tree_name, tree


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        refuse_outage(name, error)
        # Damage surfaces as whatever the decompressor or the parser happens to raise.
        raise BadFile(f"{name} is damaged ({summary(error)}). {REPLACE}") from error


def refuse_outage(name: str, error: Exception) -> None:
    """A file that has been opened is there, so a server that fails afterwards is no reason to go on without it."""
    for cause in causes(error):
        if isinstance(cause, Unreachable):
            raise InputError(f"{name} could not be read to the end: {cause}. {AGAIN}") from error


def tree_names(directory: Any) -> list[str]:
    return [name for name, kind in directory.classnames(cycle=False).items() if kind in TREE_CLASSES]


def first_events(tree: Any, source: str, count: int) -> Leaves:
    """The leaves of a tree's first events. With a count of 0, they have their types and nothing is read."""
    count = min(count, tree.num_entries)

    def read(branch: Any) -> ak.Array:
        if count or not isinstance(branch, uproot.TBranch):
            with reporting_damage(source):
                return read_field(tree, branch, count) if is_rntuple(tree) else branch.array(entry_stop=count)
        # Asked for no entries, uproot would still decompress a basket.
        return ak.Array(branch.interpretation.awkward_form(tree.file).length_zero_array())

    # Of two branches with one name, coffea takes the first.
    branches = {leaf_name(key): branch for key, branch in reversed(tree.items(recursive=True))}
    return Leaves(source, count, dict(reversed(branches.items())), read)


def open_file(path: str) -> Any:
    name, remote = file_name(path), "://" in path
    if not remote:
        check_header(Path(path))
    elif path.startswith(("root://", "roots://")) and not all(
        map(importlib.util.find_spec, ("XRootD", "fsspec_xrootd"))
    ):
        raise InputError(f"{name} is on an XRootD server, which needs: pip install 'conrad-coffea[xrootd]'")
    try:
        # As a key, the path is not split at its colons.
        return uproot.open({path: None}, timeout=TIMEOUT, **uproot_options(path))
    except ImportError as error:
        raise InputError(f"{name} cannot be opened without another package: {summary(error)}") from error
    except Exception as error:
        if remote:
            raise BadFile(
                f"{name} cannot be read from {without_secrets(path.partition('?')[0])} ({summary(error)}). "
                "Check the URL, the server and your access to it, and that the file is a whole ROOT file."
            ) from error
        raise BadFile(f"{name} is damaged ({summary(error)}). {REPLACE}") from error


def check_header(path: Path) -> None:
    try:
        with path.open("rb") as stream:
            header, size = stream.read(64), path.stat().st_size
    except FileNotFoundError as error:
        raise BadFile(f"{path.name} does not exist (looked for {path}). Check the path.") from error
    except OSError as error:
        raise BadFile(
            f"{path.name} cannot be read: {error.strerror} ({path}). Check it and its permissions."
        ) from error
    if header.startswith(b"version https://git-lfs"):
        raise BadFile(f"{path.name} is a Git LFS pointer, not the ROOT file itself. Fetch the file with: git lfs pull")
    if not header:
        raise BadFile(f"{path.name} is empty (0 bytes). {REPLACE}")
    if not header.startswith(b"root"):
        raise BadFile(f"{path.name} is not a ROOT file: it starts with {header[:12]!r}. Check the path.")
    # The header's version says whether its offsets have 4 or 8 bytes.
    end = int.from_bytes(header[12:20] if int.from_bytes(header[4:8]) >= 1_000_000 else header[12:16])
    check_size(path.name, size, max(end, 64))


def check_size(name: str, size: int, expected: int) -> None:
    if size < expected:
        raise BadFile(f"{name} is cut off (truncated): it ends after {size:,} bytes. {REPLACE}")


def choose_tree(name: str, wanted: str | None, trees: list[str]) -> str:
    if wanted and wanted.partition(";")[0] in trees:
        return wanted
    candidates = [tree for tree in trees if tree not in BOOKKEEPING_TREES]
    if not candidates:
        raise BadFile(
            f"{name} has no tree{f' named {wanted}' if wanted else ' of events'}. The job that wrote it may have "
            "failed: make it again, or leave it out with --skip-bad-files."
        )
    if wanted:
        raise InputError(f'{name} has no tree "{wanted}". {nearest(wanted, candidates)}')
    candidates = [tree for tree in candidates if tree in EVENT_TREES] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{name} has several trees: {', '.join(candidates)}. "
            f'Name one in the fileset: "files": {{"{name}": "{candidates[0]}"}}.'
        )
    return candidates[0]


def summary(error: Exception) -> str:
    line = without_secrets(next(iter(str(error).strip().splitlines()), ""))
    return f"{type(error).__name__}: {line[:200]}".rstrip(": ")
