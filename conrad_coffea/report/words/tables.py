"""A result's tables as text, for the terminal, the page and the notebook."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

from conrad_coffea.formats.provenance import Reading
from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import Contributor, Excess, Goodness, Interval
from conrad_coffea.report.survey import Survey
from conrad_coffea.report.words.abcd import yield_rows
from conrad_coffea.report.words.answer import leading
from conrad_coffea.report.words.labels import Labels
from conrad_coffea.report.words.spectrum import spectrum_sentences
from conrad_coffea.report.words.wording import MISSING, Rows, estimate, interval, number, place, ranked

ABCD_REGIONS = (
    "A counts the tail's events that pass a cut on the anomaly score, and C those that fail it. B and D are the same "
    "in the sideband. κ·B·C/D predicts A, with a correction κ from the fitted background."
)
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
    labels = Labels.of(result)
    names = dict.fromkeys(name for location in locations for name in location)
    return [[labels.heading(name), *(interval(location.get(name)) for location in locations)] for name in names]


def excess_rows(result: Record) -> Rows:
    """A column for each excess, so that many features make the table longer and not wider."""
    excesses = result.excesses or ([result.leading] if result.leading else [])
    return [
        ["", *(f"Candidate {rank}" for rank in range(1, len(excesses) + 1))],
        ["Fitted events", *(estimate(excess.events, excess.error, ",.0f") for excess in excesses)],
        ["Local significance", *(f"{number(excess.z_local)}σ" for excess in excesses)],
        *_location_rows(result, [excess.location for excess in excesses]),
    ]


def _range(low: float | None, high: float | None) -> str:
    if high is None:
        return "any" if low is None else f"above {low:g}"
    return f"up to {high:g}" if low is None else f"{low:g} to {high:g}"


def by_m_rows(result: Record) -> Rows:
    tail_variable = result.config.tail_variable
    excess = leading(result)
    regions = excess.by_m if excess else []
    rows = [[_range(*region.cuts[tail_variable]), f"{region.observed:,}", region.expectation] for region in regions]
    return [[Labels.of(result).heading(tail_variable), "Observed", "Expected"], *rows]


def share_rows(excess: Excess) -> Rows:
    rows = [
        [
            channel,
            estimate(share.events, share.error, ",.0f"),
            f"{number(share.z_local)}σ",
            f"{share.observed:,}",
            estimate(share.expected, share.expected_error),
        ]
        for channel, share in excess.channels.items()
    ]
    return [["Channel", "Fitted events", "Local significance", "Observed", "Expected"], *rows]


def limit_rows(result: Record) -> Rows:
    labels = Labels.of(result)
    luminosity = result.config.for_channel("").luminosity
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
            "blind" if result.blind else f"{number(channel.z_global)}σ",
            ", ".join(check.name for check in channel.checks if not check.passed) or "none",
        ]
        for name, channel in result.channels.items()
    ]
    return [["Channel", "Significance if searched alone", "Failed checks"], *rows]


def check_rows(result: Record) -> Rows:
    rows = [[check.name, "passed" if check.passed else "FAILED", check.message] for check in result.checks]
    return [["Check", "Outcome", "Finding"], *rows]


def goodness(fit: Goodness) -> str:
    return (
        f"The histograms that the background fits worst have χ² = {number(fit.chi2)} "
        f"for {fit.ndof} degrees of freedom. Their p-value, multiplied by the number of features, is "
        f"{'at least 1' if fit.p >= 1 else number(fit.p, '.2g')}."
    )


def spectrum(result: Record) -> str:
    assert result.spectrum
    return " ".join(spectrum_sentences(result.spectrum, Labels.of(result)))


def _losses(result: Record) -> list[tuple[str, float]]:
    """Each cause in words with its loss, the largest first."""
    groups = sorted(result.losses, key=result.losses.__getitem__, reverse=True)
    return [(GROUPS.get(group, group), result.losses[group]) for group in groups]


def without_systematics(result: Record) -> str:
    sentence = (
        "If the background's change from sideband to tail were known exactly, the global significance would be "
        f"{number(result.z_stat)}σ."
    )
    if not any(result.losses.values()):
        return sentence
    largest_cause, _ = _losses(result)[0]
    return f"{sentence} The uncertainty that costs most is {largest_cause}."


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
            component.name,
            KINDS.get(component.kind, component.kind),
            number(component.sideband, ",.0f"),
            "blind" if result.blind else number(component.tail, ",.0f"),
        ]
        for component in result.components
    ]
    return [["Component", "Source", "Events in the sideband", "Events in the tail"], *rows]


def learned_rows(result: Record) -> Rows:
    learned = [component for component in result.components if component.location]
    header = ["", *(component.name for component in learned)]
    return [header, *_location_rows(result, [component.location for component in learned])]


def nuisance_rows(result: Record) -> Rows:
    rows = [
        [
            nuisance.name,
            nuisance.group,
            number(nuisance.size, ".2%"),
            f"{number(nuisance.pull, '+z.2f')} ± {number(nuisance.error, '.2f')}",
            number(nuisance.impact, "+z.2f"),
        ]
        for nuisance in ranked(result.nuisances)
    ]
    header = ["Parameter", "Group", "Prior", "Pull", "Impact"]
    return [row[:-1] if result.blind else row for row in (header, *rows)]


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}: {_cell(entry)}" for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value)) or MISSING
    if value is None or isinstance(value, float):
        return number(value, ".6g")
    return str(value) or MISSING


def dataset_rows(result: Record) -> Rows:
    """A column for each field of `Reading` that says something of any dataset."""
    columns = [["Dataset", *result.datasets]]
    for field in fields(Reading):
        cells = [_cell(getattr(reading, field.name)) for reading in result.datasets.values()]
        if any(cell != MISSING for cell in cells):
            columns.append([field.name.replace("_", " "), *cells])
    return [list(row) for row in zip(*columns, strict=True)]


def skipped_rows(result: Record) -> Rows:
    rows = [[skipped.dataset, place(skipped), skipped.reason] for skipped in result.skipped]
    return [["Dataset", "File", "Reason"], *rows]


def input_rows(result: Record) -> Rows:
    rows = [
        [source.dataset, source.role, source.file, source.tree or MISSING, number(source.entries, ",")]
        for source in result.inputs
    ]
    return [["Dataset", "Role", "File", "Tree", "Entries"], *rows]


def _excess_details(result: Record) -> Iterator[tuple[str, Rows]]:
    excess = result.excesses[0]
    yield "The fit, with each variable's peak and 68% range. Local means before the trials factor.", excess_rows(result)
    if excess.by_m:
        events = "All events" if excess.in_spectrum else "The events that pass the excess's cuts on the features"
        yield f"{events}:", by_m_rows(result)
    if len(excess.channels) > 1:
        agreement = number(excess.agreement, ".2g")
        yield f"By channel, where a common signal strength has p = {agreement}:", share_rows(excess)


def details(result: Record) -> Iterator[tuple[str, Rows]]:
    """What the terminal and a notebook show after the answer, in the page's order: sentences, each with its table."""
    if result.excesses:
        yield from _excess_details(result)
    if result.spectrum:
        yield spectrum(result), []
    if result.goodness:
        yield goodness(result.goodness), []
    if result.z_stat is not None:
        yield without_systematics(result), []
    points = result.working_points or result.validation_points
    if points:
        where = "" if result.working_points else ", with the validation region in place of the tail"
        yield f"The paper's ABCD method is a cross-check{where}. {ABCD_REGIONS}", yield_rows(points)
        yield from ((f"At {point.fpr:g}: {point.note}", []) for point in points if point.note)
    elif not result.channels:
        yield "Events after each cut:", cutflow_rows(result)
