"""The modules that lie beside a user's processor. Their text travels with it, and is imported from memory."""

import ast
import importlib.abc
import importlib.util
import linecache
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

__all__ = ["activate", "find_siblings", "imported_names", "is_sibling", "root_modules", "run_source"]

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
    sources: dict[str, str] = {}
    pending_names = list(imported_names(source))
    while pending_names:
        name = pending_names.pop()
        stem = name.replace(".", "/")
        for path in (f"{stem}/__init__.py", f"{stem}.py"):
            if path in sources or not (folder / path).is_file() or _is_library(name.partition(".")[0], folder):
                continue
            sources[path] = importlib.util.decode_source((folder / path).read_bytes())
            package = ".".join(PurePosixPath(path).parent.parts)
            pending_names += imported_names(sources[path], package)
    return dict(sorted(sources.items()))


def root_modules(paths: Iterable[str]) -> set[str]:
    """The top-level modules and packages to which these relative paths belong."""
    return {path.partition("/")[0].removesuffix(".py") for path in paths}


def _is_library(name: str, folder: Path) -> bool:
    """Whether this is the name of a library in use, which a file in `folder` must not replace."""
    if name in INSTALLED:
        return True
    loaded_file = getattr(sys.modules.get(name), "__file__", None)
    if loaded_file is None or name in root_modules(FINDER.sources):
        return False
    files_in_folder = {(folder / f"{name}.py").resolve(), (folder / name / "__init__.py").resolve()}
    return Path(loaded_file).resolve() not in files_in_folder


def run_source(module: ModuleType, path: str, source: str) -> None:
    module.__file__ = path
    # Tracebacks then show the lines on workers that do not have the file.
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    exec(compile(source, path, "exec"), vars(module))


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports modules from `sources`, their texts by relative path, as if they lay in `folder`."""

    def __init__(self) -> None:
        self.folder = Path()
        self.sources: Mapping[str, str] = {}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        stem = fullname.replace(".", "/")
        is_package = any(source_path.startswith(f"{stem}/") for source_path in self.sources)
        if is_package:
            spec = ModuleSpec(fullname, self, loader_state=f"{stem}/__init__.py")
            spec.submodule_search_locations = [str(self.folder / stem)]
            return spec
        if f"{stem}.py" in self.sources:
            return ModuleSpec(fullname, self, loader_state=f"{stem}.py")
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        path = module.__spec__.loader_state
        run_source(module, str(self.folder / path), self.sources.get(path, ""))


FINDER = Finder()


def is_sibling(path: str) -> bool:
    return any(path == str(FINDER.folder / source_path) for source_path in FINDER.sources)


def activate(folder: Path, sources: Mapping[str, str]) -> bool:
    """Make these modules the importable ones, and say if that is a change. A worker may hold an older `cuts.py`."""
    if sources == FINDER.sources and (folder == FINDER.folder or not sources):
        return False
    stale_roots = root_modules([*FINDER.sources, *sources])
    FINDER.folder = folder
    FINDER.sources = sources
    for name in list(sys.modules):
        if name.partition(".")[0] in stale_roots:
            del sys.modules[name]
    if sources and FINDER not in sys.meta_path:
        sys.meta_path.insert(0, FINDER)
    return True
