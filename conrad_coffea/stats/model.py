"""One layout of the likelihood, shared by the workspace, the datacard and the limits so that they cannot differ."""

from dataclasses import dataclass

from conrad_coffea.core.names import identifier
from conrad_coffea.stats.likelihood import Counting
from conrad_coffea.stats.signals import EXCESS, Nuisance, Signal

__all__ = ["CONTROL", "NON_CLOSURE", "REGIONS", "AbcdModel", "build_model"]

REGIONS = ("A", "B", "C", "D")
CONTROL = "control"
NON_CLOSURE = "abcd_non_closure"
# Fits scale a starting yield, which must not be zero.
EMPTY_START = 0.5


@dataclass(frozen=True)
class AbcdModel:
    """The Poisson bins by name: the four regions, and the control's measurement of κ if there is one.

    `background` is where a fit starts: the observed yields, and in A the prediction from them with `kappa`.
    `signal` has the four regions only, and `largest_mu` is a bound on μ that no fit should reach.
    """

    observed: dict[str, float]
    background: dict[str, float]
    kappa: float
    non_closure: float
    signal_name: str
    signal: dict[str, float]
    nuisances: list[Nuisance]
    largest_mu: float


def build_model(counting: Counting, signal: Signal | None) -> AbcdModel:
    """Without a signal, μ is the excess in A. Raises InputError where the control sample leaves κ undefined."""
    signal = signal or EXCESS
    observed = dict(zip(REGIONS, map(float, counting.data.values), strict=True))
    constraint = counting.constraint()
    if constraint:
        observed[CONTROL] = float(constraint.count)
    background = {name: count or EMPTY_START for name, count in observed.items()}
    kappa = background[CONTROL] / float(constraint.exposure) if constraint else 1.0
    background["A"] = kappa * background["B"] * background["C"] / background["D"]
    name = identifier(signal.name)
    return AbcdModel(
        observed=observed,
        background=background,
        kappa=kappa,
        non_closure=float(counting.non_closure),
        signal_name="signal" if name == "background" else name,
        signal=dict(zip(REGIONS, signal.rates, strict=True)),
        nuisances=signal.nuisances(),
        largest_mu=10 * (observed["A"] + background["A"] + 10) / (signal.rates[0] or 1.0),
    )
