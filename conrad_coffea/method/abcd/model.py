"""One layout of the likelihood, shared by the workspace, the datacard and the limits so that they cannot differ."""

import math
from dataclasses import dataclass, replace

from conrad_coffea.core.errors import InputError
from conrad_coffea.core.names import identifier, is_identifier
from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.signals import EXCESS, RESERVED_PREFIX, Signal, SignalNuisance
from conrad_coffea.method.likelihood.cards import RESERVED_NAMES
from conrad_coffea.method.likelihood.interpolation import parts_needed

__all__ = ["CONTROL", "LARGEST_PULL", "NON_CLOSURE", "REGIONS", "AbcdModel", "build_model", "labelled"]

REGIONS = ("A", "B", "C", "D")
CONTROL = "control"
"""The name of the fifth bin, whose count measures κ."""
NON_CLOSURE = "abcd_non_closure"
TAKEN = {
    *RESERVED_NAMES,
    NON_CLOSURE,
    *(RESERVED_PREFIX + name for name in (*REGIONS, "norm", "high_score", "tail", "kappa", "signal_statistics")),
}
"""What the workspace and the datacard call their own parameters. No systematic may have one of these names."""
EMPTY_START = 0.5
"""In events: where a fit starts in an empty bin. Fits scale a starting yield, which must not be zero."""
LARGEST_PULL = 20.0
"""In standard deviations: the bound on each constrained parameter."""


@dataclass(frozen=True)
class AbcdModel:
    """The Poisson bins by name: the four regions, and the control's measurement of κ if there is one.

    `background` is where a fit starts: the observed yields, and in A the prediction from them with `kappa`.
    `log_normals` are the factors on the background in A at +1σ, and `nuisances` act on the signal; a name in both is
    one parameter. `signal` has the four regions only. No fit should reach `largest_mu`.
    """

    observed: dict[str, float]
    background: dict[str, float]
    kappa: float
    log_normals: dict[str, float]
    signal_name: str
    signal: dict[str, float]
    nuisances: list[SignalNuisance]
    smallest_mu: float
    largest_mu: float

    @property
    def constrained(self) -> list[str]:
        """The parameters with a unit normal constraint."""
        return list(dict.fromkeys([*self.log_normals, *(nuisance.name for nuisance in self.nuisances)]))


def labelled(name: str, label: str) -> str:
    """A parameter's name in the files of one run. pyhf and Combine tie parameters of the same name together.

    >>> labelled("abcd_kappa", "2018"), labelled("met_scale", "2018")
    ('abcd_kappa_2018', 'met_scale')
    """
    return identifier(f"{name}_{label}") if label and name.startswith(RESERVED_PREFIX) else name


def build_model(counting: Counting, signal: Signal | None, label: str = "") -> AbcdModel:
    """The bins, starting values and nuisances of a working point's likelihood, with μ scaling the signal.

    Without a signal, μ is the excess in A. Raises InputError where the control sample leaves κ undefined.
    """
    tested_signal = signal or EXCESS
    observed = dict(zip(REGIONS, map(float, counting.data.values), strict=True))
    constraint = counting.constraint()
    if constraint:
        observed[CONTROL] = float(constraint.count)

    background = {name: count or EMPTY_START for name, count in observed.items()}
    kappa = background[CONTROL] / float(constraint.exposure) if constraint else 1.0
    background["A"] = kappa * background["B"] * background["C"] / background["D"]

    signal_name = identifier(tested_signal.name)
    if signal_name in ("background", "data_obs"):  # The other process, and Combine's name for the data.
        signal_name = "signal"
    signal_rates = dict(zip(REGIONS, tested_signal.rates, strict=True))

    # An excess may be negative. Its bound leaves room below a deficit, but keeps the total in A positive.
    deficit = min(observed["A"] - background["A"], 0.0)
    smallest_excess = deficit - min(observed["A"], background["A"]) / 2
    largest_excess = 10 * (observed["A"] + background["A"] + 10)
    return AbcdModel(
        observed=observed,
        background=background,
        kappa=kappa,
        log_normals={labelled(name, label): factor for name, factor in _log_normals(counting).items()},
        signal_name=signal_name,
        signal=signal_rates,
        nuisances=[replace(nuisance, name=labelled(nuisance.name, label)) for nuisance in tested_signal.nuisances()],
        smallest_mu=0.0 if signal else smallest_excess,
        largest_mu=largest_excess / (signal_rates["A"] or 1.0),
    )


def _log_normals(counting: Counting) -> dict[str, float]:
    """The factor on the background in A at +1σ, for the non-closure and each systematic that changes it."""
    factors = {NON_CLOSURE: 1 + float(counting.non_closure)}
    for name, shift in sorted(counting.systematics.items()):
        if name in TAKEN:
            raise InputError(f'The systematic "{name}" clashes with another parameter of the fit. Rename it.')
        parameter = name if is_identifier(name) else identifier(name)
        factors[parameter] = math.exp(shift)
    return _in_parts({name: factor for name, factor in factors.items() if factor != 1})


def _in_parts(factors: dict[str, float]) -> dict[str, float]:
    """The same log-normals, with each that is too wide for pyhf split into equal parts. The first keeps its name."""
    parts: dict[str, float] = {}
    for name, factor in factors.items():
        part_count = parts_needed(math.log(factor))
        further_names = [f"{RESERVED_PREFIX}part{index}_{name}" for index in range(2, part_count + 1)]
        parts |= dict.fromkeys([name, *further_names], factor ** (1 / math.sqrt(part_count)))
    return parts
