import pytest

from conrad_coffea.config.settings import Config
from conrad_coffea.formats.result import Record, WorkingPoint
from conrad_coffea.method.excess.findings import (
    Box,
    Component,
    Contributor,
    Excess,
    Goodness,
    Interval,
    Pull,
    Region,
    Share,
)


@pytest.fixture
def point():
    """Makes a working point with B·C/D = 20 and κ = 1.25, in which any figure can be changed."""
    figures = {
        "fpr": 0.01,
        "A": 50,
        "B": 100,
        "C": 2000,
        "D": 10_000,
        "predicted": 20.0,
        "predicted_error": 2.1,
        "s_over_sqrt_b": 6.71,
        "z_plain": 4.87,
        "kappa": 1.25,
        "kappa_error": 0.12,
        "corrected": 25.0,
        "corrected_error": 5.0,
        "z_local": 3.42,
        "note": None,
        "non_closure": 0.05,
        "non_closure_error": 0.1,
        "contamination": {"even": 0.3},
        "true_background": None,
        "true_signal": None,
    }
    return lambda **changes: WorkingPoint(**figures | changes)


@pytest.fixture
def undefined_point(point):
    kept = {"fpr": 0.001, "A": 0, "B": 0, "C": 0, "D": 0, "contamination": {"even": None}, "note": "D is empty."}
    return point(**dict.fromkeys(vars(point())) | kept | {"systematics": {}})


@pytest.fixture
def result():
    """Makes a result that holds only a cut flow, unless given more."""
    bare = {
        "command": "run",
        "verdict": "The verdict.",
        "config": Config(),
        "processor": None,
        "cutflow": {"jets": {"read": 12_345, "selected": 678, "tail": 9}},
        "means": {},
        "skipped": [],
        "versions": {},
        "inputs": [],
    }
    return lambda **changes: Record(**bare | changes)


@pytest.fixture
def findings():
    """Makes what a fit reports, with `name` wherever a file can choose one."""

    def make(name="mass"):
        def box(m, x, z_local, limit, expected_limit):
            return Box({"met": m, "mass": x}, 50, 40.0, 3.0, z_local, limit, expected_limit)

        region = Region({"met": (1000, None), name: (270, 330)}, 263, 115.0, 10.0)
        by_m = [Region(region.cuts | {"met": (None, 1000)}, 500, 500.0, 30.0), region]
        channels = {name: Share(300, 30, 8.0, 200, 80.0, 8.0), "2018": Share(88, 20, 3.5, 63, 35.0, 6.0)}
        excess = Excess(
            events=388.2,
            error=44.4,
            z_local=8.75,
            location={name: Interval(302, 259, 317)},
            features=[name],
            region=region,
            z_asymptotic=8.8,
            by_m=by_m,
            channels=channels,
            agreement=0.37,
        )
        return {
            "z_global": 5.43,
            "p_global": 2.8e-8,
            "z_stat": 7.21,
            "losses": {"learned": 0.25, "drift": 1.5},
            "excesses": [excess],
            "leading": excess,
            "goodness": Goodness(112.34, 100, 0.188),
            "survey": [
                box((1000, None), (270, None), 3.0, 90.0, 40.0),
                box((1000, None), (None, 270), -1.0, 12.0, 20.0),
                box((1000, 1200), (270, None), 4.0, 500.0, 30.0),
                box((1000, 1200), (None, 270), -2.5, 5.0, 15.0),
            ],
            "contributors": [
                Contributor("jets", f"{name}.root", {"run": 1, "event": 2**60 + 1}, {name: 301.5}, 0.92),
                Contributor("jets", "b.root", {"entry": 7}, {name: 299.0}, 0.5),
            ],
            "components": [
                Component(name, "background", 4390.0, 414.0),
                Component("learned component 1", "learned", -120.0, -15.0, {name: Interval(80, 70, 95)}),
            ],
            "nuisances": [
                Pull("top rate", "simulation", 1, 0.5, 0.5, 0.01),
                Pull(name, "drift", -0.5, 0.9, None, -0.3),
            ],
        }

    return make
