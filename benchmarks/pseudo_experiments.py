"""Limits, confirmation, reach and control groups in pseudo-experiments that are drawn from the benchmark.

python -m benchmarks.pseudo_experiments ../shared -o out/studies coverage confirm reach reach_in_boxes controls
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.searches import JET, SIZE, Samples, Search, events_of, figures, main, mixed
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.confirmation import freeze, frozen_z
from conrad_coffea.method.excess.controls import controls_checks
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.likelihood.limits import Exclusion
from conrad_coffea.method.scan.counter import candidate_bins
from conrad_coffea.method.scan.scan import Scan
from conrad_coffea.method.sensitivity.expected import Signal, with_expected_data
from conrad_coffea.method.sensitivity.reach import events_needed, first_estimate, median_z, reach_map
from conrad_coffea.method.sensitivity.signals import Tailor

SMALL, LARGE = 15_000, 70_000
"""Data events of a pseudo-experiment, where hundreds are made, and where dozens are."""
TWO_FEATURES = ["met", "mass", "tau32"]
FEWEST_SPARE = 10
"""The events in a box from which a signal is drawn."""


def _drawn(pool: pd.DataFrame, size: int, parts: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Samples of this size with no event in common."""
    return [pool.iloc[rows] for rows in rng.choice(len(pool), (parts, size), replace=False)]


def _unit_signal(frame: pd.DataFrame) -> Signal:
    return Signal([events_of(frame.assign(weight=1 / np.sum(frame.met > 1000)), list(frame), "signal")])


def coverage(samples: Samples, draws: int) -> None:
    """A true signal of S/√B = 2, 3 or 4, in data that drift as the prior allows. The limit takes other events."""
    pool = samples.selected("gamma", "gamma_jets", TWO_FEATURES)
    simulated = samples.selected("gamma", "three_prong", TWO_FEATURES)
    covered = []
    for toy in range(draws or 200):
        rng = np.random.default_rng(toy)
        data, control = _drawn(pool, SMALL, 2, rng)
        rise = ((data.met - 800) / 380).clip(upper=2)
        data = data.assign(**{name: data[name] * (1 + rng.normal(0, 0.02) * rise) for name in TWO_FEATURES[1:]})
        truth = (2 + toy % 3) * np.sqrt(np.sum(data.met > 1000))
        true_events = simulated[::2].sample(rng.poisson(truth / np.mean(simulated.met > 1000)), random_state=toy)
        tailor = Tailor(fit_channels([Search(mixed(data, true_events), control).channel()]).fits)
        covered.append(Exclusion(tailor(_unit_signal(simulated[1::2])).model).limits()[0] >= truth)
    print(f"The limit lies above the truth in {sum(covered)} of {len(covered)}.")


def confirm(samples: Samples, draws: int) -> None:
    """Without a signal."""
    all_data, all_control = samples.jets(TWO_FEATURES)
    z: dict[str, list[float]] = {"New control": [], "Same control": [], "Same control, uncorrected": []}
    for toy in range(draws or 200):
        rng = np.random.default_rng(toy)
        first_data, second_data = _drawn(all_data, SMALL, 2, rng)
        first_control, second_control = _drawn(all_control, SMALL, 2, rng)
        scan = Scan.of_tail(fit_channels([Search(first_data, first_control).channel()]).fits)
        frozen = freeze(FittedCandidate.best_of(scan.run()), {})
        for name, control, reused in zip(
            z, (second_control, first_control, first_control), ([], [""], []), strict=True
        ):
            fits = fit_channels([Search(second_data, control).channel()], frozen.candidate.profile.edges.tolist()).fits
            (bins,) = candidate_bins(fits, [frozen.candidate], fits[0].background.binning.tail_slices)
            z[name].append(frozen_z(bins, frozen, reused))
    for name, values in z.items():
        print(f"{name}: mean {np.mean(values):.2f}, width {np.std(values):.2f}, largest {max(values):.1f}")


