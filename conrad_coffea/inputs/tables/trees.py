"""Flat TTrees and RNTuples."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import uproot

from conrad_coffea.inputs.tables.memory import to_arrow
from conrad_coffea.inputs.tables.nested import LISTS, NUMBERS, TEXT, extract
from conrad_coffea.inputs.tables.source import Cells, Source, Span, numbered

__all__ = ["TreeSource"]


def _kinds(form: Any, path: tuple[str, ...] = (), depth: int = 0) -> Iterator[tuple[tuple[str, ...], str]]:
    if form.is_record:
        for name, content in zip(form.fields, form.contents, strict=True):
            yield from _kinds(content, (*path, name), depth)
    elif form.is_numpy or form.parameter("__array__") == "string":
        depth += len(form.inner_shape) if form.is_numpy else 0
        yield path, (NUMBERS if form.is_numpy else TEXT, LISTS, "lists of lists")[min(depth, 2)]
    elif hasattr(form, "content"):
        yield from _kinds(form.content, path, depth + form.is_list)


class TreeSource(Source):
    def __init__(self, name: str, tree_name: str, tree: Any) -> None:
        self.name, self.tree, self.whole, self.entries = name, tree_name, tree, tree.num_entries
        self.format = "TTree" if isinstance(tree, uproot.TTree) else "RNTuple"
        self.columns: dict[str, str] = {}
        self.branches: dict[str, tuple[Any, tuple[str, ...]]] = {}
        for stem, branch, form in self._forms(tree):
            for path, kind in _kinds(form):
                column = ".".join((stem, *path))
                self.columns.setdefault(column, kind)
                self.branches.setdefault(column, (branch, path))

    def _forms(self, tree: Any) -> Iterator[tuple[str, Any, Any]]:
        if self.format == "RNTuple":
            form = tree.to_akform()
            form = form[0] if isinstance(form, tuple) else form
            yield from ((field.name, field, form.content(field.name)) for field in tree.fields)
            return
        for branch in tree.itervalues(recursive=True):
            # uproot raises errors of many kinds for classes that it cannot read, and those are no columns.
            with suppress(Exception):
                if not branch.branches:
                    yield branch.name, branch, branch.interpretation.awkward_form(tree.file)

    def read(self, names: Sequence[str], span: Span) -> Cells:
        columns, rows = {}, {"entry_start": span.start, "entry_stop": span.stop}
        for name in names:
            branch, path = self.branches[name]
            if self.format == "RNTuple" and "." in branch.name:
                # Asked directly, such a field takes the dot for a step down to a subfield.
                array = self.whole.arrays(filter_name=glob.escape(branch.name), **rows)[branch.name]
            else:
                array = branch.array(**rows)
            columns[name] = extract(to_arrow(array), path)
        return numbered(columns, span)
