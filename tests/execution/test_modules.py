from importlib.metadata import requires
from pathlib import Path

from packaging.requirements import Requirement

from tests.helpers import examples


def closure(lines):
    """The names of all that pip installs for these requirements."""
    seen, waiting = set(), [(line, "") for line in lines]
    while waiting:
        line, extra = waiting.pop()
        wanted = Requirement(line)
        if wanted.marker is None or wanted.marker.evaluate({"extra": extra}):
            for key in {(wanted.name.lower(), extra) for extra in ("", *wanted.extras)} - seen:
                seen.add(key)
                waiting += [(needed, key[1]) for needed in requires(key[0]) or ()]
    return {name for name, _ in seen}


def test_the_recipe_for_workers_brings_no_torch_and_a_plain_install_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (recipe,) = (text for text in examples("clusters.md", "python") if "workers.txt" in text and "requires" in text)
    exec(recipe, {})
    light, whole = closure(Path("workers.txt").read_text().splitlines()), closure(["conrad-coffea"])
    assert {"coffea", "distributed", "numba", "scikit-learn"} <= light
    assert {"torch", "nflows"} <= whole - light
