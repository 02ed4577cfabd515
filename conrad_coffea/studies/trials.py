"""One search with known signal in its data, kept as yields. The SIC, closure and injection studies all read these."""

from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.steps.fill import measure
from conrad_coffea.steps.prepare import Setup, sample_signal, with_signals
from conrad_coffea.steps.test import run_test
from conrad_coffea.steps.train import train
from conrad_coffea.studies.context import Snapshot

__all__ = ["FEWEST_BACKGROUND", "SCANNED_FPRS", "SplitSignal", "Trial", "Yields", "mix_in", "run_trial"]

SCANNED_FPRS = tuple(float(f"{rate:.2g}") for rate in np.geomspace(1e-4, 1, 41)[:-1])
"""The working points of a trial: ten a decade."""
FEWEST_BACKGROUND = 10
"""A curve stops where fewer background events pass."""


@dataclass(frozen=True)
class SplitSignal:
    """A signal dataset, split into the events that join the data and those that measure efficiencies."""

    injected: Table
    spare: Table


def mix_in(setup: Setup, name: str, signal: Table, count: int) -> SplitSignal:
    injected = sample_signal(setup, Sample.in_memory(name, "signal", signal), count)
    keys = setup.variables.event_hash.keys
    return SplitSignal(injected, take(signal, ~np.isin(keys(signal), keys(injected))))


@dataclass(frozen=True)
class Trial:
    seed: int
    flow: Flow
    classifier: ClassifierSettings
    mixture: SplitSignal | None
    """None without signal, so that all signals share that trial."""
    complete: bool
    """Also measure κ and the global significance, which the paper's recipe does without."""


@dataclass(frozen=True)
class Yields:
    """Of the tested events, at each of SCANNED_FPRS. The data include the injected events; the signal has none."""

    data: list[Regions]
    injected: list[Regions]
    signal: list[Regions]
    control: list[Regions]
    z_global: float | None

    @property
    def background(self) -> Array:
        """The true background in A."""
        return np.array([data.A - injected.A for data, injected in zip(self.data, self.injected, strict=True)])

    @property
    def tail_signal(self) -> float:
        return self.injected[0].A + self.injected[0].C

    @property
    def tail_background(self) -> float:
        return self.data[0].A + self.data[0].C - self.tail_signal


def run_trial(snapshot: Snapshot, trial: Trial) -> Yields:
    config = snapshot.config.model_copy(update={"classifier": trial.classifier})
    setup = replace(snapshot, config=config).setup(trial.seed)
    others = setup.control + setup.backgrounds if trial.complete else []
    if trial.mixture:
        setup = with_signals(setup, {"spare": trial.mixture.injected})
        others.append(Sample.in_memory("spare", "signal", trial.mixture.spare))
    model = train(setup, trial.flow, Work())
    outcome = run_test([setup], [model.cuts]) if trial.complete else None
    counts = measure(model, outcome.channels[0].fit if outcome else None, setup.data + others, SCANNED_FPRS, Work())

    def scan(source: str, filled: bool = True) -> list[Regions]:
        return [counts.yields(source, rate) for rate in SCANNED_FPRS] if filled else []

    return Yields(
        scan("data"),
        scan("injected"),
        scan("signal:spare", trial.mixture is not None),
        [counts.modelled(rate) for rate in SCANNED_FPRS] if outcome else [],
        outcome.z_global if outcome else None,
    )
