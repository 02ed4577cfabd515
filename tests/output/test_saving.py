import json
import math

import pyhf
import pytest
import uproot

from conrad_coffea import abcd, load_config
from tests.searches import read_histograms, yields


def test_histograms_hold_the_yields(trained):
    folder, result = trained
    regions = read_histograms(folder)["regions"]["data", "nominal", :, :]
    assert [abcd(regions, point.fpr).values for point in result.working_points] == yields(result)
    with uproot.open(folder / "histograms.root") as file:
        counts, edges, _ = file["regions/data/nominal"].to_numpy()
        assert file["feature/mass/jets_met/tail"].values(flow=True).sum() == result.cutflow["jets_met"]["tail"]
        assert file["excess/mass/data/FPR_0_1"].values(flow=True).sum() == result.working_points[0].A
        assert "regions/signal_three_prong/nominal" in file
    for point, expected in zip(result.working_points, yields(result), strict=True):
        high, low = counts[edges[1:] <= point.fpr], counts[edges[1:] > point.fpr]
        assert (high[:, 2].sum(), high[:, :2].sum(), low[:, 2].sum(), low[:, :2].sum()) == expected


def test_the_predicted_shape_sums_to_the_prediction(trained):
    folder, result = trained
    predicted = read_histograms(folder)["excess/tau21"]["predicted", "FPR 0.1", :]
    assert predicted.sum(flow=True).value == pytest.approx(result.working_points[0].corrected, rel=1e-3)


@pytest.mark.parametrize("index", [0, 1])
def test_pyhf_fits_the_workspace_to_our_figures(trained, index):
    folder, result = trained
    point = result.working_points[index]
    workspace = pyhf.Workspace(json.loads((folder / f"statistics/workspace_fpr{point.fpr}.json").read_text()))
    model = workspace.model()
    best, free = pyhf.infer.mle.fit(workspace.data(model), model, return_fitted_val=True)
    _, null = pyhf.infer.mle.fixed_poi_fit(0.0, workspace.data(model), model, return_fitted_val=True)
    excess = best[model.config.poi_index]
    assert point.A - excess == pytest.approx(point.corrected, abs=0.05 * point.corrected_error)
    assert math.copysign(math.sqrt(max(null - free, 0)), excess) == pytest.approx(point.z_local, abs=0.03)


def test_the_saved_config_loads(trained):
    folder, result = trained
    assert load_config(folder / "config.resolved.yaml") == result.config
