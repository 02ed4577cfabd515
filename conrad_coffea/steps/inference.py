"""From counts to the answer: yields at each working point, the global significance, the checks and the verdict."""

from dataclasses import asdict, dataclass, field, replace

from scipy.special import ndtr

from conrad_coffea.formats.result import Step, WorkingPoint
from conrad_coffea.significance import checks
from conrad_coffea.significance.checks import Check
from conrad_coffea.stats.abcd import Estimate, Regions, contamination, kappa
from conrad_coffea.stats.likelihood import Counting, evaluate
from conrad_coffea.steps.counting import EventCounts

__all__ = ["Findings", "counting", "infer", "sequential_z", "verdict", "working_point"]

EVEN_LEAKAGE = Regions(1, 1, 1, 1)
"""Stands in for an unknown signal: as many events in each of B, C and D as in A."""


@dataclass(frozen=True)
class Findings:
    """The fields of a result that come from the counts."""

    working_points: list[WorkingPoint] = field(default_factory=list)
    validation_points: list[WorkingPoint] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    checks_passed: bool | None = None
    z_global: float | None = None
    p_global: float | None = None


def _non_closure(counts: EventCounts, fpr: float) -> Estimate | None:
    return checks.non_closure(*(counts.yields(name, fpr, validation=True) for name in ("data", "control")))


def counting(counts: EventCounts, fpr: float, *, validation: bool = False) -> Counting:
    """The likelihood's inputs. Its non-closure is the part of the measured one that statistics do not explain."""
    found = None if validation else _non_closure(counts, fpr)
    size = checks.unexplained(found) if found else 0.0
    data, control = (counts.yields(name, fpr, validation=validation) for name in ("data", "control"))
    return Counting(data, control, size)


def working_point(counts: EventCounts, fpr: float, *, validation: bool = False) -> WorkingPoint:
    inputs = counting(counts, fpr, validation=validation)
    data, prediction = inputs.data, evaluate(inputs)
    found = None if validation else _non_closure(counts, fpr)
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
    )


def sequential_z(counts: EventCounts) -> float:
    return checks.combine(counts.step_tables().excess(zone=2))


def infer(counts: EventCounts, working_points: tuple[float, ...]) -> Findings:
    if not counts.has("data"):
        return Findings()
    model, variable = counts.model, counts.model.variables.tail
    spectrum = model.spectrum
    findings = Findings(
        working_points=[] if spectrum.blind else [working_point(counts, fpr) for fpr in working_points],
        validation_points=[working_point(counts, fpr, validation=True) for fpr in working_points],
    )
    if not counts.has("control"):
        return findings
    tables = counts.step_tables()
    in_validation = tables.excess(zone=1)
    region = f"{spectrum.validation_cut:g} < {variable} ≤ {spectrum.tail_cut:g}"
    made = [
        checks.independence_check({fpr: kappa(counts.yields("control", fpr)) for fpr in working_points}, variable),
        checks.closure_check(checks.combine(in_validation), region),
    ]
    by_step = in_validation if spectrum.blind else tables.excess(zone=2)
    if not spectrum.blind:
        z_global = checks.combine(by_step)
        beyond_drift = checks.combine(counts.step_tables(drawn_ranks=True).beyond_drift())
        made.append(checks.drift_check(z_global, beyond_drift, variable))
        findings = replace(findings, z_global=z_global, p_global=float(ndtr(-z_global)))
    steps = [
        Step(step, bet.guess.learner, bet.guess.evidence, float(z))
        for step, (bet, z) in enumerate(zip(model.sequence.bets, by_step, strict=True), model.sequence.first)
    ]
    return replace(findings, steps=steps, checks=made, checks_passed=all(check.passed for check in made))


def verdict(findings: Findings, blind: bool, injected: bool) -> str:
    z = findings.z_global
    if blind:
        text = "Blind: the tail was not looked at."
    elif z is None:
        text = "No global significance: that needs both data and a control sample."
    elif z <= checks.EXCESS:
        text = f"No significant excess: global significance {z:.1f}σ."
    else:
        text = f"{'A discovery-level excess' if z >= 5 else 'Evidence of an excess'}: global significance {z:.1f}σ."
    if failed := [check.name for check in findings.checks if not check.passed]:
        text += f" FAILED CHECK: {', '.join(failed)}. Do not trust this result until that is understood."
    elif findings.checks:
        text += " All checks passed."
    return text + (" Simulated signal was mixed into the data." if injected else "")
