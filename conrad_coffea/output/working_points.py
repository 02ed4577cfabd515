"""From counts to the yields and their prediction at each working point."""

from dataclasses import asdict, replace

from conrad_coffea.formats.result import WorkingPoint
from conrad_coffea.method.abcd.counting import Counting, evaluate
from conrad_coffea.method.abcd.regions import Estimate, Regions, closure_uncertainty, contamination, non_closure
from conrad_coffea.output.histograms.regions import EventCounts

__all__ = ["counting", "working_point"]

EVEN_LEAKAGE = Regions(1, 1, 1, 1)
"""Stands in for an unknown signal: as many events in each of B, C and D as in A."""
SEEN_BEFORE = "The trees trained on these events, so the yields are biased and give no significance."


def _non_closure(counts: EventCounts, fpr: float) -> Estimate | None:
    return non_closure(counts.yields("data", fpr, validation=True), counts.modelled(fpr, validation=True))


def counting(counts: EventCounts, fpr: float, *, validation: bool = False) -> Counting:
    """The likelihood's inputs. κ is that of the fitted background model."""
    size = 0.0 if validation or not counts.has("control") else closure_uncertainty(_non_closure(counts, fpr))
    modelled = counts.modelled(fpr, validation=validation) if counts.has("control") else counts.yields("control", fpr)
    data = counts.yields("data", fpr, validation=validation)
    return Counting(data, modelled, size, counts.systematics(fpr, validation=validation))


def working_point(counts: EventCounts, fpr: float, *, validation: bool = False) -> WorkingPoint:
    inputs = counting(counts, fpr, validation=validation)
    data, prediction = inputs.data, evaluate(inputs)
    if counts.reprocessed:
        prediction = replace(prediction, s_over_sqrt_b=None, z_plain=None, z_local=None, note=SEEN_BEFORE)
    found = None if validation or not counts.has("control") else _non_closure(counts, fpr)
    leakages = {"even": EVEN_LEAKAGE} | {f"signal:{signal.name}": signal.yields for signal in counts.signals(fpr)}
    injected = any(sample.injected for sample in counts.samples)
    signal = round(counts.yields("injected", fpr, validation=validation).A)
    return WorkingPoint(
        fpr,
        round(data.A),
        round(data.B),
        round(data.C),
        round(data.D),
        **asdict(prediction),
        non_closure=found.value if found else None,
        non_closure_error=found.error if found else None,
        contamination={
            name: contamination(data, leakage, prediction.kappa or 1.0)
            for name, leakage in leakages.items()
            if not validation
        },
        true_background=round(data.A) - signal if injected else None,
        true_signal=signal if injected else None,
        systematics=inputs.systematics,
    )
