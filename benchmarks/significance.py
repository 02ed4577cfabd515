"""z_global with signals, without any, and under faults.

python -m benchmarks.significance ../shared -o out/studies signals shapes nulls drifts benchmark collisions
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import special_ortho_group

from benchmarks import scenarios
from benchmarks.searches import JET, SIZE, Samples, Search, figures, main, mixed, with_random_signal
from benchmarks.zoo import nulls as zoo_nulls
from benchmarks.zoo import shapes as zoo_shapes
from benchmarks.zoo.backgrounds import drifted
from conrad_coffea.method.global_test import global_scan

FIRST_SEED = 1000
"""Of the random signals. The test was developed on seeds below 300."""
FIRST_SHAPE_SEED = 5000
"""Of the thin shapes and the rotations, which were developed on other seeds too."""
NOISE_FEATURES = 9
UNLIKE_JETS = ("disc", "muons", "multijets", "dijets")


def _summary(z: list[float]) -> str:
    values = np.array(z)
    return f"median {np.median(z):.1f}, {np.sum(values >= 5)} of {len(z)} at 5σ, {np.sum(values < 3)} below 3σ"


def signals(samples: Samples, draws: int) -> None:
    """Random signals on the backgrounds that are unlike jets."""
    seeds = range(FIRST_SEED, FIRST_SEED + (draws or 20))
    for times in (1, 4):
        together = []
        for name in UNLIKE_JETS:
            background = samples.background(name)
            z = [with_random_signal(background, seed, times).z_global() for seed in seeds]
            print(f"{name}, {times} times the size: {_summary(z)}")
            together += z
        print(f"All, {times} times the size: {_summary(together)}")


def jets(samples: Samples, draws: int) -> None:
    background = samples.background("jets")
    z = [with_random_signal(background, seed).z_global() for seed in range(40, 40 + (draws or 40))]
    print(f"jets: {_summary(z)}")


def _with_shape(jets: tuple[pd.DataFrame, pd.DataFrame], shape: str, seed: int, times: int) -> Search:
    """Each seed deals its own data and control."""
    rng = np.random.default_rng(seed)
    z_jets, photon_jets = (frame.sample(frac=1, random_state=rng) for frame in jets)
    other = z_jets[zoo_shapes.SIZE :]
    signal = zoo_shapes.draw(shape, other[other.met > 1000], rng, times)
    return Search(mixed(z_jets[: zoo_shapes.SIZE], signal), photon_jets[: zoo_shapes.SIZE])


def shapes(samples: Samples, draws: int) -> None:
    """Signals that are no lumps."""
    all_jets = samples.jets()
    seeds = range(FIRST_SHAPE_SEED, FIRST_SHAPE_SEED + (draws or 4))
    for times in (1, 2):
        for shape in zoo_shapes.ALL:
            searches = (_with_shape(all_jets, shape, seed, times) for seed in seeds)
            print(f"{shape}, {times} times the size: {figures(Search.z_global, searches)}")


def _rotated(data: pd.DataFrame, control: pd.DataFrame, seed: int) -> Search:
    """With the features standardised, and mixed with normal noise by a random rotation."""
    rng = np.random.default_rng(seed)
    names = JET[1:]
    rotation = special_ortho_group.rvs(len(names) + NOISE_FEATURES, random_state=rng)

    def embedded(events: pd.DataFrame) -> pd.DataFrame:
        standard = (events[names] - control[names].mean()) / control[names].std()
        x = np.hstack([standard, rng.normal(size=(len(events), NOISE_FEATURES))]) @ rotation
        return pd.DataFrame({"met": events.met.to_numpy()} | {f"x{axis}": values for axis, values in enumerate(x.T)})

    return Search(embedded(data), embedded(control))


def rotated(samples: Samples, draws: int) -> None:
    """gamma.json with its features mixed as in an embedding. Each draw has its own signal events and rotation."""
    data, control = samples.jets()
    seeds = range(FIRST_SHAPE_SEED, FIRST_SHAPE_SEED + (draws or 3))
    searches = (_rotated(mixed(data, samples.signal("three_prong", 947, seed)), control, seed) for seed in seeds)
    print(f"Rotated, three_prong=947: {figures(Search.z_global, searches)}")


def rotated_nulls(samples: Samples, draws: int) -> None:
    """Some of the zoo's conditions, which act on the features before these are mixed."""
    data, control = samples.jets()
    conditions = zoo_nulls.GOOD | zoo_nulls.BAD
    for name in ("plain", "mass drifts by 5%", "tau32 drifts by -3%"):
        for draw in range(draws or 2):
            rows = slice(draw * SIZE, (draw + 1) * SIZE)
            frames = conditions[name](data[rows], control[rows], np.random.default_rng(draw))
            print(f"Rotated, {name}: {_rotated(*frames, FIRST_SHAPE_SEED + draw).summary()}")


def nulls(samples: Samples, draws: int) -> None:
    data, control = samples.jets([*JET, "jet_pt"])
    for name, condition in (zoo_nulls.GOOD | zoo_nulls.BAD).items():
        for draw in range(draws or 4):
            rows = slice(draw * SIZE, (draw + 1) * SIZE)
            print(f"{name}: {Search(*condition(data[rows], control[rows], np.random.default_rng(draw))).summary()}")


