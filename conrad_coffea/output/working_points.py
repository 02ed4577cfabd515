"""From counts to the yields and their prediction at each working point."""

from dataclasses import asdict, replace

from conrad_coffea.formats.result import WorkingPoint
from conrad_coffea.method.abcd.correction import Correction
from conrad_coffea.method.abcd.counting import Counting, evaluate
from conrad_coffea.method.abcd.regions import Estimate, Regions, contamination, non_closure
from conrad_coffea.output.histograms.regions import EventCounts

__all__ = ["correction", "counting", "working_point"]

EVEN_LEAKAGE = Regions(1, 1, 1, 1)
"""Stands in for an unknown signal: as many events in each of B, C and D as in A."""
SEEN_BEFORE = "The trees trained on these events, so the yields are biased and give no significance."


def correction(counts: EventCounts, fpr: float) -> Correction:
    return Correction(
        fpr=fpr,
        yields=counts.modelled(fpr),
        systematics=counts.systematics(fpr),
        validation_yields=counts.modelled(fpr, validation=True),
        validation_systematics=counts.systematics(fpr, validation=True),
    )


def counting(counts: EventCounts, fpr: float, *, validation: bool = False) -> Counting:
    """The likelihood's inputs. κ is that of the fitted background model."""
    data = counts.yields("data", fpr, validation=validation)
    if not counts.has("control"):
        return Counting(data, counts.yields("control", fpr))
    if validation:
        return correction(counts, fpr).validation_counting(data)
    return correction(counts, fpr).counting(data, counts.yields("data", fpr, validation=True))


def working_point(counts: EventCounts, fpr: float, *, validation: bool = False) -> WorkingPoint:
    """With `validation`, the validation region takes the place of the tail."""
    inputs = counting(counts, fpr, validation=validation)
    data = inputs.data
    prediction = evaluate(inputs)
    if counts.reprocessed:
        prediction = replace(prediction, s_over_sqrt_b=None, z_plain=None, z_local=None, note=SEEN_BEFORE)

    mismatch = None
    biases = {}
    if not validation:
        mismatch = _non_closure(counts, fpr) if counts.has("control") else None
        leakages = {"even": EVEN_LEAKAGE} | {f"signal:{signal.name}": signal.yields for signal in counts.signals(fpr)}
        biases = {name: contamination(data, leakage, prediction.kappa or 1.0) for name, leakage in leakages.items()}

    true_signal = None
    true_background = None
    if any(sample.injected for sample in counts.samples):
        true_signal = round(counts.yields("injected", fpr, validation=validation).A)
        true_background = round(data.A) - true_signal
    return WorkingPoint(
        fpr=fpr,
        A=round(data.A),
        B=round(data.B),
        C=round(data.C),
        D=round(data.D),
        **asdict(prediction),
        non_closure=mismatch.value if mismatch else None,
        non_closure_error=mismatch.error if mismatch else None,
        contamination=biases,
        true_background=true_background,
        true_signal=true_signal,
        systematics=inputs.systematics,
    )


def _non_closure(counts: EventCounts, fpr: float) -> Estimate | None:
    """How far the prediction misses the data in the validation region."""
    return non_closure(counts.yields("data", fpr, validation=True), counts.modelled(fpr, validation=True))