def reach(samples: Samples, draws: int) -> None:
    """The events that `conrad reach` gives for 5σ, mixed into the same data in several draws."""
    all_data, all_control = samples.jets()
    for size in (SIZE, len(all_data)):
        search = Search(all_data[:size], all_control[:size])
        (blind,) = fit_channels([search.channel(blind=True)]).fits
        channels = [with_expected_data(blind.background, search.tail_cut)]
        fits = fit_channels(channels).fits
        for name in ("three_prong", "two_prong"):
            signal = _unit_signal(samples.selected("gamma", name))
            curve = first_estimate(fits, Tailor(fits)(signal))
            (needed,) = events_needed(partial(median_z, channels, signal), curve, [5.0])
            assert needed
            with_signal = (
                replace(search, data=mixed(search.data, samples.signal(name, needed, draw)))
                for draw in range(draws or 10)
            )
            print(f"{size:,} events, {name}={needed:.0f}: {figures(Search.z_global, with_signal)}")


def reach_in_boxes(samples: Samples, draws: int) -> None:
    """The events that the map gives for some random boxes, mixed into the data. They are other Z+jets events there."""
    all_data, all_control = samples.jets()
    search = Search(all_data[:SIZE], all_control[:SIZE])
    spare = all_data[SIZE:]
    (blind,) = fit_channels([search.channel(blind=True)]).fits
    tiles = list(reach_map(fit_channels([with_expected_data(blind.background, search.tail_cut)]).fits))
    rng = np.random.default_rng(0)
    z: list[float] = []
    for tile in (tiles[index] for index in rng.permutation(len(tiles))):
        inside = spare
        for name, (low, high) in tile.cuts.items():
            inside = inside[inside[name].between(-np.inf if low is None else low, np.inf if high is None else high)]
        # A box in which hardly any event lies gets several copies of each.
        if tile.events_5_sigma and len(inside) >= FEWEST_SPARE:
            signal = inside.sample(round(tile.events_5_sigma), replace=True, random_state=rng)
            z.append(replace(search, data=mixed(search.data, signal)).z_global())
        if len(z) == (draws or 20):
            break
    print(f"Of {len(tiles):,} boxes: {figures(float, z)}")


def _with_fault(control: pd.DataFrame, is_hole: bool, rng: np.random.Generator) -> pd.DataFrame:
    """In a box with 1% to 10% of the tail: no events, or six times as many."""
    tail = control[control.met > 1000]
    features = rng.permutation(JET[1:])[: rng.integers(1, 4)]
    share = rng.choice([0.01, 0.03, 0.1]) ** (1 / len(features))
    inside = control.met > 1000
    for name in features:
        inside &= control[name].between(*tail[name].quantile(rng.uniform(0, 1 - share) + np.array([0, share])))
    return control[~inside] if is_hole else mixed(control, *[control[inside]] * 5)


def controls(samples: Samples, draws: int) -> None:
    """γ+jets and other Z+jets as control groups, with a fault in one of them or in neither."""
    z_jets, photon_jets = samples.jets()
    for fault in ("hole", "lump", "none"):
        apart, pooled, failed = [], [], []
        for toy in range(draws or 10):
            rng = np.random.default_rng(toy)
            data, z_control = _drawn(z_jets, LARGE, 2, rng)
            groups = [_drawn(photon_jets, LARGE, 1, rng)[0], z_control]
            if fault != "none":
                groups[toy % 2] = _with_fault(groups[toy % 2], fault == "hole", rng)
            (fit,) = fit_channels([Search(data, dict(zip(("photon", "z"), groups, strict=True))).channel()]).fits
            apart.append(Scan.of_tail([fit]).run().z)
            pooled.append(Search(data, mixed(*groups)).z_global())
            failed.append(not controls_checks(fit, None)[0].passed)
        print(
            f"Fault: {fault}. z_global at most {max(apart):.1f}, or {max(pooled):.1f} if pooled. "
            f"The check fails in {sum(failed)} of {len(failed)}."
        )


if __name__ == "__main__":
    main([coverage, confirm, reach, reach_in_boxes, controls], __doc__)
