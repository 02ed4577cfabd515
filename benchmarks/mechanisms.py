"""What each mechanism of the global test buys: z_global in a case that needs it, with it and without.

python -m benchmarks.mechanisms ../shared -o out/studies mechanisms
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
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


def _cases(samples: Samples) -> Iterator[tuple[str, Removal, Callable[[int], Search]]]:
    conditions = nulls.GOOD | nulls.BAD
    data, control = samples.jets([*JET, "jet_pt"])

    def jets(draw: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        rows = slice(draw * SIZE, (draw + 1) * SIZE)
        return data[rows], control[rows]

    def condition(name: str) -> Callable[[int], Search]:
        return lambda draw: Search(*conditions[name](*jets(draw), np.random.default_rng(draw)))

    def control_thinned(cuts: str, kept: float) -> Callable[[int], Search]:
        def search(draw: int) -> Search:
            data, control = (frame[JET] for frame in jets(draw))
            return Search(data, control[~control.eval(cuts) | (np.random.default_rng(draw).random(SIZE) < kept)])

        return search

    def data_thinned(draw: int) -> Search:
        search = control_thinned("met < 1000 and 80 < mass < 110 and tau21 < 0.5", 0.75)(draw)
        return Search(search.control, search.data)

    def unsimulated(draw: int) -> Search:
        data, control = (frame[JET] for frame in jets(draw))
        process = samples.jets()[0][4 * SIZE :].sample(1500, random_state=draw)
        rng = np.random.default_rng(draw)
        return Search(
            mixed(data, process.assign(mass=rng.normal(30, 3, 1500), tau21=rng.normal(0.15, 0.03, 1500))), control
        )

    def broad_signal(draw: int) -> Search:
        return with_random_signal(samples.background("disc"), (2, 3, 11, 12)[draw])

    no_masses = patch.object(binning, "clearance", lambda *_: 0.0)
    no_grid = patch.object(moves, "_grid_steps", lambda _, edges: np.zeros(len(edges) + 1))
    no_heavy_weights = patch.object(
        LocalWeights, "typical_weight", lambda weights, m, _: np.full(len(m), weights.typical.min())
    )

    def under_a_cut(draw: int) -> Search:
        search = condition("tau32 drifts by -3%")(draw)
        return Search(search.data.query("tau32 < 0.78"), pd.DataFrame(search.control).query("tau32 < 0.78"))

    def rounded(draw: int) -> Search:
        search = condition("tau32 drifts by -3%")(draw)
        return Search(search.data.round({"tau32": 2}), pd.DataFrame(search.control).round({"tau32": 2}))

    yield "Drift: τ32 drifts by −3%", {"drift": 0}, condition("tau32 drifts by -3%")
    yield "Resolution: jet pT smeared by 3%", _without_nuisances("resolution"), condition("jet pT smeared by 3%")
    yield "Tilt: another share of gluon jets", _without_nuisances("tilt"), condition("gluon share +0.3")
    yield "Level: half the control is lost above 250 GeV", {"level": 0}, control_thinned("mass > 250", 0.5)
    yield "Change: a dip in the sideband alone", _without_term("change_slopes"), data_thinned
    yield "Unsimulated: 1% of a process that the control lacks", _without_term("unsimulated"), unsimulated
    yield "Migration: fake MET", {"migration": 0}, condition("fake MET 0.5%")
    yield "Clearance: a saturated mass", no_masses, condition("saturated")
    yield "Inflow: τ32 drifts under a cut that stays", _without_nuisances("threshold"), under_a_cut
    yield "Whole steps: a rounded τ32 that drifts", no_grid, rounded
    yield "Local weights: weight 100 above 450 GeV", no_heavy_weights, condition("weight 100 above a mass of 450")
    yield "Fit without the candidate: signals", patch.object(Histogram, "less", lambda whole, **_: whole), broad_signal


def mechanisms(samples: Samples, draws: int) -> None:
    for name, removal, make_search in _cases(samples):
        searches = list(map(make_search, range(draws or 3)))
        with_it = figures(Search.z_global, searches)
        if isinstance(removal, dict):
            searches = [replace(search, settings=BackgroundSettings(**removal)) for search in searches]
        with nullcontext() if isinstance(removal, dict) else removal:
            print(f"{name}. With: {with_it}. Without: {figures(Search.z_global, searches)}.")


if __name__ == "__main__":
    main([mechanisms], __doc__)
