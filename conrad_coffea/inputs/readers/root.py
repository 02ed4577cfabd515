"""ROOT files: TTrees and RNTuples, as the columns of a table or as the leaves of events."""

import glob
import posixpath
import re
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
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
from conrad_coffea.inputs.readers.nested import AMBIGUOUS, NUMBERS, TEXT, extract, kind_in_lists
from conrad_coffea.inputs.readers.runs import Generated, read_runs
from conrad_coffea.inputs.readers.source import Cells, NoEvents, Source, Span, choose_table, numbered
from conrad_coffea.inputs.storage.faults import REPLACE, BadFile, public, reaching, reporting_damage
from conrad_coffea.inputs.storage.remote import RemoteFile
from conrad_coffea.inputs.storage.streams import open_bytes

__all__ = ["RootSource", "uproot_options"]

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
OTHER_EVENT_CLASSES = re.compile("Tree|Tuple|Chain|RooDataSet|RooWorkspace", re.IGNORECASE)
EVENT_TREES = ("Delphes", "Events")
BOOKKEEPING_TREES = ("Runs", "LuminosityBlocks", "MetaData", "ParameterSets")
KEY_START = struct.Struct(">4xh12xq")
"""The version and the position in the header of a record."""
HEADER_BYTES = 64


class _RemoteBytes(uproot.source.chunk.Source):
    """Lets uproot read through a `RemoteFile`, with its retries."""

    closed = False

    def __init__(self, file_path: str, **_: Any) -> None:
        super().__init__()
        self.remote = RemoteFile(file_path)
        self._file_path = public(file_path)
        self._num_bytes = self.remote.size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remote.close()

    def chunk(self, start: int, stop: int) -> Any:
        return uproot.source.chunk.Chunk(self, start, stop, TrivialFuture(self.remote.fetch(start, stop)))

    def chunks(self, ranges: list[tuple[int, int]], notifications: Any, **_: Any) -> Any:
        return coalesce_requests(
            ranges, lambda joined: TrivialFuture(self.remote.fetch_all(joined)), self, notifications
        )


def _is_bookkeeping(tree: str) -> bool:
    return posixpath.basename(tree) in BOOKKEEPING_TREES


def uproot_options(path: str) -> dict[str, Any]:
    if "://" in path:
        return {"handler": _RemoteBytes}
    # uproot reads through fsspec, which takes two colons for a chain of file systems.
    return {"handler": uproot.MultithreadedFileSource} if "::" in path else {}


def _check_header(path: Path) -> None:
    with open_bytes(str(path)) as stream:
        header = stream.read(HEADER_BYTES)
    if not header.startswith(b"root"):
        raise BadFile(f"{path.name} is not a ROOT file: it starts with {header[:12]!r}. Check the path.")
    # The header's version says whether its offsets have 4 or 8 bytes.
    version = int.from_bytes(header[4:8])
    stated_size = int.from_bytes(header[12:20] if version >= 1_000_000 else header[12:16])
    _check_size(path.name, path.stat().st_size, max(stated_size, HEADER_BYTES))


def _check_size(name: str, size: int, expected: int) -> None:
    if size < expected:
        raise BadFile(f"{name} is cut off (truncated): it ends after {size:,} bytes. {REPLACE}")


def _was_closed(directory: Any) -> bool:
    """ROOT writes the list of keys when it closes a file, in a record that states its own position."""
    position = directory.fSeekKeys
    if not 0 < position < directory.file.fEND or directory.file.source.num_bytes > directory.file.fEND:
        return False
    record = directory.file.source.chunk(position, position + KEY_START.size).raw_data.tobytes()
    version, stated_position = KEY_START.unpack(record)
    # A version above 1000 has positions of 8 bytes, and the others of 4.
    if version <= 1000:
        stated_position >>= 32
    return bool(stated_position == position)


@dataclass(frozen=True)
class _Field:
    """A column of a tree."""

    key: str
    """The name of its branch, with those of the parents."""
    branch: Any
    path: tuple[str, ...]
    """The steps from the branch down to the column."""
    kind: str

    @property
    def name(self) -> str:
        return ".".join((self.branch.name, *self.path))

    @property
    def full_name(self) -> str:
        return ".".join((_dotted(self.key), *self.path))


