"""What the search could discover or exclude, before the data's tail is looked at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.config.settings import Config
from conrad_coffea.core import archive
from conrad_coffea.core.threads import one_thread
from conrad_coffea.execution.cache import versions
from conrad_coffea.execution.pools import Execution
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.findings import selection
from conrad_coffea.method.likelihood.limits import BANDS, expected_limits
from conrad_coffea.method.sensitivity.expected import with_expected_tail
from conrad_coffea.method.sensitivity.reach import Tile, events_needed, first_estimate, median_z, reach_map
from conrad_coffea.method.sensitivity.signals import Tailor
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource
from conrad_coffea.steps.test import fitting
from conrad_coffea.studies.context import FORMAT, open_study
from conrad_coffea.studies.signals import SignalModel, load_signal, signal_names

__all__ = ["ReachStudy", "SignalReach", "reach"]

MEDIAN = BANDS.index(0)


def _amount(events: float | None, cross_section: float | None) -> str:
    if events is None:
        return "out of reach"
    return f"{events:,.0f} events ({cross_section:.3g} pb)" if cross_section else f"{events:,.0f} events"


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
    efficiency: float | None = None
    """Acceptance times efficiency: the share of the produced events that are selected and lie in the tail."""

    def describe(self) -> str:
        for_three = _amount(self.events_3_sigma, self.cross_section_3_sigma)
        for_five = _amount(self.events_5_sigma, self.cross_section_5_sigma)
        in_pb = self.expected_cross_section_limit
        limit = _amount(self.expected_limit[MEDIAN], in_pb[MEDIAN] if in_pb else None)
        return f"3σ from {for_three}, 5σ from {for_five}; expected 95% limit {limit}"


@dataclass(frozen=True)
class ReachStudy:
    seed: int
    expected_events: float
    """Of the background in the tail."""
    signals: dict[str, SignalReach]
    map: list[Tile]
    failed_checks: list[str]

    def summary(self) -> str:
        lines = [f"Blind. About {self.expected_events:,.0f} background events are expected in the tail."]
        lines += [f"{name}: {signal.describe()}." for name, signal in self.signals.items()]
        within_reach = [tile for tile in self.map if tile.events_5_sigma]
        within_reach.sort(key=lambda tile: tile.events_5_sigma or 0)
        if within_reach:
            easiest = within_reach[0]
            median = within_reach[len(within_reach) // 2]
            lines.append(
                f"5σ in one of {len(self.map):,} boxes takes {median.events_5_sigma:,.0f} events in the median, "
                f"and {easiest.events_5_sigma:,.0f} with {selection(easiest.cuts)}. "
                f"The search is blind in {len(self.map) - len(within_reach):,}."
            )
        if self.failed_checks:
            lines.append(
                f"FAILED CHECK: {', '.join(self.failed_checks)}. See conrad run --blind before you trust this."
            )
        return "\n".join(lines)


def _expected_channels(blind_channels: list[Channel]) -> list[Channel]:
    """With the background, as their sidebands give it, in place of the data's tail."""
    return [with_expected_tail(fit.background) for fit in fit_channels(blind_channels).fits]


@dataclass(frozen=True)
class Mapped:
    expected_events: float
    tiles: list[Tile]


@one_thread
def _map(blind_channels: list[Channel]) -> Mapped:
    fits = fit_channels(_expected_channels(blind_channels)).fits
    expected_events = sum(fit.histograms[0].data[fit.background.binning.tail_slices].sum() for fit in fits)
    return Mapped(float(expected_events), list(reach_map(fits)))


@one_thread
def _reach_of(blind_channels: list[Channel], signal: SignalModel) -> SignalReach:
    channels = _expected_channels(blind_channels)
    fits = fit_channels(channels).fits
    tailored = Tailor(fits)(signal.events)
    limits = expected_limits(tailored.model)[:, 0].tolist()
    five, three = events_needed(partial(median_z, channels, signal.events), first_estimate(fits, tailored), (5.0, 3.0))
    unit = signal.pb_an_event
    return SignalReach(
        events_3_sigma=three,
        events_5_sigma=five,
        cross_section_3_sigma=unit * three if unit and three else None,
        cross_section_5_sigma=unit * five if unit and five else None,
        expected_limit=limits,
        expected_cross_section_limit=[unit * events for events in limits] if unit else None,
        parameters=signal.parameters,
        efficiency=signal.efficiency,
    )


@dataclass(frozen=True)
class _Answer:
    """Of one task, which makes the map or takes one signal."""

    mapped: Mapped | None = None
    reach: SignalReach | None = None


def _map_or_reach(blind_channels: list[Channel], signal: SignalModel | None) -> _Answer:
    """The map and the signals are one list of tasks, so that they run side by side. The map's has no signal."""
    if signal is None:
        return _Answer(mapped=_map(blind_channels))
    return _Answer(reach=_reach_of(blind_channels, signal))


def _plots(config: Config, study: ReachStudy, built_in: bool) -> dict[str, bytes]:
    if not (config.plots.draw and study.map):
        return {}
    from conrad_coffea.report.study_reach import reach_figure  # Matplotlib is slow to import.

    return reach_figure(config, study.map, built_in)


def reach(
    datasets: FilesetSource,
    output: str | Path,
    *,
    signal: str | Sequence[str] | None = None,
    config: ConfigSource = None,
    preset: str | None = None,
    processor: ProcessorSource = None,
    seed: int = 1,
    execution: Execution | None = None,
) -> ReachStudy:
    """The signal that 3σ and 5σ take and the expected limit, for each signal, and a map for any. Always blind.

    It writes `reach.json` and `plots/`.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    names = signal_names(analysis, signal)
    opened = open_study(analysis, output, "reach.json", execution, blind=True, seed=seed)
    with opened as context, fitting(context.events.source):
        work = context.channel_work
        files = context.session.output
        channels = context.channels()
        signals = [load_signal(context, name) for name in names]
        with work.meanwhile(context.test) as blind_test:
            of_map, *of_signals = work.map(_map_or_reach, channels, [None, *signals], "Map and searches")
            checks = blind_test().checks
        mapped = of_map.mapped
        assert mapped
        study = ReachStudy(
            seed=seed,
            expected_events=mapped.expected_events,
            signals={name: answer.reach for name, answer in zip(names, of_signals, strict=True) if answer.reach},
            map=mapped.tiles,
            failed_checks=list(dict.fromkeys(check.name for check in checks if not check.passed)),
        )
        for suffix, content in _plots(analysis.config.for_channel(""), study, context.has_built_in_columns).items():
            files.write(f"plots/reach_map.{suffix}", content)
        # The files' sizes tell of the data's tail, so they stand apart.
        files.write("reach_inputs.json", archive.to_json(context.origin))
        document = {"format": FORMAT, **archive.to_plain(study), "config": analysis.config, "versions": versions()}
        files.write(files.summary, archive.to_json(document))
        return study
