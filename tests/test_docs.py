"""The manual's examples, run on the example sample with quick settings.

The blocks of a page run in order, in one folder and one namespace. A block with title="NAME" is saved under that name.
Other python blocks are executed, and so are the `$ conrad …` lines of console blocks.
"""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from conrad_coffea import Config, Execution, Result, load_config, skim
from conrad_coffea.cli import main
from conrad_coffea.inputs.fileset.loading import load_fileset
from conrad_coffea.steps import session
from tests.searches import EXAMPLE, ROOT

PAGES = ["README.md", *(f"docs/{name}.md" for name in ("tutorial", "analysis", "api", "tables"))]
FILES = {
    "met.root": "jets_met_1.root",
    "gamma/1.root": "gamma_jets_1.root",
    "later_met.root": "jets_met_2.root",
    "later_gamma.root": "gamma_jets_2.root",
    "signal.root": "three_prong.root",
    "more_met.root": "dibosons_in_data.root",
    "dibosons.root": "dibosons_simulated.root",
}
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall((ROOT / page).read_text())


def first_fileset(page):
    return next(text for language, _, text in blocks(page) if language == "json")


def write_pairs():
    """The README's two tables, with background alone."""
    rng = np.random.default_rng(0)
    pt = 10 + rng.exponential(10, 8000)
    columns = {"pt": pt, "mass": pt * rng.lognormal(0.5, 0.4, len(pt)), "deta": abs(rng.normal(size=len(pt)))}
    pairs = pd.DataFrame(columns)
    pairs[::2].to_csv("opposite_sign.csv", index=False)
    pairs[1::2].to_csv("same_sign.csv", index=False)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch, quick):
    """A folder with the tutorial's files. Whatever an example asks for, it trains briefly and in this process."""
    monkeypatch.chdir(tmp_path)
    Path("gamma").mkdir()
    for name, source in FILES.items():
        shutil.copy(EXAMPLE / source, name)
    shutil.copytree(ROOT / "processors", "processors")
    Path("datasets.json").write_text(first_fileset("docs/tutorial.md"))
    write_pairs()
    open_pool = session.open_pool

    def load_quick_config(*arguments, **options):
        plain = load_config(*arguments, **options).model_dump()
        return Config.model_validate(plain | {section: plain[section] | keys for section, keys in quick.items()})

    monkeypatch.setattr(session, "load_config", load_quick_config)
    monkeypatch.setattr(session, "open_pool", lambda _: open_pool(Execution(executor="iterative")))


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page):
    namespace = {"__name__": "manual"}
    assert blocks(page)
    for language, title, text in blocks(page):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), namespace)
        elif language == "console":
            for line in re.findall(r"^(?:\$ )?conrad (.*)", text.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(line, comments=True)) == 0, line
    if page == "README.md":
        result = Result.load("out")
        assert result.z_global < 3
        assert namespace["point"].observed == result.working_points[0].A


def test_the_fileset_example_is_read():
    Path("datasets.json").write_text(first_fileset("docs/inputs.md"))
    read = {name: cutflow["read"] for name, cutflow in skim("datasets.json", "out").cutflow.items()}
    assert read == {"jets_met": 50_000, "gamma_jets": 50_000, "three_prong": 4000}


def test_each_form_of_a_dataset_is_accepted():
    table = (ROOT / "docs/inputs.md").read_text().split("## Forms of a dataset")[1].split("\n\n")[1]
    forms = re.findall(r'`(["\[{].*?)`', table)
    assert len(forms) >= 5
    for form in forms:
        (found,) = load_fileset({"name": json.loads(form)}, need_roles=False).datasets
        assert Path(found.files[0].path) == Path("a.root").resolve()


def test_the_reference_shows_every_default():
    texts = {title: text for _, title, text in blocks("docs/reference.md")}
    Path("defaults.yaml").write_text(texts["defaults.yaml"] + texts["unused.yaml"])
    shown = load_config("defaults.yaml")
    assert shown.model_dump(exclude_unset=True) == Config().model_dump()


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if heading:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert heading in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], page.name
