"""The benchmark's samples as data frames, and the global test of such frames, for the studies in this folder."""

import argparse
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

import conrad_coffea as conrad
from benchmarks.zoo import backgrounds, signals
from benchmarks.zoo.backgrounds import Background
from conrad_coffea.config.settings import BackgroundSettings
from conrad_coffea.method.events import Channel, Cuts, Events, InMemory, Role
from conrad_coffea.method.global_test import global_scan, global_test

JET = ["met", "mass", "tau21", "tau32"]
SIZE = 143_000
"""The events of the zoo's searches in jets."""
Item = TypeVar("Item")


def events_of(frame: pd.DataFrame, variables: list[str], role: Role, name: str = "") -> Events:
    values = frame[variables].to_numpy(np.float32)
    weights = frame["weight"].to_numpy(float) if "weight" in frame else np.ones(len(frame))
    return Events(m=values[:, 0].astype(float), x=values[:, 1:], weights=weights, role=role, name=name)


@dataclass(frozen=True)
class Search:
    """The frames have the tail variable first, then the features, and perhaps a `weight`."""

    data: pd.DataFrame
    control: pd.DataFrame | Mapping[str, pd.DataFrame]
    """One frame, or one for each control group."""
    tail_cut: float = 1000.0
    simulation: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    settings: BackgroundSettings = field(default_factory=BackgroundSettings)

    def channel(self, name: str = "", blind: bool = False) -> Channel:
        """As `conrad run` makes it of the same tables."""
        variables = [column for column in self.data if column != "weight"]
        groups = self.control if isinstance(self.control, Mapping) else {"": self.control}
        data = events_of(self.data, variables, "data")
        sideband = data[data.m <= self.tail_cut]
        sources = [
            sideband if blind else data,
            *(events_of(frame, variables, "control", group) for group, frame in groups.items()),
            *(events_of(frame, variables, "background", process) for process, frame in self.simulation.items()),
        ]
        return Channel(
            name=name,
            tail_variable=variables[0],
            features=tuple(variables[1:]),
            cuts=Cuts(float(np.quantile(sideband.m, 0.75, method="lower")), self.tail_cut, blind),
            settings=self.settings,
            chunks=tuple(map(InMemory, sources)),
            groups=tuple(groups),
            processes=dict.fromkeys(self.simulation, self.settings.rate),
        )

    def z_global(self) -> float:
        return global_scan([self.channel()]).z

    def summary(self) -> str:
        """Of the whole test, with its checks and its excess."""
        outcome = global_test([self.channel()])
        failed = "".join(f", {check.name} failed" for check in outcome.checks if not check.passed)
        text = f"{outcome.z_global:.1f} (z_stat {outcome.z_stat:.1f}{failed})"
        for excess in outcome.excesses:
            peaks = ", ".join(f"{name} {interval.peak:.3g}" for name, interval in excess.location.items())
            text += f"; {excess.events:.0f} ± {excess.error:.0f} events at {peaks}"
        return text


@dataclass(frozen=True)
class Samples:
    """What lies in the folder of shared files. Selected events are kept in `output`."""

    shared: Path
    output: Path

    def selected(self, fileset: str, dataset: str, columns: Iterable[str] = JET) -> pd.DataFrame:
        """One dataset of a benchmark fileset, in a random order that does not depend on the chunks."""
        folder = self.output / fileset
        features = [*JET[1:], "jet_pt"]
        if not (folder / "result.json").exists():
            config = {"features": features, "luminosity": 2730, "plots": {"draw": False}}
            conrad.skim(self.shared / "delphes" / f"{fileset}.json", folder, config=config)
        events = pd.read_parquet(folder / "columns" / dataset, columns=["met", *features, "weight"])
        return events.sort_values(list(events)).sample(frac=1, random_state=0, ignore_index=True)[list(columns)]

    def jets(self, columns: Iterable[str] = JET) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Z+jets, and γ+jets."""
        return self.selected("gamma", "jets_met", columns), self.selected("gamma", "gamma_jets", columns)

    def signal(self, name: str, tail_events: float, draw: int) -> pd.DataFrame:
        """With those of its events in the sideband that come along."""
        events = self.selected("gamma", name).sample(frac=1, random_state=draw)
        return events[(events.met > 1000).cumsum() <= tail_events]

    def background(self, name: str) -> Background:
        """One of the zoo's, or `jets`, or `herwig`: Z+jets from Herwig as the data, against Pythia's γ+jets."""
        if name in backgrounds.ALL:
            return backgrounds.ALL[name](self.shared / "public/tables")
        pythia, control = self.jets()
        herwig = self.shared / "delphes/herwig_z.parquet"
        data = pd.read_parquet(herwig, columns=JET) if name == "herwig" else pythia[:SIZE]
        limits = [backgrounds.POSITIVE, (0, 1), (0, 1)]
        return Background(data=data, control=control[:SIZE], other=pythia[SIZE:], cut=1000, limits=limits)


def with_random_signal(background: Background, seed: int, times: float = 1) -> Search:
    """A signal that an informed analyst would see at 8σ, or so many times its events."""
    signal = signals.draw(background, seed, times)
    return Search(mixed(background.data, signal.events), background.control, background.cut)


def mixed(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(frames, ignore_index=True)


def figures(function: Callable[[Item], float], items: Iterable[Item]) -> str:
    """The median of the function over the items, and then each value."""
    values = list(map(function, items))
    return f"median {np.median(values):.1f} of " + " ".join(f"{value:.1f}" for value in values)


def main(parts: Iterable[Callable[[Samples, int], None]], description: str | None) -> None:
    """A part takes the samples and a number of draws, where zero asks for its usual one."""

    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path)
    parser.add_argument("parts", nargs="+", choices=by_name)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--draws", type=int, default=0)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    for name in options.parts:
        by_name[name](Samples(options.shared, options.output), options.draws)
