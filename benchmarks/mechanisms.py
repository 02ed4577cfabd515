"""What each mechanism of the global test buys: z_global in a case that needs it, with it and without.

python -m benchmarks.mechanisms ../shared -o out/studies mechanisms
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.searches import JET, SIZE, Samples, Search, figures, main, mixed, with_random_signal
from benchmarks.zoo import nulls
from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.method import binning
from conrad_coffea.method.background import model, moves
from conrad_coffea.method.background.fit import Histogram
from conrad_coffea.method.background.nuisances import list_nuisances
from conrad_coffea.method.background.weights import LocalWeights
from conrad_coffea.method.scan.bins import BIN_HEIGHTS, Bins

Removal = AbstractContextManager[Any] | dict[str, float]
"""A patch, or settings under `background`."""


def _without_nuisances(word: str) -> Removal:
    def shrunk(*arguments: Any) -> list[Any]:
        return [
            replace(nuisance, amplitudes={change: 1e-4 * sizes for change, sizes in nuisance.amplitudes.items()})
            if word in nuisance.name
            else nuisance
            for nuisance in list_nuisances(*arguments)
        ]

    return patch.object(model, "list_nuisances", shrunk)


def _without_term(method: str) -> Removal:
    return patch.object(Bins, method, lambda _: np.zeros(BIN_HEIGHTS.shape))


class Cases:
    """Each method makes a search from the number of a draw. All but the last are without a signal."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.data, self.control = samples.jets([*JET, "jet_pt"])

    def _jets(self, draw: int, *features: str, size: int = SIZE) -> tuple[pd.DataFrame, pd.DataFrame]:
        rows = slice(draw * size, (draw + 1) * size)
        return self.data[rows][["met", *features]], self.control[rows][["met", *features]]

    def of_the_zoo(self, name: str, draw: int) -> Search:
        condition = (nulls.GOOD | nulls.BAD)[name]
        return Search(*condition(*self._jets(draw, *JET[1:], "jet_pt"), np.random.default_rng(draw)))

    def lost_control(self, draw: int) -> Search:
        data, control = self._jets(draw, *JET[1:])
        return Search(data, control[(control.mass <= 250) | (np.random.default_rng(draw).random(SIZE) < 0.5)])

    def drifting_pt(self, draw: int) -> Search:
        data, control = self._jets(draw, "mass", "jet_pt")
        return Search(nulls.with_drift(data, "jet_pt", -0.04), control)

    def fading_dip(self, draw: int) -> Search:
        data, control = self._jets(draw, "mass", "tau21")
        efficiency = np.where(data.mass.between(80, 110), np.where(data.met > 1000, 0.5, 0.3), 1)
        return Search(data[np.random.default_rng(draw).random(SIZE) < efficiency], control)

    def unsimulated_process(self, draw: int) -> Search:
        data, control = self._jets(draw, "mass", "tau21")
        rng = np.random.default_rng(draw)
        met = self.data.met[4 * SIZE :].sample(600, random_state=rng)
        process = pd.DataFrame({"met": met, "mass": rng.normal(450, 20, 600), "tau21": rng.normal(0.8, 0.03, 600)})
        return Search(mixed(data, process), control)

    def saturated_pt(self, draw: int) -> Search:
        data, control = (
            frame.assign(jet_pt=frame.jet_pt.clip(upper=1500)) for frame in self._jets(draw, "mass", "jet_pt")
        )
        return Search(data.assign(jet_pt=0.98 * data.jet_pt), control)

    def drift_under_a_cut(self, draw: int) -> Search:
        data, control = self._jets(draw, "mass", "tau32", size=len(self.control) // 2)
        return Search(nulls.with_drift(data, "tau32", -0.03).query("tau32 > 0.7"), control.query("tau32 > 0.7"))

    def rounded_pt(self, draw: int) -> Search:
        data, control = self._jets(draw, "mass", "jet_pt")
        return Search(nulls.with_drift(data, "jet_pt", -0.02).round({"jet_pt": -2}), control.round({"jet_pt": -2}))

    def broad_signal(self, draw: int) -> Search:
        return with_random_signal(self.samples.background("disc"), 2 + draw)


def _mechanisms(cases: Cases) -> Iterator[tuple[str, Removal, Callable[[int], Search]]]:
    no_heavy_weights = patch.object(
        LocalWeights, "typical_weight", lambda weights, m, _: np.full(len(m), weights.typical.min())
    )
    no_clearance = patch.object(binning, "clearance", lambda *_: 0.0)
    no_grid = patch.object(moves, "_grid_steps", lambda _, edges: np.zeros(len(edges) + 1))
    with_the_candidate = patch.object(Histogram, "less", lambda whole, **_: whole)

    yield "Clearance", no_clearance, cases.saturated_pt
    yield "Typical weights", no_heavy_weights, partial(cases.of_the_zoo, "weight 100 above a mass of 450")
    yield "Constant ratio", {"level": 0}, cases.lost_control
    yield "Whole steps", no_grid, cases.rounded_pt
    yield "Migration", {"migration": 0}, partial(cases.of_the_zoo, "fake MET 0.5%")
    yield "Drift", {"drift": 0}, cases.drifting_pt
    yield "Unsimulated process", _without_term("unsimulated"), cases.unsimulated_process
    yield "Tilt", _without_nuisances("tilt"), partial(cases.of_the_zoo, "gluon share +0.3")
    yield "Change", _without_term("change_slopes"), cases.fading_dip
    yield "Threshold", _without_nuisances("threshold"), cases.drift_under_a_cut
    yield "Resolution", _without_nuisances("resolution"), partial(cases.of_the_zoo, "jet pT smeared by 3%")
    yield "Fit without the candidate", with_the_candidate, cases.broad_signal


def mechanisms(samples: Samples, draws: int) -> None:
    for name, removal, make_search in _mechanisms(Cases(samples)):
        searches = list(map(make_search, range(draws or 2)))
        with_it = figures(Search.z_global, searches)
        if isinstance(removal, dict):
            searches = [replace(search, settings=BackgroundSettings(**removal)) for search in searches]
        with nullcontext() if isinstance(removal, dict) else removal:
            print(f"{name}. With: {with_it}. Without: {figures(Search.z_global, searches)}.")


if __name__ == "__main__":
    main([mechanisms], __doc__)
