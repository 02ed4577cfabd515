"""The likelihood of one working point, and the local significance that follows from it.

The data are four Poisson counts with the background means

    D = n,   B = n·t₁,   C = n·t₂,   A = κ·ν·n·t₁·t₂.

Here n, t₁ and t₂ are free: the background in D, and the transfer factors to a high score and to the tail.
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
BRACKET_MARGIN = 1e-13
"""The search for the best fit stays this fraction of its range away from the ends, where a logarithm diverges."""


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
        data_are_counts = all(map(math.isclose, self.data.values, self.data.squared_errors))
        if not data_are_counts:
            raise InputError("The data are weighted, but the likelihood needs event counts. Use unweighted data.")
        if not 0 <= self.non_closure < math.inf:
            raise ValueError(f"The non-closure is a relative size, finite and not negative; got {self.non_closure}.")
        if not all(map(math.isfinite, self.systematics.values())):
            raise ValueError(f"The shifts of the systematics must be finite; got {self.systematics}.")
        if self.control is not None:
            for value, variance in zip(self.control.values, self.control.squared_errors, strict=True):
                if value != 0 and variance == 0:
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
            return KappaConstraint(count=0.0, exposure=1 / estimate.error)
        count = (estimate.value / estimate.error) ** 2
        return KappaConstraint(count=count, exposure=count / estimate.value)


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
    measured_kappa = None if counting.control is None else kappa(counting.control)
    applied_kappa = Estimate(value=1.0, error=0.0) if counting.control is None else measured_kappa

    s_over_sqrt_b = None
    if plain and plain.value:
        s_over_sqrt_b = (data.A - plain.value) / math.sqrt(plain.value)

    corrected = None
    z_local = None
    if plain and applied_kappa:
        corrected = _corrected_prediction(plain, applied_kappa, counting.width)
        z_local = _signed_root(data, counting.constraint(), counting.width)

    return Prediction(
        predicted=plain.value if plain else None,
        predicted_error=plain.error if plain else None,
        s_over_sqrt_b=s_over_sqrt_b,
        z_plain=_signed_root(data, constraint=None, width=0.0) if plain else None,
        kappa=measured_kappa.value if measured_kappa else None,
        kappa_error=measured_kappa.error if measured_kappa else None,
        corrected=corrected.value if corrected else None,
        corrected_error=corrected.error if corrected else None,
        z_local=z_local,
        note=_note(plain, applied_kappa),
    )


def _corrected_prediction(plain: Estimate, applied_kappa: Estimate, width: float) -> Estimate:
    """κ·ν·B·C/D, where ν = 1 ± `width` carries the non-closure and the systematics."""
    nu = Estimate(value=1.0, error=width)
    corrected = product(product(plain, applied_kappa), nu)
    # If both κ and B·C/D are zero, the first order gives no error, and the second is taken.
    error = corrected.error or plain.error * applied_kappa.error
    return Estimate(value=corrected.value, error=error)


def _note(plain: Estimate | None, applied_kappa: Estimate | None) -> str | None:
    """Why some numbers of a prediction are undefined or only bounded, if any are."""
    notes = []
    if plain is None:
        notes.append("There is no prediction, as the data's D is empty.")
    elif plain.value == 0:
        notes.append("S/√B is undefined, as the data's B or C is empty and the prediction is zero.")
    if applied_kappa is None:
        notes.append(f"{_NO_KAPPA}.")
    elif applied_kappa.value == 0:
        notes.append("κ is only bounded from above, as the control sample's A is empty or negative.")
    return " ".join(notes) or None


def _signed_root(data: Regions, constraint: KappaConstraint | None, width: float) -> float:
    """The signed root of the likelihood ratio between a free signal in A, which fits exactly, and none.

    The background model is log-linear. Its best fit therefore takes one number of events, the shift, from each of
    A and D, adds it to each of B, C and the control's count, and pulls θ to width·shift. One equation is left:

        (A − shift)(D − shift) / ((B + shift)(C + shift)) = κ·ν,

    with κ = (count + shift)/exposure, or 1 without a constraint, and ν = exp(width²·shift).
    """
    lowered_counts = [data.A, data.D]
    raised_counts = [data.B, data.C]
    log_exposure = 0.0
    if constraint:
        raised_counts.append(constraint.count)
        log_exposure = math.log(constraint.exposure)

    # No fitted mean may be negative.
    lowest_shift = -min(raised_counts)
    highest_shift = min(lowered_counts)
    if lowest_shift == highest_shift:
        return 0.0

    def imbalance(shift: float) -> float:
        """The logarithm of the equation's left side over its right. It falls as the shift rises."""
        log_lowered = sum(math.log(count - shift) for count in lowered_counts)
        log_raised = sum(math.log(count + shift) for count in raised_counts)
        return log_lowered - log_raised + log_exposure - width**2 * shift

    margin = BRACKET_MARGIN * (highest_shift - lowest_shift)
    lowest_shift += margin
    highest_shift -= margin
    if imbalance(lowest_shift) <= 0:
        shift = lowest_shift
    elif imbalance(highest_shift) >= 0:
        shift = highest_shift
    else:
        shift = brentq(imbalance, lowest_shift, highest_shift)

    lowered_deviance = sum(_deviance(count, -shift) for count in lowered_counts)
    raised_deviance = sum(_deviance(count, shift) for count in raised_counts)
    pull = width * shift
    test_statistic = max(lowered_deviance + raised_deviance + pull**2, 0.0)
    return math.copysign(math.sqrt(test_statistic), shift)


def _deviance(count: float, shift: float) -> float:
    """−2 log of the Poisson likelihood at the mean count + shift, relative to that at the count."""
    return 2 * (shift - count * math.log1p(shift / count)) if count else 2 * shift
