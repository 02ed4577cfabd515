"""One search with known signal in its data, kept as yields. The SIC, closure and injection studies all read these."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import ClassifierSettings
from conrad_coffea.core.arrays import Array, Table, take
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.samples import Sample
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.flow.ensemble import Flow
from conrad_coffea.steps.fill import measure
from conrad_coffea.steps.inject import sample_signal, with_signals
from conrad_coffea.steps.prepare import Setup
from conrad_coffea.steps.test import run_test
from conrad_coffea.steps.train import train
from conrad_coffea.studies.snapshot import Snapshot

__all__ = ["FEWEST_BACKGROUND", "SCANNED_FPRS", "SplitSignal", "Trial", "Yields", "run_trial", "split_signal"]

SCANNED_FPRS = tuple(float(f"{rate:.2g}") for rate in np.geomspace(1e-4, 1, 41)[:-1])
"""The working points of a trial: ten a decade."""
FEWEST_BACKGROUND = 10
"""A curve stops where fewer background events pass."""


@dataclass(frozen=True)
class SplitSignal:
    """A signal dataset, split into the events that join the data and those that measure efficiencies."""

    injected: Table
    spare: Table


def split_signal(setup: Setup, name: str, signal: Table, count: int) -> SplitSignal:
    """`count` of the injected events lie in the tail."""
    injected = sample_signal(setup, Sample.in_memory(name, "signal", signal), count)
    keys = setup.variables.event_hash.keys
    is_injected = np.isin(keys(signal), keys(injected))
    return SplitSignal(injected=injected, spare=take(signal, ~is_injected))


@dataclass(frozen=True, kw_only=True)
class Trial:
    seed: int
    flow: Flow
    classifier: ClassifierSettings
    signal: SplitSignal | None
    """None if nothing is injected, so that all signals share that trial."""
    fits_background: bool
    """The fit gives κ and the global significance. The paper's recipe does without it."""


@dataclass(frozen=True)
class Yields:
    """Of the tested events, at each of SCANNED_FPRS."""

    data: list[Regions]
    """With the injected events."""
    injected: list[Regions]
    signal: list[Regions]
    """Of the signal's spare events. It is empty if nothing was injected."""
    control: list[Regions]
    """Of the fitted background. It is empty without a fit."""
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
    """Train the trees on the data with the injected signal, and count the four regions."""
    setup = snapshot.with_settings(classifier=trial.classifier).setup(trial.seed)
    if trial.signal:
        setup = with_signals(setup, {"spare": trial.signal.injected})
    model = train(setup, trial.flow, Work())

    counted = list(setup.data)
    fit = None
    z_global = None
    if trial.fits_background:
        outcome = run_test([setup], [model.cuts])
        fit = outcome.channels[0].fit
        z_global = outcome.z_global
        counted += setup.control + setup.backgrounds
    if trial.signal:
        counted.append(Sample.in_memory("spare", "signal", trial.signal.spare))

    counts = measure(model, fit, counted, SCANNED_FPRS, Work())
    return Yields(
        data=[counts.yields("data", fpr) for fpr in SCANNED_FPRS],
        injected=[counts.yields("injected", fpr) for fpr in SCANNED_FPRS],
        signal=[counts.yields("signal:spare", fpr) for fpr in SCANNED_FPRS] if trial.signal else [],
        control=[counts.modelled(fpr) for fpr in SCANNED_FPRS] if trial.fits_background else [],
        z_global=z_global,
    )
