"""The import rules of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import conrad_coffea

PACKAGE = Path(conrad_coffea.__file__).parent
LAYERS = """cli pieces studies search steps output report inputs columnar formats execution events method
config core"""
DEPTH = {name: -place for place, name in enumerate(LAYERS.split())} | {"__init__": 0, "__main__": 0}
ONLY_IN = {"torch": "method", "nflows": "method", "sklearn": "method", "matplotlib": "report", "mplhep": "report"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", sorted(DEPTH))
def test_imports_run_one_way(part):
    paths = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert paths
    for path in paths:
        for library, *inside in imports(path):
            assert ONLY_IN.get(library, part) == part, path
            assert not (part in ("method", "execution") and library in ("coffea", "uproot", "awkward")), path
            if library == "conrad_coffea" and inside:
                assert DEPTH[inside[0]] <= DEPTH[part], path


def test_no_module_imports_itself_by_way_of_others():
    paths = {path.relative_to(PACKAGE.parent).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    uses = {
        module: {tuple(name[:end]) for name in imports(path) for end in (-1, None)} & paths.keys()
        for module, path in paths.items()
    }
    assert len(list(TopologicalSorter(uses).static_order())) == len(paths)


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(DEPTH)


def test_the_shipped_processors_use_the_public_api_alone():
    used = [
        name
        for path in (PACKAGE.parent / "processors").glob("*.py")
        for name in imports(path)
        if name[0] == "conrad_coffea"
    ]
    assert used
    assert all(len(name) == 2 and name[1] in conrad_coffea.__all__ for name in used)


def test_every_public_name_is_there_and_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text()
    for name in set(conrad_coffea.__all__) - {"__version__"}:
        assert getattr(conrad_coffea, name).__name__ == name
        assert f"`{name}" in manual