def drifts(samples: Samples, draws: int) -> None:
    """Each background as it is, and with each feature's scale changing by 3% from sideband to tail."""
    for name in (*UNLIKE_JETS, "herwig"):
        background = samples.background(name)
        search = Search(background.data, background.control, background.cut)
        print(f"{name}: {search.summary()}")
        for feature, size in zip(list(background.data)[1:], (0.03, -0.03, 0.03, -0.03), strict=False):
            data = drifted(background, feature, size)
            print(f"{name}, {feature} drifts by {size:+.0%}: {replace(search, data=data).summary()}")


def realistic_search(samples: Samples) -> Search:
    processes = {name: samples.selected("realistic", name, [*JET, "weight"]) for name in ("w_jets", "top", "diboson")}
    data = samples.selected("realistic", "jets_met")
    return Search(data, samples.selected("realistic", "gamma_jets"), simulation=processes)


def filesets(samples: Samples, draws: int) -> None:
    """The benchmark's searches without a signal, and the realistic one with one."""
    data, control = samples.jets()
    print(f"gamma.json: {Search(data, control).summary()}")
    print(f"diboson.json: {Search(samples.selected('diboson', 'jets_met'), control).summary()}")
    realistic = realistic_search(samples)
    for name, search in (("realistic.json", realistic), ("without simulation", replace(realistic, simulation={}))):
        print(f"{name}: {search.summary()}")
        with_signal = replace(search, data=mixed(search.data, samples.signal("three_prong", 420, 0)))
        print(f"{name}, three_prong=420: {with_signal.summary()}")


def benchmark(samples: Samples, draws: int) -> None:
    """Signals in gamma.json, and in the LHC Olympics."""
    data, control = samples.jets()

    def with_signal(signal: pd.DataFrame) -> float:
        return Search(mixed(data, signal), control).z_global()

    for name, count, usual_draws in (("three_prong", 630, 10), ("three_prong", 947, 3), ("two_prong", 947, 3)):
        drawn = (samples.signal(name, count, draw) for draw in range(draws or usual_draws))
        print(f"{name}={count}: {figures(with_signal, drawn)}")
    for shape in scenarios.SHAPES:
        print(f"{shape}: {with_signal(scenarios.excess(shape, data, np.random.default_rng(0))):.1f}")

    events = pd.read_parquet(samples.shared / "public/tables/lhco_rnd.parquet").sample(frac=1, random_state=1)
    qcd, signal = (events[events.label == label].drop(columns="label") for label in (0, 1))
    for count in (200, 400, 1600):
        print(
            f"LHC Olympics, {count}: {Search(mixed(qcd[:45_000], signal[:count]), qcd[45_000:], 3200).z_global():.1f}"
        )


def features(samples: Samples, draws: int) -> None:
    """The benchmark's three features among 17 of noise."""
    rng = np.random.default_rng(0)
    data, control = (frame[:SIZE] for frame in samples.jets())
    data = mixed(data, samples.signal("three_prong", 450, 0))
    noisy = (
        frame.assign(**{f"noise_{index}": rng.normal(size=len(frame)) for index in range(17)})
        for frame in (data, control)
    )
    print(f"Three features: {Search(data, control).z_global():.1f}. Twenty: {Search(*noisy).z_global():.1f}.")


def channels(samples: Samples, draws: int) -> None:
    """gamma.json in three channels, with other mass scales and shares of the control."""
    data, control = samples.jets()

    def in_channels(data: pd.DataFrame) -> float:
        parts = []
        for index, (name, (scale, first, end)) in enumerate(scenarios.CHANNELS.items()):
            frames = data[index::3], control[round(first * len(control)) : round(end * len(control))]
            parts.append(Search(*(frame.assign(mass=scale * frame.mass) for frame in frames)).channel(name))
        return global_scan(parts).z

    print(f"Three channels: {in_channels(data):.1f}")
    drawn = (mixed(data, samples.signal("three_prong", 947, draw)) for draw in range(draws or 3))
    print(f"Three channels, three_prong=947: {figures(in_channels, drawn)}")


def collisions(samples: Samples, draws: int) -> None:
    tables = samples.shared / "public/tables"
    pairs = pd.read_csv(tables / "dimuon_2010.csv")
    for least_mass, cut, variables in (
        (12, 20, ["pt1", "mass", "deta", "dphi"]),
        (15, 17, ["pt1", "eta1", "mass", "pt_ll"]),
    ):
        data, control = (pairs[(pairs.mass > least_mass) & (pairs.same_sign == sign)][variables] for sign in (0, 1))
        print(f"Muon pairs in {variables}: {Search(data, control, cut).summary()}")
    events = pd.read_csv(tables / "MultiJetRun2010B.csv")
    variables = ["MR", "Rsq", "HT", "nJets", "nBJets"]
    search = Search(events[events.Run > 148_500][variables], events[events.Run <= 148_500][variables], 450)
    print(f"Two periods: {search.summary()}")


def steadiness(samples: Samples, draws: int) -> None:
    """The same events with the mass in other units. No seed enters the test."""
    data, control = samples.jets()
    for size, count in ((25_000, 150), (len(control), 580)):
        frames = mixed(data[:size], samples.signal("three_prong", count, 0)), control[:size]
        searches = (Search(*(frame.assign(mass=unit * frame.mass) for frame in frames)) for unit in (1, 3, 1000, 1e9))
        print(f"{size:,} control events:", *(f"{search.z_global():.2f}" for search in searches))


if __name__ == "__main__":
    with_signal = [signals, jets, shapes, rotated, benchmark, features, channels, steadiness]
    main([*with_signal, nulls, rotated_nulls, drifts, filesets, collisions], __doc__)
