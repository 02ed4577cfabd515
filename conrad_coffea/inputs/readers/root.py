"""ROOT files: TTrees and RNTuples, as the columns of a table or as the leaves of events."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import awkward as ak
import uproot
from uproot.source.coalesce import coalesce_requests
from uproot.source.futures import TrivialFuture

from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import leaf_name
from conrad_coffea.inputs.readers.memory import to_arrow
from conrad_coffea.inputs.readers.nested import LISTS, NUMBERS, TEXT, extract
from conrad_coffea.inputs.readers.source import Cells, Source, Span, choose_table, numbered
from conrad_coffea.inputs.storage.faults import (
    REPLACE,
    BadFile,
    public,
    reaching,
    reporting_damage,
)
from conrad_coffea.inputs.storage.remote import RemoteFile
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["READER", "RootSource", "uproot_options"]

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
EVENT_TREES = ("Delphes", "Events")
BOOKKEEPING_TREES = ("Runs", "LuminosityBlocks", "MetaData", "ParameterSets")


class _RemoteBytes(uproot.source.chunk.Source):
    """Lets uproot read through a `RemoteFile`, with its retries."""

    def __init__(self, file_path: str, **_: Any) -> None:
        super().__init__()
        self.remote = RemoteFile(file_path)
        self._file_path, self._num_bytes = public(file_path), self.remote.size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remote.close()

    closed = False

    def chunk(self, start: int, stop: int) -> Any:
        return uproot.source.chunk.Chunk(self, start, stop, TrivialFuture(self.remote.fetch(start, stop)))

    def chunks(self, ranges: list[tuple[int, int]], notifications: Any, **_: Any) -> Any:
        return coalesce_requests(
            ranges, lambda joined: TrivialFuture(self.remote.fetch_all(joined)), self, notifications
        )


def uproot_options(path: str) -> dict[str, Any]:
    return {"handler": _RemoteBytes} if "://" in path else {}


def check_header(path: Path) -> None:
    with open_bytes(str(path)) as stream:
        header, size = stream.read(64), path.stat().st_size
    if not header.startswith(b"root"):
        raise BadFile(f"{path.name} is not a ROOT file: it starts with {header[:12]!r}. Check the path.")
    # The header's version says whether its offsets have 4 or 8 bytes.
    end = int.from_bytes(header[12:20] if int.from_bytes(header[4:8]) >= 1_000_000 else header[12:16])
    check_size(path.name, size, max(end, 64))


def check_size(name: str, size: int, expected: int) -> None:
    if size < expected:
        raise BadFile(f"{name} is cut off (truncated): it ends after {size:,} bytes. {REPLACE}")


def _kinds(form: Any, path: tuple[str, ...] = (), depth: int = 0) -> Iterator[tuple[tuple[str, ...], str]]:
    if form.is_record:
        for name, content in zip(form.fields, form.contents, strict=True):
            yield from _kinds(content, (*path, name), depth)
    elif form.is_numpy or form.parameter("__array__") == "string":
        depth += len(form.inner_shape) if form.is_numpy else 0
        yield path, (NUMBERS if form.is_numpy else TEXT, LISTS, "lists of lists")[min(depth, 2)]
    elif hasattr(form, "content"):
        yield from _kinds(form.content, path, depth + form.is_list)


class RootSource(Source):
    format, suffixes, signatures, rank = "ROOT", (".root",), (b"root",), 0

    def open(self, stack: ExitStack) -> None:
        if "://" not in self.path:
            check_header(Path(self.path))
        with reaching(self.path) if "://" in self.path else nullcontext():
            # As a key, the path is not split at its colons.
            directory = stack.enter_context(uproot.open({self.path: None}, **uproot_options(self.path)))
        check_size(self.name, directory.file.source.num_bytes, directory.file.fEND)
        self.trees = [name for name, kind in directory.classnames(cycle=False).items() if kind in TREE_CLASSES]
        self.directory = directory
        self.tree = self._choose()
        self.whole = directory[self.tree]
        self.entries, self.format = (
            self.whole.num_entries,
            "TTree" if isinstance(self.whole, uproot.TTree) else "RNTuple",
        )

    def _choose(self) -> str:
        wanted, candidates = self.file.tree, [tree for tree in self.trees if tree not in BOOKKEEPING_TREES]
        if wanted and wanted.partition(";")[0] in self.trees:
            return wanted
        if not candidates:
            raise BadFile(
                f"{self.name} has no tree{f' named {wanted}' if wanted else ' of events'}. The job that wrote it may "
                "have failed: make it again, or leave it out with --skip-bad-files."
            )
        if wanted:
            raise InputError(f'{self.name} has no tree "{wanted}". {nearest(wanted, candidates)}')
        candidates = [tree for tree in candidates if tree in EVENT_TREES] or candidates
        return choose_table(self, candidates, lambda tree: self.directory[tree].keys(full_paths=False))

    @cached_property
    def _fields(self) -> dict[str, tuple[Any, tuple[str, ...], str]]:
        """By column: its branch, its path within that, and its kind. Only a table pays for looking these up."""
        found: dict[str, tuple[Any, tuple[str, ...], str]] = {}
        for branch, form in self._forms():
            for path, kind in _kinds(form):
                found.setdefault(".".join((branch.name, *path)), (branch, path, kind))
        return found

    @cached_property
    def columns(self) -> dict[str, str]:  # type: ignore[override]
        return {name: kind for name, (_, _, kind) in self._fields.items()}

    def _forms(self) -> Iterator[tuple[Any, Any]]:
        if self.format == "RNTuple":
            form = self.whole.to_akform()
            form = form[0] if isinstance(form, tuple) else form
            yield from ((field, form.content(field.name)) for field in self.whole.fields)
            return
        for branch in self.whole.itervalues(recursive=True):
            # uproot raises errors of many kinds for classes that it cannot read, and those are no columns.
            with suppress(Exception):
                if not branch.branches:
                    yield branch, branch.interpretation.awkward_form(self.whole.file)

    def _array(self, branch: Any, start: int, stop: int) -> ak.Array:
        if self.format == "RNTuple" and "." in branch.name:
            # Asked directly, such a field takes the dot for a step down to a subfield.
            arrays = self.whole.arrays(filter_name=glob.escape(branch.name), entry_start=start, entry_stop=stop)
            return arrays[branch.name]
        return branch.array(entry_start=start, entry_stop=stop)

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns = {}
        for name in names:
            branch, path, _ = self._fields[name]
            columns[name] = extract(to_arrow(self._array(branch, span.start, span.stop)), path)
        return numbered(columns, span)

    def first_events(self, count: int) -> Leaves:
        """The leaves of the first events. With a count of 0, they have their types and nothing is read."""
        count = min(count, self.whole.num_entries)

        def read(branch: Any) -> ak.Array:
            if count or not isinstance(branch, uproot.TBranch):
                with reporting_damage(self.name):
                    return self._array(branch, 0, count)
            # Asked for no entries, uproot would still decompress a basket.
            return ak.Array(branch.interpretation.awkward_form(self.whole.file).length_zero_array())

        # Of two branches with one name, coffea takes the first.
        branches = {leaf_name(key): branch for key, branch in reversed(self.whole.items(recursive=True))}
        return Leaves(self.name, count, dict(reversed(branches.items())), read)

    def header_stamp(self) -> str:
        """Like `stamp`, from what ROOT records. It takes no pass through a file whose server tells no version."""
        file, key = self.directory.file, self.directory.key(self.tree)
        modified = self.directory.fDatimeM if "://" in self.path else Path(self.path).stat().st_mtime_ns
        parts = (file.uuid, file.source.num_bytes, modified, key.fDatime, key.fCycle, key.fSeekKey, self.entries)
        return "-".join(map(str, parts))


READER = RootSource
