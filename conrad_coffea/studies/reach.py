"""What the search could discover or exclude, before the data's tail is looked at."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.threads import one_thread
from conrad_coffea.execution.cache import versions
from conrad_coffea.execution.pools import Execution
from conrad_coffea.significance.old.limits import expected_limits
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.excess.findings import Check, selection
from conrad_coffea.significance.global_test import blind_test, tail_search
from conrad_coffea.significance.sensitivity.expected import with_expected_tail
from conrad_coffea.significance.sensitivity.reach import Curve, Tile, events_needed, first_estimate, reach_map
from conrad_coffea.significance.sensitivity.signals import tailor
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource
from conrad_coffea.steps.test import fitting
from conrad_coffea.studies.context import FORMAT, open_study
from conrad_coffea.studies.signals import SignalModel, batches, load_signal, signal_names

__all__ = ["ReachStudy", "SignalReach", "reach"]


@dataclass(frozen=True)
class SignalReach:
    """Events are those in the tail, and cross sections are in pb. None is out of reach, or lacks a normalisation."""

    events_3_sigma: float | None
    events_5_sigma: float | None
    cross_section_3_sigma: float | None
    cross_section_5_sigma: float | None
    expected_limit: list[float]
    """In events, at −2σ, −1σ, the median, +1σ and +2σ."""
    expected_cross_section_limit: list[float] | None
    parameters: dict[str, float]


@dataclass(frozen=True)
class ReachStudy:
    seed: int
    expected_events: float
    """Of the background in the tail."""
    signals: dict[str, SignalReach]
    map: list[Tile]
    failed_checks: list[str]

    def summary(self) -> str:
        def shown(events: float | None, cross_section: float | None) -> str:
            return (
                "out of reach"
                if events is None
                else f"{events:,.0f} events" + f" ({cross_section or 0:.3g} pb)" * bool(cross_section)
            )

        lines = [f"Blind. About {self.expected_events:,.0f} background events are expected in the tail."]
        for name, one in self.signals.items():
            three, five = (
                shown(one.events_3_sigma, one.cross_section_3_sigma),
                shown(one.events_5_sigma, one.cross_section_5_sigma),
            )
            limit = shown(one.expected_limit[2], (one.expected_cross_section_limit or [0] * 3)[2])
            lines.append(f"{name}: 3σ from {three}, 5σ from {five}; expected 95% limit {limit}.")
        needed = sorted((one.events_5_sigma, at) for at, one in enumerate(self.map) if one.events_5_sigma)
        if needed:
            easiest = selection(self.map[needed[0][1]].cuts)
            lines.append(
                f"5σ in one of {len(self.map):,} boxes takes {needed[len(needed) // 2][0]:,.0f} events in the median, "
                f"and {needed[0][0]:,.0f} with {easiest}. The search is blind in {len(self.map) - len(needed):,}."
            )
        if self.failed_checks:
            lines.append(
                f"FAILED CHECK: {', '.join(self.failed_checks)}. See conrad run --blind before you trust this."
            )
        return "\n".join(lines)


@dataclass(frozen=True)
class FirstPass:
    curves: list[Curve]
    limits: list[list[float]]
    tiles: list[Tile]


@one_thread
def _expect(_: None, channel: Channel) -> tuple[Channel, list[Check]]:
    outcome = blind_test(channel)
    return with_expected_tail(channel, outcome.background), outcome.checks


@one_thread
def _estimate(channels: list[Channel], signals: list[SignalModel]) -> FirstPass:
    """Without signals, the map."""
    search = tail_search(channels, [[] for _ in channels])
    tallies = search.tallies(search.fit())
    tailored = [tailor(search, tallies, one.events) for one in signals]
    limits = [expected_limits(one.likelihood.model)[:, 0].tolist() for one in tailored]
    return FirstPass(
        [first_estimate(tallies, one) for one in tailored], limits, [] if signals else list(reach_map(search, tallies))
    )


def _refine(channels: list[Channel], item: tuple[SignalModel, Curve]) -> list[float | None]:
    return events_needed(channels, item[0].events, item[1])


def _reach_of(signal: SignalModel, needed: list[float | None], limits: list[float]) -> SignalReach:
    (five, three), unit = needed, signal.pb_an_event
    in_pb = [unit * events if unit and events else None for events in (three, five)]
    return SignalReach(
        three, five, in_pb[0], in_pb[1], limits, [unit * one for one in limits] if unit else None, signal.parameters
    )


def _plots(config: Config, study: ReachStudy) -> dict[str, bytes]:
    if not (config.plots.draw and study.map):
        return {}
    from conrad_coffea.report.study_reach import reach_figure  # Matplotlib is slow to import.

    return reach_figure(config, study.map)


def reach(
    datasets: FilesetSource,
    output: str | Path,
    *,
    signal: str | Sequence[str] | None = None,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: str | Path | None = None,
    seed: int = 1,
    execution: Execution | None = None,
) -> ReachStudy:
    """The signal that 3σ and 5σ take and the expected limit, for each signal, and a map for any. Always blind.

    It writes `reach.json` and `plots/`.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    names = signal_names(analysis, signal)
    with open_study(analysis, output, "reach.json", execution, True, seed) as context, fitting(context.events.source):
        work, files = context.session.work, context.session.output
        expected = list(work.map(_expect, None, context.pooled()[1], "Fitting the sideband"))
        channels, failed = (
            [one for one, _ in expected],
            [one.name for _, checks in expected for one in checks if not one.passed],
        )
        signals = [load_signal(context, channels, name) for name in names]
        whole, *parts = work.map(_estimate, channels, [[], *batches(signals)], "Map and expected limits")
        items = list(zip(signals, (curve for one in parts for curve in one.curves), strict=True))
        rows = zip(
            signals,
            work.map(_refine, channels, items, "Searches with signal"),
            (row for one in parts for row in one.limits),
            strict=True,
        )
        study = ReachStudy(
            seed,
            float(sum(one.data_in_tail for one in channels)),
            {one.name: _reach_of(one, needed, limits) for one, needed, limits in rows},
            whole.tiles,
            list(dict.fromkeys(failed)),
        )
        for suffix, content in _plots(analysis.config.for_channel(""), study).items():
            files.write(f"plots/reach_map.{suffix}", content)
        # The files' sizes tell of the data's tail, so they stand apart.
        files.write(
            "reach_inputs.json", archive.to_json({"inputs": context.events.inputs, "skipped": context.events.skipped})
        )
        files.write(
            files.summary,
            archive.to_json(
                {"format": FORMAT, **archive.to_plain(study), "config": analysis.config, "versions": versions()}
            ),
        )
        return study