def _dotted(key: str) -> str:
    return key.replace("./", ".").replace("/", ".")


def _tell_apart(namesakes: list[_Field]) -> dict[str, _Field]:
    """Names for fields that share theirs: with their parents, or else numbered."""
    occurrences = Counter(field.full_name for field in namesakes)
    numbers: Counter[str] = Counter()
    named = {}
    for field in namesakes:
        name = field.full_name
        numbers[name] += 1
        named[name if occurrences[name] == 1 else f"{name}#{numbers[name]}"] = field
    return named


def _kinds(form: Any, path: tuple[str, ...] = (), depth: int = 0) -> Iterator[tuple[tuple[str, ...], str]]:
    """The path and the kind of each column in an awkward form."""
    if form.is_record:
        for name, content in zip(form.fields, form.contents, strict=True):
            yield from _kinds(content, (*path, name), depth)
    elif form.is_numpy:
        yield path, kind_in_lists(NUMBERS, depth + len(form.inner_shape))
    elif form.parameter("__array__") == "string":
        yield path, kind_in_lists(TEXT, depth)
    elif hasattr(form, "content"):
        yield from _kinds(form.content, path, depth + 1 if form.is_list else depth)


class RootSource(Source):
    format = "ROOT"
    suffixes = (".root",)
    signatures = (b"root",)
    rank = 0

    def open(self, stack: ExitStack) -> None:
        is_remote = "://" in self.path
        if not is_remote:
            _check_header(Path(self.path))
        with reaching(self.path) if is_remote else nullcontext():
            # As a key, the path is not split at its colons.
            self.directory = stack.enter_context(uproot.open({self.path: None}, **uproot_options(self.path)))
        _check_size(self.name, self.directory.file.source.num_bytes, self.directory.file.fEND)
        self.trees = [name for name, kind in self.directory.classnames(cycle=False).items() if kind in TREE_CLASSES]
        self.tree = self._choose_tree()
        self.uproot_tree = self.directory[self.tree]
        self.format = "TTree" if isinstance(self.uproot_tree, uproot.TTree) else "RNTuple"
        # A tree without branches counts the calls that filled it with nothing.
        self.entries = self.uproot_tree.num_entries if len(self.uproot_tree) else 0

    def _choose_tree(self) -> str:
        named = self.file.tree
        if named and named.partition(";")[0] in self.trees:
            return named
        candidates = [tree for tree in self.trees if not _is_bookkeeping(tree)]
        if not candidates:
            raise self._explain_missing_tree()
        if named:
            raise InputError(f'{self.name} has no tree "{named}". {nearest(named, candidates)}')
        usual = [tree for tree in candidates if tree in EVENT_TREES]
        return choose_table(self, usual or candidates, self._branch_names)

    def _branch_names(self, tree: str) -> set[str]:
        keys = self.directory[tree].keys()
        return {*map(posixpath.basename, keys), *map(_dotted, keys)}

    def _explain_missing_tree(self) -> InputError:
        for key, kind in self.directory.classnames(cycle=False).items():
            if kind not in TREE_CLASSES and OTHER_EVENT_CLASSES.search(kind):
                return InputError(f'{self.name} holds "{key}" as a {kind}, which is not read. Save it as a TTree.')
        which = f"named {self.file.tree}" if self.file.tree else "of events"
        lack = f"{self.name} has no tree {which}"
        if not _was_closed(self.directory):
            return BadFile(
                f"{lack}, and was not closed properly. The job that wrote it may have failed: make it again, or leave "
                "it out with --skip-bad-files."
            )
        error = NoEvents(f"{lack}. Check the path, and the job that wrote it.")
        if "Runs" in self.trees:
            error.generated = read_runs(self.directory["Runs"])
        return error

    def generated(self) -> Generated:
        beside_tree = posixpath.join(posixpath.dirname(self.tree), "Runs")
        for key in (beside_tree, "Runs"):
            if key in self.trees:
                return read_runs(self.directory[key], self.uproot_tree)
        return Generated()

    @cached_property
    def _namesakes(self) -> dict[str, list[_Field]]:
        """All fields, by their bare names. Only a table pays for looking these up."""
        namesakes = defaultdict(list)
        for key, branch, form in self._forms():
            for path, kind in _kinds(form):
                field = _Field(key=key, branch=branch, path=path, kind=kind)
                namesakes[field.name].append(field)
        return namesakes

    @cached_property
    def _fields(self) -> dict[str, _Field]:
        fields: dict[str, _Field] = {}
        for name, namesakes in self._namesakes.items():
            if len(namesakes) == 1:
                fields[name] = namesakes[0]
            else:
                fields |= {full: field for full, field in _tell_apart(namesakes).items() if full not in fields}
        return fields

    @cached_property
    def refusals(self) -> dict[str, str]:  # type: ignore[override]
        return {
            name: f"is ambiguous, since several branches have that name. Choose from: {', '.join(_tell_apart(fields))}."
            for name, fields in self._namesakes.items()
            if name not in self._fields
        }

    @cached_property
    def columns(self) -> dict[str, str]:  # type: ignore[override]
        return {name: field.kind for name, field in self._fields.items()} | dict.fromkeys(self.refusals, AMBIGUOUS)

    def _forms(self) -> Iterator[tuple[str, Any, Any]]:
        """The key, the branch and the form of each branch without sub-branches."""
        if self.format == "RNTuple":
            form = self.uproot_tree.to_akform()
            form = form[0] if isinstance(form, tuple) else form
            yield from ((field.name, field, form.content(field.name)) for field in self.uproot_tree.fields)
            return
        for key, branch in self.uproot_tree.iteritems(recursive=True):
            # uproot raises errors of many kinds for classes that it cannot read, and those are no columns.
            with suppress(Exception):
                if not branch.branches:
                    yield key, branch, branch.interpretation.awkward_form(self.uproot_tree.file)

    def _array(self, branch: Any, start: int, stop: int) -> ak.Array:
        if self.format == "RNTuple" and "." in branch.name:
            # Asked directly, such a field takes the dot for a step down to a subfield.
            arrays = self.uproot_tree.arrays(filter_name=glob.escape(branch.name), entry_start=start, entry_stop=stop)
            return arrays[branch.name]
        return branch.array(entry_start=start, entry_stop=stop)

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns = {}
        for name in names:
            field = self._fields[name]
            values = self._array(field.branch, span.start, span.stop)
            columns[name] = extract(to_arrow(values), field.path)
        return numbered(columns, span)

    def first_events(self, count: int) -> Leaves:
        """The leaves of the first events. With a count of 0, they have their types and nothing is read."""
        count = min(count, self.entries or 0)

        def read(branch: Any) -> ak.Array:
            if count or not isinstance(branch, uproot.TBranch):
                with reporting_damage(self.name):
                    return self._array(branch, 0, count)
            # Asked for no entries, uproot would still decompress a basket.
            return ak.Array(branch.interpretation.awkward_form(self.uproot_tree.file).length_zero_array())

        # Of two branches with one name, coffea takes the first.
        branches: dict[str, Any] = {}
        for key, branch in self.uproot_tree.items(recursive=True):
            branches.setdefault(leaf_name(key), branch)
        return Leaves(self.name, count, branches, read)

    def repeated_leaves(self) -> set[str]:
        """The leaves of `first_events` that stand for the first of several branches."""
        keys = Counter(self.uproot_tree.keys(recursive=True))
        return {leaf_name(key) for key, count in keys.items() if count > 1}

    def header_stamp(self) -> str:
        """Like `stamp`, from what ROOT records. It takes no pass through a file whose server tells no version."""
        file = self.directory.file
        key = self.directory.key(self.tree)
        modified = self.directory.fDatimeM if "://" in self.path else Path(self.path).stat().st_mtime_ns
        facts = (file.uuid, file.source.num_bytes, modified, key.fDatime, key.fCycle, key.fSeekKey, self.entries)
        return "-".join(map(str, facts))
