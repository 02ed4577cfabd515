"""A result's tables as text, for the terminal, the page and the notebook."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import Contributor, Excess, Goodness, Interval
from conrad_coffea.report.survey import Survey
from conrad_coffea.report.words.abcd import yield_rows
from conrad_coffea.report.words.answer import leading
from conrad_coffea.report.words.labels import Labels
from conrad_coffea.report.words.spectrum import spectrum_sentences
from conrad_coffea.report.words.wording import MISSING, Rows, estimate, interval, number, place, ranked

KINDS = {"control": "control sample", "background": "simulated", "learned": "learned in the sideband"}
GROUPS = {
    "drift": "a drift between the control and the background",
    "simulation": "the rates, slopes and scales of the simulated backgrounds",
    "learned": "differences that the sideband shows too, and that may grow in the tail",
    "migration": "sideband events with a mismeasured tail variable",
    "variations": "your variations of the control and the backgrounds",
    "controls": "the difference between the control groups",
    "spectrum": "the transfer factor from the control to the data",
}


def cutflow_rows(result: Record) -> Rows:
    """A header of cuts, then a row for each dataset. A cut that only some datasets have keeps its place."""
    cuts: list[str] = []
    for counts in result.cutflow.values():
        position = 0
        for cut in counts:
            if cut not in cuts:
                cuts.insert(position, cut)
            position = cuts.index(cut) + 1

    def cell(counts: dict[str, int | None], cut: str) -> str:
        return "blind" if result.blind and cut in counts and counts[cut] is None else number(counts.get(cut), ",")

    rows = [[dataset, *(cell(counts, cut) for cut in cuts)] for dataset, counts in result.cutflow.items()]
    return [["Dataset", *cuts], *rows]


def _location_rows(result: Record, locations: list[dict[str, Interval]]) -> Rows:
    names, labels = dict.fromkeys(name for location in locations for name in location), Labels.of(result)
    return [[labels.heading(name), *(interval(location.get(name)) for location in locations)] for name in names]


def excess_rows(result: Record) -> Rows:
    """A column for each excess, so that many features make the table longer and not wider."""
    excesses = result.excesses or [one for one in [result.leading] if one]
    return [
        ["", *(f"Candidate {place}" for place in range(1, len(excesses) + 1))],
        ["Fitted events", *(estimate(one.events, one.error, ",.0f") for one in excesses)],
        ["Local significance", *(f"{number(one.z_local)}σ" for one in excesses)],
        *_location_rows(result, [one.location for one in excesses]),
    ]


def _range(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return f"up to {high:g}" if high is not None else "any" if low is None else f"above {low:g}"
    return f"{low:g} to {high:g}"


def by_m_rows(result: Record) -> Rows:
    m, excess = result.config.tail_variable, leading(result)
    rows = [[_range(*one.cuts[m]), f"{one.observed:,}", one.expectation] for one in (excess.by_m if excess else ())]
    return [[Labels.of(result).heading(m), "Observed", "Expected"], *rows]


def share_rows(excess: Excess) -> Rows:
    rows = [
        [
            name,
            estimate(one.events, one.error, ",.0f"),
            f"{number(one.z_local)}σ",
            f"{one.observed:,}",
            estimate(one.expected, one.expected_error),
        ]
        for name, one in excess.channels.items()
    ]
    return [["Channel", "Fitted events", "Local significance", "Observed", "Expected"], *rows]


def limit_rows(result: Record) -> Rows:
    labels, luminosity = Labels.of(result), result.config.for_channel("").luminosity
    rows = [
        [
            labels.cut(name, *box.cuts[name]),
            f"{box.observed:,}",
            box.expectation,
            number(box.limit),
            number(box.expected_limit),
            number(box.limit / luminosity if luminosity and box.limit else None, ".3g"),
        ]
        for name, boxes in Survey.of(result).ranges.items()
        for box in boxes
    ]
    header = ["Range", "Observed", "Expected", "Limit [events]", "Expected limit", "Limit [fb]"]
    return [row if luminosity else row[:-1] for row in (header, *rows)]


def channel_rows(result: Record) -> Rows:
    rows = [
        [
            name,
            "blind" if result.blind else f"{number(one.z_global)}σ",
            ", ".join(check.name for check in one.checks if not check.passed) or "none",
        ]
        for name, one in result.channels.items()
    ]
    return [["Channel", "Significance if searched alone", "Failed checks"], *rows]


def check_rows(result: Record) -> Rows:
    rows = [[check.name, "passed" if check.passed else "FAILED", check.message] for check in result.checks]
    return [["Check", "Outcome", "Finding"], *rows]


def goodness(fit: Goodness) -> str:
    return (
        f"The histograms that the background fits worst have χ² = {number(fit.chi2)} "
        f"for {fit.ndof} degrees of freedom (p = {number(fit.p, '.2g')})."
    )


def spectrum(result: Record) -> str:
    assert result.spectrum
    return " ".join(spectrum_sentences(result.spectrum, Labels.of(result)))


def _losses(result: Record) -> list[tuple[str, float]]:
    return [(GROUPS.get(group, group), loss) for group, loss in sorted(result.losses.items(), key=lambda one: -one[1])]


def without_systematics(result: Record) -> str:
    cause = f" The uncertainty that costs most is {_losses(result)[0][0]}." if any(result.losses.values()) else ""
    return f"Without systematic uncertainties, the global significance would be {number(result.z_stat)}σ.{cause}"


def loss_rows(result: Record) -> Rows:
    rows = [[cause, f"{number(loss, '.2f')}σ"] for cause, loss in _losses(result)]
    return [["Uncertainty", "Local significance lost to it alone"], *rows]


def contributor_rows(result: Record, events: Sequence[Contributor]) -> Rows:
    origins = dict.fromkeys(name for event in events for name in event.origin)
    variables = dict.fromkeys(name for event in events for name in event.values)
    rows = [
        [
            event.dataset,
            number(event.share, ".0%"),
            *(str(event.origin.get(name, MISSING)) for name in origins),
            *(number(event.values.get(name), ".5g") for name in variables),
            event.file,
        ]
        for event in events
    ]
    return [["Dataset", "Share", *origins, *map(Labels.of(result).heading, variables), "File"], *rows]


def component_rows(result: Record) -> Rows:
    rows = [
        [
            one.name,
            KINDS.get(one.kind, one.kind),
            number(one.sideband, ",.0f"),
            "blind" if result.blind else number(one.tail, ",.0f"),
        ]
        for one in result.components
    ]
    return [["Component", "Source", "Events in the sideband", "Events in the tail"], *rows]


def learned_rows(result: Record) -> Rows:
    learned = [one for one in result.components if one.location]
    return [["", *(one.name for one in learned)], *_location_rows(result, [one.location for one in learned])]


def nuisance_rows(result: Record) -> Rows:
    rows = [
        [
            one.name,
            one.group,
            number(one.size, ".2%"),
            f"{number(one.pull, '+z.2f')} ± {number(one.error, '.2f')}",
            number(one.impact, "+z.2f"),
        ]
        for one in ranked(result.nuisances)
    ]
    return [row[:-1] if result.blind else row for row in (["Parameter", "Group", "Prior", "Pull", "Impact"], *rows)]


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}: {_plain(item)}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value)) or MISSING
    return number(value, ".6g") if value is None or isinstance(value, float) else str(value) or MISSING


def dataset_rows(result: Record) -> Rows:
    """A column for each field of `Reading` that says something of any dataset."""
    cells = [{key: _plain(value) for key, value in asdict(one).items()} for one in result.datasets.values()]
    keys = [key for key in (cells[0] if cells else ()) if any(row[key] != MISSING for row in cells)]
    rows = [[name, *(row[key] for key in keys)] for name, row in zip(result.datasets, cells, strict=True)]
    return [["Dataset", *(key.replace("_", " ") for key in keys)], *rows]


def skipped_rows(result: Record) -> Rows:
    return [["Dataset", "File", "Reason"], *([one.dataset, place(one), one.reason] for one in result.skipped)]


def input_rows(result: Record) -> Rows:
    rows = [[one.dataset, one.role, one.file, one.tree or MISSING, number(one.entries, ",")] for one in result.inputs]
    return [["Dataset", "Role", "File", "Tree", "Entries"], *rows]


def details(result: Record) -> Iterator[tuple[str, Rows]]:
    """What the terminal and a notebook show after the answer, in the page's order: sentences, each with its table."""
    if result.excesses:
        yield (
            "The fit, with each variable's peak and 68% range. Local means before the trials factor.",
            excess_rows(result),
        )
    if (excess := leading(result)) and result.excesses:
        if excess.by_m:
            events = "All events" if excess.in_spectrum else "The events that pass the excess's cuts on the features"
            yield f"{events}:", by_m_rows(result)
        if len(excess.channels) > 1:
            yield (
                f"By channel, where a common signal strength has p = {number(excess.agreement, '.2g')}:",
                share_rows(excess),
            )
    if result.spectrum:
        yield spectrum(result), []
    if result.goodness:
        yield goodness(result.goodness), []
    if result.z_stat is not None:
        yield without_systematics(result), []
    if points := result.working_points or result.validation_points:
        where = "" if result.working_points else ", with the validation region in place of the tail"
        yield f"The paper's ABCD method is a cross-check{where}. κ·B·C/D predicts A.", yield_rows(points)
        yield from ((f"At {point.fpr:g}: {point.note}", []) for point in points if point.note)
    elif not result.channels:
        yield "Events after each cut:", cutflow_rows(result)
