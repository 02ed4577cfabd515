"""The manual's N−1 pictures, from the output folders of the demo and of the search in muon pairs.

python -m benchmarks.pictures conrad-demo z_boson
"""

import argparse
from dataclasses import replace
from pathlib import Path

from conrad_coffea import Result
from conrad_coffea.config.settings import Plots
from conrad_coffea.output.histograms.files import read_histograms
from conrad_coffea.report.drawing.catalogue import plan
from conrad_coffea.report.figures import compose
from conrad_coffea.report.style import render, styled

PICTURES = Path(__file__).parents[1] / "docs" / "plots"
MUON_LABELS = Plots(labels={"pt1": "Leading muon pT", "mass": "Dimuon mass"}, units={"pt1": "GeV", "mass": "GeV"})


def n_minus_one(folder: Path, plots: Plots) -> bytes:
    """A PNG with one row of panels: the features on which the region cuts, and then the tail variable."""
    result = Result.load(folder)
    assert result.leading
    plot_data = read_histograms(folder, replace(result, config=result.config.model_copy(update={"plots": plots})))
    with styled(plots):
        planned = plan(plot_data, "n_minus_one")
        panels = {panel.name: panel for panel in planned.panels}
        shown = [panels[name] for name in (*result.leading.features, result.config.tail_variable)]
        return render(compose(plot_data, replace(planned, panels=shown)).figure)["png"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("demo", type=Path)
    parser.add_argument("z_boson", type=Path)
    options = parser.parse_args()
    (PICTURES / "demo.png").write_bytes(n_minus_one(options.demo, Plots()))
    (PICTURES / "z_boson.png").write_bytes(n_minus_one(options.z_boson, MUON_LABELS))
