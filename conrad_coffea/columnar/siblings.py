"""The modules that lie beside a user's processor. Their text travels with it, and is imported from memory."""

import ast
import importlib.abc
import importlib.util
import linecache
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

__all__ = ["activate", "find_siblings", "imported_names", "is_sibling", "run_source"]

INSTALLED = {"conrad_coffea", "coffea", *sys.stdlib_module_names}


def imported_names(source: str, package: str = "") -> Iterator[str]:
    """All that a text may import, also inside functions, with the packages on the way."""
    names = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    names += [f"{module}.{alias.name}" for alias in node.names]
    for name in names:
        parts = name.split(".")
        yield from (".".join(parts[: end + 1]) for end in range(len(parts)))


def find_siblings(folder: Path, source: str) -> dict[str, str]:
    """The text of each file under `folder` that `source` imports, directly or not, by its relative path."""
    found: dict[str, str] = {}
    wanted = list(imported_names(source))
    while wanted:
        name = wanted.pop()
        for path in (f"{name.replace('.', '/')}/__init__.py", f"{name.replace('.', '/')}.py"):
            if path not in found and (folder / path).is_file() and is_own(name.partition(".")[0], folder):
                found[path] = importlib.util.decode_source((folder / path).read_bytes())
                wanted += imported_names(found[path], ".".join(PurePosixPath(path).parent.parts))
    return dict(sorted(found.items()))


def is_own(name: str, folder: Path) -> bool:
    """A file named like a library that is in use does not replace it."""
    loaded = getattr(sys.modules.get(name), "__file__", None)
    if name in INSTALLED or loaded is None or name in FINDER.roots:
        return name not in INSTALLED
    return Path(loaded).resolve() in {(folder / path).resolve() for path in (f"{name}.py", f"{name}/__init__.py")}


def run_source(module: ModuleType, path: str, source: str) -> None:
    module.__file__ = path
    # Tracebacks then show the lines on workers that do not have the file.
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    exec(compile(source, path, "exec"), vars(module))


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self) -> None:
        self.folder = Path()
        self.sources: Mapping[str, str] = {}

    @property
    def roots(self) -> set[str]:
        return {path.partition("/")[0].removesuffix(".py") for path in self.sources}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        stem = fullname.replace(".", "/")
        package = any(known.startswith(f"{stem}/") for known in self.sources)
        if not package and f"{stem}.py" not in self.sources:
            return None
        spec = ModuleSpec(fullname, self, loader_state=f"{stem}/__init__.py" if package else f"{stem}.py")
        spec.submodule_search_locations = [str(self.folder / stem)] if package else None
        return spec

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        path = module.__spec__.loader_state
        run_source(module, str(self.folder / path), self.sources.get(path, ""))


FINDER = Finder()


def is_sibling(path: str) -> bool:
    return any(path == str(FINDER.folder / known) for known in FINDER.sources)


def activate(folder: Path, sources: Mapping[str, str]) -> bool:
    """Make these modules the importable ones, and say if that is a change. A worker may hold an older `cuts.py`."""
    if sources == FINDER.sources and (folder == FINDER.folder or not sources):
        return False
    stale = FINDER.roots
    FINDER.folder, FINDER.sources = folder, sources
    stale |= FINDER.roots
    for name in [name for name in list(sys.modules) if name.partition(".")[0] in stale]:
        del sys.modules[name]
    if sources and FINDER not in sys.meta_path:
        sys.meta_path.insert(0, FINDER)
    return True
