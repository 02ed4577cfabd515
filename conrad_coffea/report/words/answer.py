"""What a reader needs first: the verdict, what was found or excluded, what to beware of, and the next step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import AGREEMENT, DISCOVERY, SIGNIFICANT, Excess, Region
from conrad_coffea.report.survey import Survey
from conrad_coffea.report.words.labels import Labels, listed
from conrad_coffea.report.words.spectrum import untested_departure
from conrad_coffea.report.words.wording import estimate, number, rounded

__all__ = ["Answer", "counts", "leading"]

Kind: TypeAlias = Literal["excess", "null", "blind", "untested"]


def leading(result: Record) -> Excess | None:
    return result.excesses[0] if result.excesses else result.leading


def counts(region: Region, labels: Labels) -> str:
    observed = "1 event" if region.observed == 1 else f"{region.observed:,} events"
    return f"With {labels.cuts(region.cuts)}, the data have {observed} where {region.expectation} are expected."


@dataclass(frozen=True, kw_only=True)
class Answer:
    kind: Kind
    headline: str
    title: str
    """The headline with the significance, as a sentence."""
    meaning: str
    """Of the significance."""
    findings: list[str]
    caveats: list[str]
    passed: str
    next_step: str
    """Commands stand between backticks."""

    @classmethod
    def of(cls, result: Record) -> Self:
        labels = Labels.of(result)
        kind = _kind(result)
        failed = {check.name for check in result.checks if not check.passed}
        passed = listed(dict.fromkeys(check.name for check in result.checks if check.name not in failed))
        headline = _headline(result, kind)
        if failed:
            headline += ", but a check failed"
        significance = "" if result.z_global is None else f": {number(result.z_global)}σ"
        return cls(
            kind=kind,
            headline=headline,
            title=f"{headline.removesuffix('.')}{significance}.",
            meaning=_meaning(result, is_doubtful=bool(failed)),
            findings=list(_findings(result, kind, labels)),
            caveats=list(_caveats(result, labels)),
            passed=f"Checks that passed: {passed}." if passed else "",
            next_step=_next_step(result, kind),
        )


def _kind(result: Record) -> Kind:
    if result.blind:
        return "blind"
    if result.z_global is None:
        return "untested"
    return "excess" if result.z_global > SIGNIFICANT else "null"


def _headline(result: Record, kind: Kind) -> str:
    if kind == "untested" or result.command == "skim":
        return result.verdict
    if kind == "blind":
        return "Blind: the tail was not looked at"
    if result.command == "confirm":
        return "The excess is confirmed" if kind == "excess" else "The excess is not confirmed"
    if kind == "null":
        return "No significant excess"
    return "A discovery-level excess" if (result.z_global or 0) >= DISCOVERY else "Evidence of an excess"


def _meaning(result: Record, is_doubtful: bool) -> str:
    if result.z_global is None:
        return ""
    p_value = f"(p = {number(result.p_global, '.2g')})"
    to_quote = "" if is_doubtful else ", the one to quote"
    if result.command == "confirm":
        return (
            f"This is the significance of the excess as the first run fixed it{to_quote} {p_value}. "
            "It includes the systematic uncertainties, and needs no trials factor."
        )
    systematics = "" if result.z_stat is None else " and the systematic uncertainties"
    meaning = f"This is the global significance{to_quote} {p_value}. It includes the trials factor{systematics}."
    if result.z_global <= -0.05:
        meaning += " It is negative since chance alone usually gives a larger excess."
    return meaning


def _size(excess: Excess, labels: Labels) -> str:
    size = f"The fit finds {estimate(excess.events, excess.error, 'z,.0f')} events above the background"
    if excess.shape:
        return f"{size}. They lie {excess.shape.describe()}."
    peaks = {name: excess.location[name].peak for name in excess.features or excess.location if name in excess.location}
    # A long-tailed feature can be purest far from its peak, which would then only confuse.
    where = listed(
        f"{labels.name(name)} = {labels.amount(name, rounded(peak))}"
        for name, peak in peaks.items()
        if not excess.region or excess.region.allows(name, peak)
    )
    return f"{size}, with a peak at {where}." if where else f"{size}."


def _excess_findings(result: Record, excess: Excess, labels: Labels) -> Iterator[str]:
    yield _size(excess, labels)
    if excess.in_spectrum:
        yield (
            f"The excess lies in the spectrum of {labels.name(result.config.tail_variable)}, whatever the events' "
            "features. It rests on the ratio of data to control being known as well as background.spectrum says."
        )
    if excess.region:
        yield counts(excess.region, labels)
    if excess.agreement is not None:
        agree = "agree" if excess.agreement > AGREEMENT else "do not agree"
        yield f"The channels {agree} on its strength (p = {excess.agreement:.2g})."
    further_count = len(result.excesses) - 1
    if further_count == 1:
        yield "There is one further excess."
    elif further_count > 1:
        yield f"There are {further_count} further excesses."


def _excluded(result: Record, tail: str, labels: Labels) -> Iterator[str]:
    ranges = Survey.of(result).ranges
    limits = [box.limit for boxes in ranges.values() for box in boxes if box.limit and math.isfinite(box.limit)]
    if not limits:
        return
    lowest = min(limits)
    highest = max(limits)
    amounts = f"{lowest:,.0f} to {highest:,.0f} events"
    luminosity = result.config.for_channel("").luminosity
    if luminosity:
        amounts += f", or visible cross sections of {rounded(lowest / luminosity):g} to "
        amounts += f"{rounded(highest / luminosity):g} fb"
    yield (
        f"For a signal with {tail} that lies in one range of {listed(map(labels.name, ranges), 'or')}, "
        f"the upper limits at 95% confidence level are {amounts}, depending on the range."
    )


def _findings(result: Record, kind: Kind, labels: Labels) -> Iterator[str]:
    excess = leading(result)
    tail = labels.cut(result.config.tail_variable, result.config.tail_cut, None)
    if kind == "blind":
        yield f"No data event with {tail} was used."
        if result.checks:
            yield "The background model was fitted to the sideband, and tested in the validation region at its top."
    if excess and kind == "excess":
        yield from _excess_findings(result, excess, labels)
    elif excess and excess.region and result.command == "confirm":
        yield counts(excess.region, labels)
    if kind == "null":
        yield from _excluded(result, tail, labels)


def _caveats(result: Record, labels: Labels) -> Iterator[str]:
    for name, count in result.injected.items():
        yield (
            f"Simulated signal is mixed into the data: {count.tail:,} events of {name} in the tail, "
            f"and {count.sideband:,} in the sideband."
        )
    if result.hidden:
        yield (
            f"Without the systematic uncertainties, the largest excess would have {number(result.z_stat)}σ. "
            + counts(result.hidden, labels)
        )
    if result.spectrum and result.spectrum.departs_untested:
        yield untested_departure(result.spectrum, labels)
    if result.stray_events:
        yield f"Data events that lie far beyond all background: {result.stray_events:,}. The report lists them."
    if result.skipped:
        yield f"Not all input was read. Files or chunks that were skipped: {len(result.skipped):,}."


def _next_step(result: Record, kind: Kind) -> str:
    if not all(check.passed for check in result.checks):
        before = "look at the tail" if kind == "blind" else "quote this result"
        return f"Find the cause of each failed check, and repeat the run, before you {before}."
    if result.command == "skim":
        return (
            "Compare the features of the data and the control. Then test the background model with "
            "`conrad run DATASETS -o DIR --blind`."
        )
    if kind == "blind":
        return (
            "See which signals the search could find with `conrad reach DATASETS -o DIR`. "
            "Once the settings are final, repeat `conrad run` without `--blind`."
        )
    if kind == "untested":
        return "Add the missing data or control sample, and repeat the command."
    if result.command == "confirm":
        return "Quote this test beside the search that found the excess. Its likelihood is in `statistics/excess.json`."
    if kind == "null":
        return "Set limits on your own signals with `conrad limit DATASETS -o DIR`."
    return (
        "Look at the events that contribute most. Then test this same excess on other data with "
        "`conrad confirm RUN_DIR DATASETS -o DIR`."
    )
