"""The test of the spectrum of M, and the best fits of `conrad limit`.

python -m benchmarks.spectrum ../shared -o out/studies spectrum conditions calibration best_fits
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.searches import JET, SIZE, Samples, Search, events_of, figures, main, mixed
from benchmarks.zoo import nulls
from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.scan.scan import Scan
from conrad_coffea.method.scan.tail import TailScan
from conrad_coffea.method.sensitivity.expected import Signal
from conrad_coffea.method.sensitivity.resemblance import best_fit, excess_goodness
from conrad_coffea.method.sensitivity.signals import Tailor

TESTED = BackgroundSettings(spectrum=0.05)
HIDDEN_AT_7_SIGMA = {"three_prong": 400, "two_prong": 560}
"""Events in the tail of `SIZE` data events."""
SCANNED_DRAWS = 8
"""Only so many of the best fits' draws get the whole scan, which takes most of the time."""
FIRST_SEED = 1000
"""The method was developed on lower ones."""


def _draws(samples: Samples, draws: int, columns: list[str] = JET) -> Iterator[tuple[pd.DataFrame, ...]]:
    """Z+jets and γ+jets that no other draw has, and Z+jets that no draw has. There are at most four."""
    data, control = samples.jets(columns)
    for draw in range(draws or 4):
        rows = slice(draw * SIZE, (draw + 1) * SIZE)
        yield data[rows], control[rows], data[-SIZE:]


def spectrum(samples: Samples, draws: int) -> None:
    """The whole scan, with `spectrum: 0.05`. The added events have the background's features."""
    additions: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
        "As they are": lambda spare: spare[:0],
        "Doubled above 1500 GeV": lambda spare: spare.query("met > 1500"),
        "Doubled from 1200 to 1300 GeV": lambda spare: spare.query("1200 < met <= 1300"),
        "10% more above 1200 GeV": lambda spare: spare[::10].query("met > 1200"),
    }
    for name, addition in additions.items():
        searches = (
            Search(mixed(data, addition(spare)), control, settings=TESTED)
            for data, control, spare in _draws(samples, draws)
        )
        print(f"{name}: {figures(Search.z_global, searches)}")


def _departure(search: Search) -> float:
    """The global significance of the spectrum's candidates alone. One feature is enough for them."""
    control = pd.DataFrame(search.control).filter(["met", "mass", "weight"])
    search = replace(search, data=search.data[["met", "mass"]], control=control, settings=TESTED)
    return Scan.of_tail(fit_channels([search.channel()]).fits).run_spectrum().z


def conditions(samples: Samples, draws: int) -> None:
    """The zoo's conditions that touch the spectrum, and controls whose spectrum differs smoothly from the data's."""
    changes = {
        name: change
        for name, change in (nulls.GOOD | nulls.BAD).items()
        if any(word in name for word in ("plain", "weight", "prescaled", "small", "turn-on", "fake"))
    }

    def reweighted(weight: Callable[[pd.Series], pd.Series]) -> Callable[..., tuple[pd.DataFrame, pd.DataFrame]]:
        return lambda data, control, _: (data, control.assign(weight=weight(control.met)))

    changes["control times MET squared"] = reweighted(lambda met: (met / 1000) ** 2)
    changes["control over MET squared"] = reweighted(lambda met: (met / 1000) ** -2)
    changes["control times exp(-MET / 500 GeV)"] = reweighted(lambda met: np.exp(-met / 500))
    changes["trigger turn-on in the control"] = reweighted(lambda met: 1 / (1 + np.exp((720 - met) / 50)))
    for name, change in changes.items():
        searches = (
            Search(*change(data, control, np.random.default_rng(draw)))
            for draw, (data, control, _) in enumerate(_draws(samples, draws, [*JET, "jet_pt"]))
        )
        print(f"{name}: {figures(_departure, searches)}")


def calibration(samples: Samples, draws: int) -> None:
    """Small searches whose transfer factor is off by a random 5%: in the whole tail, or above a random MET."""
    pool = samples.selected("gamma", "gamma_jets", ["met", "mass"])
    z = []
    for toy in range(FIRST_SEED, FIRST_SEED + (draws or 300)):
        rng = np.random.default_rng(toy)
        data, control = (pool.iloc[rows] for rows in rng.choice(len(pool), (2, 15_000), replace=False))
        step = rng.choice([1000, rng.uniform(1000, 1500)])
        control = control.assign(weight=np.exp(rng.normal(0, 0.05) * (control.met > step)))
        z.append(_departure(Search(data, control)))
    counts = ", ".join(f"{np.sum(np.array(z) > level)} above {level}σ" for level in (1.28, 2.33, 3))
    print(f"Of {len(z)}: {counts}. The largest is {max(z):.1f}σ.")


def best_fits(samples: Samples, draws: int) -> None:
    """Each draw takes its own data, control and signal. The fits take the other half of each signal's events."""
    all_data, all_control = samples.jets()
    simulated = {name: samples.selected("gamma", name) for name in HIDDEN_AT_7_SIGMA}
    models = {
        name: Signal([events_of(frame[1::2].assign(weight=1 / np.sum(frame[1::2].met > 1000)), JET, "signal")])
        for name, frame in simulated.items()
    }
    for hidden, truth in HIDDEN_AT_7_SIGMA.items():
        rows = []
        for toy in range(FIRST_SEED, FIRST_SEED + (draws or 40)):
            rng = np.random.default_rng(toy)
            true_events = simulated[hidden][::2].sample(frac=1, random_state=rng)
            true_events = true_events[(true_events.met > 1000).cumsum() <= truth]
            data = mixed(all_data.sample(SIZE, random_state=rng), true_events)
            channels = fit_channels([Search(data, all_control.sample(SIZE, random_state=rng)).channel()])
            result = TailScan(channels).run() if toy < FIRST_SEED + SCANNED_DRAWS else None
            tailor = Tailor(channels.fits)
            for name, model in models.items():
                fitted = best_fit(tailor(model).model)
                rows.append({"toy": toy, "signal": name} | vars(fitted))
                if result:
                    goodness = excess_goodness(FittedCandidate.best_of(result), model, fitted.events)
                    rows[-1] |= {"z_global": result.z} | vars(goodness)
            pd.DataFrame(rows).to_csv(samples.output / f"best_fits_{hidden}.csv", index=False)

        table = pd.DataFrame(rows).set_index(["signal", "toy"]).sort_index()
        right = table.loc[hidden]
        wrong = table.drop(hidden).droplevel("signal")
        pulls = (right.events - truth) / right.error
        print(
            f"{hidden}={truth}, {len(right)} draws, median z_global {right.z_global.median():.1f}: first in "
            f"{np.sum(right.z_local > wrong.z_local)}, within one error in {np.sum(pulls.abs() <= 1)}, pulls "
            f"{pulls.mean():.2f} ± {pulls.std():.2f}. Median p of the excess {right.p.median():.2g}, and "
            f"{wrong.p.median():.2g} for the other signal."
        )


if __name__ == "__main__":
    main([spectrum, conditions, calibration, best_fits], __doc__)
