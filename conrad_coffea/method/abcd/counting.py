"""The likelihood of one working point, and the local significance that follows from it.

The data are four Poisson counts with the background means

    D = n,   B = n·t₁,   C = n·t₂,   A = κ·ν·n·t₁·t₂.

The non-closure and the systematics give ν = (1 + non_closure)^θ₀ · exp(Σ shiftᵢ·θᵢ), with each θ a unit normal.
The control sample measures κ as a fifth Poisson count, which unlike a normal constraint stays sound when the control
has only a few events in A. The significance is asymptotic: with two or three events expected there, background
passes 2σ in about 6% of experiments, not 2.3%.
"""

import math
from dataclasses import dataclass, field

from scipy.optimize import brentq

from conrad_coffea.core.errors import InputError
from conrad_coffea.method.abcd.regions import Estimate, Regions, kappa, plain_prediction, product

__all__ = ["Counting", "KappaConstraint", "Prediction", "evaluate"]

_NO_KAPPA = "κ is undefined, as the control sample's B, C or D is empty or negative"


@dataclass(frozen=True)
class KappaConstraint:
    """The control sample as one Poisson measurement: `count` events seen where `exposure`·κ are expected.

    The count is the effective one, (κ/error)², so the measurement has κ's value and error. With nothing in the
    control's A the count is zero, and one event stands for the κ that one control event in A would give.
    """

    count: float
    exposure: float


@dataclass(frozen=True)
class Counting:
    """What the likelihood of one working point needs. Without a control sample, κ is exactly 1.

    `systematics` has, by nuisance, the signed shift of log(prediction in A) at +1σ. A name that starts with `abcd_`
    belongs to this run. Any other is shared between runs, and with the signal's variations NAME_up and NAME_down.
    """

    data: Regions
    control: Regions | None
    non_closure: float = 0.0
    systematics: dict[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not all(map(math.isclose, self.data.values, self.data.squared_errors)):
            raise InputError("The data are weighted, but the likelihood needs event counts. Use unweighted data.")
        if not 0 <= self.non_closure < math.inf:
            raise ValueError(f"The non-closure is a relative size, finite and not negative; got {self.non_closure}.")
        if not all(map(math.isfinite, self.systematics.values())):
            raise ValueError(f"The shifts of the systematics must be finite; got {self.systematics}.")
        if self.control is not None and any(
            value != 0 and variance == 0
            for value, variance in zip(self.control.values, self.control.squared_errors, strict=True)
        ):
            raise ValueError(f"Each filled region of the control sample needs a variance: {self.control}.")

    @property
    def width(self) -> float:
        """The standard deviation of log ν. The data see only that sum, so its terms act as one nuisance."""
        return math.hypot(math.log1p(self.non_closure), *self.systematics.values())

    def constraint(self) -> KappaConstraint | None:
        """The measurement of κ, or None without a control sample. Raises InputError where κ is undefined."""
        if self.control is None:
            return None
        estimate = kappa(self.control)
        if estimate is None:
            raise InputError(f"{_NO_KAPPA}. Use a looser working point or a larger control sample.")
        if estimate.value == 0:
            return KappaConstraint(0.0, 1 / estimate.error)
        count = (estimate.value / estimate.error) ** 2
        return KappaConstraint(count, count / estimate.value)


@dataclass(frozen=True)
class Prediction:
    """The background in A and the significance of the excess. What is undefined is None, and `note` says why.

    `predicted`, `s_over_sqrt_b` and `z_plain` take score and tail variable to be independent. `corrected` and
    `z_local` include κ, the non-closure and the systematics. Both z are signed roots of the profile likelihood ratio.
    """

    predicted: float | None = None
    predicted_error: float | None = None
    s_over_sqrt_b: float | None = None
    z_plain: float | None = None
    kappa: float | None = None
    kappa_error: float | None = None
    corrected: float | None = None
    corrected_error: float | None = None
    z_local: float | None = None
    note: str | None = None


def evaluate(counting: Counting) -> Prediction:
    """Predict the background in A, and test it against a signal in A alone."""
    data = counting.data
    plain = plain_prediction(data)
    measured = None if counting.control is None else kappa(counting.control)
    factor = Estimate(1.0, 0.0) if counting.control is None else measured

    corrected = z_local = None
    if plain and factor:
        corrected = product(product(plain, factor), Estimate(1.0, counting.width))
        corrected = Estimate(corrected.value, corrected.error or plain.error * factor.error)
        z_local = _signed_root(data, counting.constraint(), counting.width)

    return Prediction(
        predicted=plain.value if plain else None,
        predicted_error=plain.error if plain else None,
        s_over_sqrt_b=(data.A - plain.value) / math.sqrt(plain.value) if plain and plain.value else None,
        z_plain=_signed_root(data, None, 0.0) if plain else None,
        kappa=measured.value if measured else None,
        kappa_error=measured.error if measured else None,
        corrected=corrected.value if corrected else None,
        corrected_error=corrected.error if corrected else None,
        z_local=z_local,
        note=_note(plain, factor),
    )


def _note(plain: Estimate | None, factor: Estimate | None) -> str | None:
    notes = []
    if plain is None:
        notes.append("There is no prediction, as the data's D is empty.")
    elif plain.value == 0:
        notes.append("S/√B is undefined, as the data's B or C is empty and the prediction is zero.")
    if factor is None:
        notes.append(f"{_NO_KAPPA}.")
    elif factor.value == 0:
        notes.append("κ is only bounded from above, as the control sample's A is empty or negative.")
    return " ".join(notes) or None


def _signed_root(data: Regions, constraint: KappaConstraint | None, width: float) -> float:
    """The signed root of the likelihood ratio between a free signal in A, which fits exactly, and none.

    The background model is log-linear. Its best fit therefore takes one number of events, the shift, from each of
    A and D, adds it to each of B, C and the control's count, and pulls θ to width·shift: one equation is left.
    """
    falling = [data.A, data.D]
    rising = [data.B, data.C, *([constraint.count] if constraint else [])]
    log_exposure = math.log(constraint.exposure) if constraint else 0.0
    lowest, highest = -min(rising), min(falling)
    if lowest == highest:
        return 0.0

    def imbalance(shift: float) -> float:
        logs = sum(math.log(count - shift) for count in falling) - sum(math.log(count + shift) for count in rising)
        return logs + log_exposure - width**2 * shift

    margin = 1e-13 * (highest - lowest)
    lowest, highest = lowest + margin, highest - margin
    if imbalance(lowest) <= 0:
        shift = lowest
    elif imbalance(highest) >= 0:
        shift = highest
    else:
        shift = brentq(imbalance, lowest, highest)
    deviance = sum(_deviance(count, -shift) for count in falling) + sum(_deviance(count, shift) for count in rising)
    return math.copysign(math.sqrt(max(deviance + (width * shift) ** 2, 0.0)), shift)


def _deviance(count: float, shift: float) -> float:
    """−2 log of the Poisson likelihood at the mean count + shift, relative to that at the count."""
    return 2 * (shift - count * math.log1p(shift / count)) if count else 2 * shift
