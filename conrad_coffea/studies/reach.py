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
from conrad_coffea.method.likelihood.limits import expected_limits
from conrad_coffea.method.sensitivity.expected import with_expected_tail
from conrad_coffea.method.sensitivity.reach import Tile, events_needed, first_estimate, median_z, reach_map
from conrad_coffea.method.sensitivity.signals import Tailor
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource
from conrad_coffea.steps.test import fitting
from conrad_coffea.studies.context import FORMAT, open_study
from conrad_coffea.studies.signals import SignalModel, load_signal, signal_names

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
    )


def _task(blind_channels: list[Channel], signal: SignalModel | None) -> tuple[Mapped | None, SignalReach | None]:
    """The map and the signals are one list of tasks, so that they run side by side."""
    return (None, _reach_of(blind_channels, signal)) if signal else (_map(blind_channels), None)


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
    processor: ProcessorSource = None,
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
        channels = context.channels()
        signals = [load_signal(context, name) for name in names]
        with work.meanwhile(context.test) as blind_test:
            (mapped, _), *by_signal = work.map(_task, channels, [None, *signals], "Map and searches")
            checks = blind_test().checks
        assert mapped
        study = ReachStudy(
            seed=seed,
            expected_events=mapped.expected_events,
            signals={name: found for name, (_, found) in zip(names, by_signal, strict=True) if found},
            map=mapped.tiles,
            failed_checks=list(dict.fromkeys(check.name for check in checks if not check.passed)),
        )
        for suffix, content in _plots(analysis.config.for_channel(""), study).items():
            files.write(f"plots/reach_map.{suffix}", content)
        # The files' sizes tell of the data's tail, so they stand apart.
        files.write("reach_inputs.json", archive.to_json(context.origin))
        files.write(
            files.summary,
            archive.to_json(
                {"format": FORMAT, **archive.to_plain(study), "config": analysis.config, "versions": versions()}
            ),
        )
        return study
