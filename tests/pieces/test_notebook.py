"""The notebook of the manual, cell by cell and as it stands."""

import json

import matplotlib.pyplot as plt

from tests.searches import ROOT


def test_the_notebook_finds_its_signal_and_leaves_no_files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    names = {}
    for cell in json.loads((ROOT / "docs/pieces.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), cell["id"], "exec"), names)
    assert len(shown) == 3
    assert all(ax.has_data() for figure in shown for ax in figure.axes)
    plt.close("all")
    assert names["point"].z_local > 3
    assert names["outcome"].z_global > 5
    assert all(check.passed for check in names["outcome"].checks)
    assert not list(tmp_path.iterdir())
