"""What `conrad limit` finds, and its summary in words. The fields are the format of limit.json."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.signals import Signal
from conrad_coffea.method.excess.findings import SIGNIFICANT, Goodness, Region
from conrad_coffea.method.likelihood.limits import Limit

__all__ = ["LimitStudy", "Point", "RegionLimit", "SignalLimit"]

MOST_PRINTED = 12
POOR_FIT = 1e-3
"""The p-value below which a signal does not describe the excess. A signal that is there may get as low as 0.01,
because the excess's bins were chosen where the data fluctuated up."""


@dataclass(frozen=True)
class SignalLimit:
    tail_yield: Limit
    cross_section: Limit | None
    """In pb, where the dataset has a cross section and the config a luminosity."""
    nominal_cross_section: float | None
    parameters: dict[str, float]
    curve: list[tuple[float, float]]
    """Events in the tail, and their CLs."""
    best_fit: float = 0.0
    best_fit_error: float = 0.0
    """These two are events in the tail."""
    best_fit_cross_section: float | None = None
    best_fit_cross_section_error: float | None = None
    z_local: float = 0.0
    goodness: Goodness | None = None
    """Of the best fit in the bins of the search's leading excess, if one is listed."""
    efficiency: float | None = None
    """Acceptance times efficiency: the share of the produced events that are selected and lie in the tail."""

    def describe_best_fit(self) -> str:
        events = f"{self.best_fit:,.0f} ± {self.best_fit_error:,.0f} events in the tail"
        if self.best_fit_cross_section is not None:
            events += f" ({self.best_fit_cross_section:.3g} ± {self.best_fit_cross_section_error:.2g} pb)"
        description = f"local {self.z_local:.1f}σ, {events}"
        if self.goodness:
            description += f"; at the excess χ² = {self.goodness.chi2:.1f} for {self.goodness.ndof} degrees of freedom"
            description += f", p = {self.goodness.p:.2g}"
        return description


@dataclass(frozen=True)
class RegionLimit(Region):
    """On a signal that lies in the region alone."""

    name: str
    events: Limit
    visible_cross_section: Limit | None
    """In pb."""
    background_constrained: bool = True
    """False if too few events lie beside the region to fix the normalisation in its range of M."""


@dataclass(frozen=True)
class Point:
    injected: int
    z_global: list[float]
    """One estimate of what this amount would give."""
    cls: float
    signal: Signal | None
    """The yields at the working point for one signal event in the tail, under the data's trees."""
    excluded: Limit


def _limit_line(title: str, limit: Limit) -> str:
    lowest, low, median, high, highest = (f"{value:.4g}" for value in limit.expected)
    bands = f"68%: {low} to {high}; 95%: {lowest} to {highest}"
    return f"  {title}: observed {limit.observed:.4g}, expected {median} ({bands})."


@dataclass(frozen=True, kw_only=True)
class LimitStudy:
    seed: int
    fpr: float
    z_global: float | None
    """Of the data."""
    failed_checks: list[str]
    counting: Counting | None
    """Of the working point. Several channels have none in common."""
    signals: dict[str, SignalLimit]
    regions: list[RegionLimit]
    against: str | None = None
    """The parameter along which the signals lie."""
    ranking: list[str] = field(default_factory=list)
    """The signals by falling local significance."""
    signal: str | None = None
    tail_yield: Limit | None = None
    cross_section: Limit | None = None
    points: list[Point] = field(default_factory=list)
    """These four are of the first signal."""

    def _signal_lines(self) -> Iterator[str]:
        for name, signal in self.signals.items():
            yield name
            yield _limit_line("Events in the tail", signal.tail_yield)
            if signal.cross_section:
                yield _limit_line("Cross section in pb", signal.cross_section)
        if any(signal.cross_section is None for signal in self.signals.values()):
            yield "A limit on the cross section needs the dataset's cross section and the config's luminosity."

    def _ranking_lines(self) -> Iterator[str]:
        if not self.ranking:
            return
        yield "Best fits, the most significant first. They have no trials factor."
        for rank, name in enumerate(self.ranking, 1):
            yield f"  {rank}. {name}: {self.signals[name].describe_best_fit()}."

        p_values = {name: fit.p for name in self.ranking if (fit := self.signals[name].goodness)}
        if p_values and self.z_global is not None and self.z_global > SIGNIFICANT:
            fitting = [name for name, p in p_values.items() if p > POOR_FIT]
            yield (
                f"The excess is compatible with {', '.join(fitting)}." if fitting else "No signal describes the excess."
            )

    def _region_lines(self) -> Iterator[str]:
        for region in self.regions[:MOST_PRINTED]:
            yield f"{region.name}: {region.observed:,} events, {region.expectation} expected"
            yield _limit_line("Events", region.events)
            if region.visible_cross_section:
                yield _limit_line("Visible cross section in pb", region.visible_cross_section)
        if len(self.regions) > MOST_PRINTED:
            yield f"The file has all {len(self.regions)} regions."
        for region in self.regions:
            if not region.background_constrained:
                yield (
                    f'The background of "{region.name}" cannot be constrained, so its limit is near its count. '
                    "Tighten the cuts on the features: the events that fail them normalise the background."
                )

    def summary(self) -> str:
        lines = [
            f"95% CLs limits. The data have a global significance of {self.z_global:.1f}σ.",
            *self._signal_lines(),
            *self._ranking_lines(),
            *self._region_lines(),
        ]
        if self.failed_checks:
            lines.append(f"FAILED CHECK: {', '.join(self.failed_checks)}. See conrad run before you trust this limit.")
        return "\n".join(lines)
