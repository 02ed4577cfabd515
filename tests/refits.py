"""Exported likelihoods, refitted by other means than ours."""

import json
from pathlib import Path

import numpy as np
import pyhf
import pytest
from scipy.optimize import minimize
from scipy.special import xlogy


def workspace_of(source):
    return pyhf.Workspace(source if isinstance(source, dict) else json.loads(Path(source).read_text()))


def modifier_types(workspace):
    """By parameter."""
    types = {}
    for name, kind in workspace_of(workspace).modifiers:
        types.setdefault(name, set()).add(kind)
    return types


def lowest_yield(workspace):
    """Of any sample, as each `normsys` in turn goes from −2σ to +2σ. It is relative to the yield at the start."""
    model = workspace_of(workspace).model()
    start = np.array(model.config.suggested_init())
    start[model.config.poi_index] = 1
    nominal = model.main_model.expected_data(start, return_by_sample=True)
    lowest = 1.0
    for name in (name for name, kind in model.config.modifiers if kind == "normsys"):
        for pull in np.linspace(-2, 2, 41):
            parameters = start.copy()
            parameters[model.config.par_slice(name)] = pull
            yields = model.main_model.expected_data(parameters, return_by_sample=True)
            lowest = min(lowest, np.min(yields[nominal > 0] / nominal[nominal > 0]))
    return lowest


def pyhf_significance(source):
    workspace = workspace_of(source)
    model = workspace.model()
    limits = model.config.suggested_init(), model.config.suggested_bounds(), model.config.suggested_fixed()
    return float(np.sqrt(pyhf.infer.test_statistics.q0(0.0, workspace.data(model), model, *limits)))


def pyhf_cls(source, strength):
    """Observed, and the five expected."""
    workspace = workspace_of(source)
    model = workspace.model()
    observed, expected = pyhf.infer.hypotest(strength, workspace.data(model), model, return_expected_set=True)
    return float(observed), [float(one) for one in expected]


def cabinetry_significance(path):
    import cabinetry

    try:
        model, data = cabinetry.model_utils.model_and_data(cabinetry.workspace.load(path))
        return cabinetry.fit.significance(model, data).observed_significance
    finally:
        pyhf.set_backend("numpy", "scipy")


def datacard_significance(text):
    """By the rules of Combine's manual for a counting card with lnN, rateParam and param lines."""
    rows = [line.split() for line in text.splitlines() if line and line[0] not in "#-"]
    (names, bins), (processes, numbers) = ([row[1:] for row in rows if row[0] == key] for key in ("bin", "process"))
    observed, rates = (
        np.array(next(row[1:] for row in rows if row[0] == key), float) for key in ("observation", "rate")
    )
    assert int(next(row[1] for row in rows if row[0] == "imax")) == len(names)
    logs = np.log([[1.0 if one == "-" else float(one) for one in row[2:]] for row in rows if row[1] == "lnN"])
    factors = {"r": (1.0, (0, None), np.array(numbers, int) <= 0)}
    for name, _, where, process, start, ends in (row for row in rows if row[1] == "rateParam"):
        own = (np.array(bins) == where) & (np.array(processes) == process)
        assert own.sum() == 1
        factors[name] = (float(start), json.loads(ends), own | factors.get(name, [False] * 3)[2])
    constrained = np.isin(list(factors), [row[0] for row in rows if row[1] == "param"])
    starts, bounds, masks = zip(*factors.values(), strict=True)
    masks, places = np.array(masks), np.array([names.index(one) for one in bins])
    # In these units the parameters' errors are near one.
    units = np.append(1 / np.sqrt(masks @ rates**2 / (masks @ observed[places] + 1) + 1e-3), np.ones(len(logs)))

    def cost(scaled):
        values, pulls = np.split(scaled * units, [len(masks)])
        grid, shifted = np.where(masks, values[:, None], 1), rates * np.exp(pulls @ logs)
        expected = np.bincount(places, shifted * grid.prod(axis=0)) + 1e-12
        slopes = (1 - observed / expected)[places] * shifted
        by_factor = [slopes[mask] @ np.delete(grid, at, 0)[:, mask].prod(axis=0) for at, mask in enumerate(masks)]
        gradient = np.append(by_factor + values * constrained, logs @ (slopes * grid.prod(axis=0)) + pulls)
        poisson = np.sum(expected - observed + xlogy(observed, observed / expected))
        return poisson + (pulls @ pulls + values**2 @ constrained) / 2, gradient * units

    def best(strength):
        ends = np.array([strength, *bounds[1:], *[(-np.inf, np.inf)] * len(logs)]) / units[:, None]
        start = np.clip(np.append(starts, np.zeros(len(logs))) / units, *ends.T)
        options = {"maxiter": 20_000, "maxfun": 40_000, "ftol": 1e-14, "maxcor": 50}
        return minimize(cost, start, jac=True, bounds=ends, method="L-BFGS-B", options=options).fun

    return float(np.sqrt(max(2 * (best((0, 0)) - best((0, np.inf))), 0)))


def assert_refits(folder, excess):
    path = folder / "statistics/excess.json"
    for z in (
        pyhf_significance(path),
        cabinetry_significance(path),
        datacard_significance(path.with_suffix(".txt").read_text()),
    ):
        assert z == pytest.approx(excess.z_local, abs=0.3)
        assert z == pytest.approx(excess.z_asymptotic, abs=0.2)
