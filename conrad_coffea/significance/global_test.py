"""The test behind `z_global`, from the channels' pooled events to all that is reported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from conrad_coffea.core.threads import one_thread
from conrad_coffea.significance.background.morphing import Morphed
from conrad_coffea.significance.candidates.counts import Tally
from conrad_coffea.significance.candidates.places import Outside, Pattern
from conrad_coffea.significance.candidates.scan import Scan
from conrad_coffea.significance.channel import Channel
from conrad_coffea.significance.controls import ControlTest, compare_controls, controls_check
from conrad_coffea.significance.excess.checks import SIGNIFICANT, Closure
from conrad_coffea.significance.excess.description import Described, Measured, describe, describe_further, measure
from conrad_coffea.significance.excess.findings import DISCOVERY
from conrad_coffea.significance.excess.impacts import impacts, losses
from conrad_coffea.significance.excess.regions import best_box, goodness, region_of, survey
from conrad_coffea.significance.outcome import ChannelOutcome, Outcome, assess
from conrad_coffea.significance.sideband import learn_sideband
from conrad_coffea.significance.tail import SET_ASIDE_FROM, TailSearch
from conrad_coffea.significance.trials import global_z

__all__ = ["Unblinded", "blind_test", "global_scan", "global_test", "tail_search"]


def tail_search(channels: Sequence[Channel], comparisons: Sequence[list[ControlTest]] = ()) -> TailSearch:
    comparisons = comparisons or list(map(compare_controls, channels))
    return TailSearch.of(channels, [[one.place for one in own if abs(one.z) > SIGNIFICANT] for own in comparisons])


@one_thread
def global_scan(channels: Sequence[Channel]) -> Scan:
    """The global significance alone."""
    return tail_search(channels).search()[0].scan


@one_thread
def blind_test(channel: Channel) -> ChannelOutcome:
    sideband = learn_sideband(channel)
    made = [Closure.of(sideband).check(channel.names), *controls_check(compare_controls(channel), None)]
    return assess(channel, sideband, sideband.fitted, made)


@dataclass(frozen=True)
class Unblinded:
    """All that comes before the data's tail is fitted."""

    search: TailSearch
    comparisons: list[list[ControlTest]]
    closures: list[Closure]

    @classmethod
    def of(cls, channels: Sequence[Channel]) -> "Unblinded":
        search = tail_search(channels, comparisons := list(map(compare_controls, channels)))
        return cls(search, comparisons, [Closure.of(one.sideband) for one in search.parts])

    def report(
        self, z: float, leading: Measured, tallies: list[Tally], fits: list[Morphed], described: list[Described]
    ) -> Outcome:
        """The leading candidate's likelihood is from `tallies`, and `fits` are without any significant excess."""
        search, pattern, channels = self.search, leading.place.pattern, []
        for at, (part, fitted, tally, closure) in enumerate(
            zip(search.parts, fits, tallies, self.closures, strict=True)
        ):
            own = [one for one in described if at in one.channels]
            places = [one.lump.place for one in own if z > SIGNIFICANT]
            made = [closure.check(search.names, places, z)]
            channels.append(
                assess(part.channel, part.sideband, fitted, made, own, impacts(tally, pattern), Outside(places))
            )
        boxes, fit = survey(search, tallies, pattern.axes), goodness(search, tallies)
        return Outcome(
            channels, z, leading=leading, excesses=[one.excess for one in described], survey=boxes, goodness=fit
        )

    def completed(self, outcome: Outcome, excess: Pattern | None, by_channel: Sequence[tuple[float, float]]) -> Outcome:
        """With the control groups compared at any `excess`, and with each channel's own `z_global` and `z_stat`."""
        channels = [
            replace(one, checks=one.checks + controls_check(comparisons, excess), z=z, z_stat=z_stat)
            for one, comparisons, (z, z_stat) in zip(outcome.channels, self.comparisons, by_channel, strict=True)
        ]
        return replace(outcome, channels=channels)


@one_thread
def global_test(channels: Sequence[Channel]) -> Outcome:
    if channels[0].cuts.blind:
        return Outcome(list(map(blind_test, channels)))
    unblinded = Unblinded.of(channels)
    search, exactly = unblinded.search, unblinded.search.without_systematics()
    found, fits = search.search()
    scan, leading = (
        found.scan,
        measure(search, found.tallies, found.place, found.scan.best.channels, best_box(search, found)),
    )
    described = [describe(search, leading, fits)] if scan.z > SET_ASIDE_FROM else []
    # A significant excess must not pull the background up, and a fluctuation must not be taken out of it.
    if scan.z > SIGNIFICANT:
        described, fits = describe_further(search, described[0], fits)
    elif described:
        fits = search.fit(fits)
    outcome = unblinded.report(scan.z, leading, found.tallies, fits, described)
    del found
    exact, _ = exactly.search(fits, [scan.best.candidate])
    if exact.scan.z >= DISCOVERY > scan.z:
        outcome = replace(outcome, hidden=region_of(exact.members, best_box(exactly, exact), search.names))
    outcome = replace(outcome, z_stat=exact.scan.z, evidence=scan.evidence, losses=losses(search, exact))
    excess = leading.place.pattern if scan.z > SIGNIFICANT else exact.place.pattern if outcome.hidden else None
    own = [(global_z(one), global_z(other)) for one, other in zip(scan.by_channel, exact.scan.by_channel, strict=True)]
    return unblinded.completed(outcome, excess, own)
