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
    seen = f"{region.observed:,} event{'s' * (region.observed != 1)}"
    return f"With {labels.cuts(region.cuts)}, the data have {seen} where {region.expectation} are expected."


@dataclass(frozen=True)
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
        z, labels = result.z_global, Labels.of(result)
        kind: Kind = "blind" if result.blind else "untested" if z is None else "excess" if z > SIGNIFICANT else "null"
        failed = {check.name for check in result.checks if not check.passed}
        headline, meaning = (
            _headline(result, kind) + ", but a check failed" * bool(failed),
            _meaning(result, bool(failed)),
        )
        title = headline.removesuffix(".") + ("." if z is None else f": {number(z)}σ.")
        names = listed(dict.fromkeys(check.name for check in result.checks if check.name not in failed))
        findings, caveats = list(_findings(result, kind, labels)), list(_caveats(result, labels))
        passed = f"Checks that passed: {names}." if names else ""
        return cls(kind, headline, title, meaning, findings, caveats, passed, _next_step(result, kind))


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


def _meaning(result: Record, doubtful: bool) -> str:
    if result.z_global is None:
        return ""
    p, quote = f"(p = {number(result.p_global, '.2g')})", ", the one to quote" * (not doubtful)
    if result.command == "confirm":
        return (
            f"This is the significance of the excess as the first run fixed it{quote} {p}. "
            "It includes the systematic uncertainties, and needs no trials factor."
        )
    systematics = " and the systematic uncertainties" * (result.z_stat is not None)
    negative = " It is negative since chance alone usually gives a larger excess." * (result.z_global <= -0.05)
    return f"This is the global significance{quote} {p}. It includes the trials factor{systematics}.{negative}"


def _size(excess: Excess, labels: Labels) -> str:
    peaks = {name: excess.location[name].peak for name in excess.features or excess.location if name in excess.location}
    # A long-tailed feature can be purest far from its peak, which would then only confuse.
    where = listed(
        f"{labels.name(name)} = {labels.amount(name, rounded(peak))}"
        for name, peak in peaks.items()
        if not excess.region or excess.region.allows(name, peak)
    )
    events = estimate(excess.events, excess.error, "z,.0f")
    if excess.shape:
        lie = f"They lie {excess.shape.describe()}, which plain cuts can only frame."
        return f"The fit finds {events} events above the background. {lie}"
    return f"The fit finds {events} events above the background{f', with a peak at {where}' * bool(where)}."


def _excluded(result: Record, tail: str, labels: Labels) -> Iterator[str]:
    ranges, luminosity = Survey.of(result).ranges, result.config.for_channel("").luminosity
    if limits := [box.limit for boxes in ranges.values() for box in boxes if math.isfinite(box.limit or math.nan)]:
        low, high = min(limits), max(limits)
        visible = (
            f", or visible cross sections of {rounded(low / luminosity):g} to {rounded(high / luminosity):g} fb"
            if luminosity
            else ""
        )
        yield (
            f"For a signal with {tail} that lies in one range of {listed(map(labels.name, ranges), 'or')}, "
            f"the upper limits at 95% confidence level are {low:,.0f} to {high:,.0f} events{visible}, "
            "depending on the range."
        )


def _findings(result: Record, kind: Kind, labels: Labels) -> Iterator[str]:
    excess, tail = leading(result), labels.cut(result.config.tail_variable, result.config.tail_cut, None)
    if kind == "blind":
        yield f"No data event with {tail} was used."
        if result.checks:
            yield "The background model was fitted to the sideband, and tested in the validation region at its top."
    if excess and kind == "excess":
        yield _size(excess, labels)
    if excess and kind == "excess" and excess.in_spectrum:
        yield (
            f"The excess lies in the spectrum of {labels.name(result.config.tail_variable)}, whatever the events' "
            "features. It rests on the ratio of data to control being known as well as background.spectrum says."
        )
    if excess and excess.region and (kind == "excess" or result.command == "confirm"):
        yield counts(excess.region, labels)
    if excess and kind == "excess" and excess.agreement is not None:
        agree = "agree" if excess.agreement > AGREEMENT else "do not agree"
        yield f"The channels {agree} on its strength (p = {excess.agreement:.2g})."
    if kind == "excess" and (more := len(result.excesses) - 1) > 0:
        yield f"There {'is one further excess' if more == 1 else f'are {more} further excesses'}."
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
            f"The systematic uncertainties absorb an excess that would have {number(result.z_stat)}σ without them. "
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
