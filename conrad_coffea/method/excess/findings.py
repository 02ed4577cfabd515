"""What the test reports. These are part of result.json, and docs/reference.md defines each figure."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

__all__ = [
    "AGREEMENT",
    "DISCOVERY",
    "SIGNIFICANT",
    "Arc",
    "Box",
    "Check",
    "Component",
    "Contributor",
    "Departure",
    "Excess",
    "Goodness",
    "Interval",
    "LinearCut",
    "Projection",
    "Pull",
    "Region",
    "Shape",
    "Share",
    "Slide",
    "Spectrum",
    "SpectrumSlice",
    "relabelled",
    "selection",
]

SIGNIFICANT, DISCOVERY = 3.0, 5.0
"""The global significances from which a deviation is called one, and a discovery."""
AGREEMENT = 0.01
"""The p-value above which channels are said to agree."""


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    z: float
    message: str


@dataclass(frozen=True)
class Interval:
    """Where events are densest, and the shortest range that holds 68% of them."""

    peak: float
    low: float
    high: float

    def describe(self, name: str) -> str:
        peak, low, high = (f"{float(f'{value:.3g}'):g}" for value in (self.peak, self.low, self.high))
        return f"{name} {peak} ({low} to {high})"


def selection(cuts: Mapping[str, Sequence[float | None]]) -> str:
    """In the form that `conrad limit --region` reads."""
    return ", ".join(
        f"{name} > {low:g}" if high is None else f"{name} ≤ {high:g}" if low is None else f"{low:g} < {name} ≤ {high:g}"
        for name, (low, high) in cuts.items()
        if (low, high) != (None, None)
    )


def relabelled(nuisance: str, labels: Mapping[str, str]) -> str:
    """A nuisance's name, such as "simulated tau32 scale", with its feature's label. All features must have one."""
    features = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"(?<!\S)({features})(?!\S)", lambda feature: labels[feature[0]], nuisance, count=1)


@dataclass(frozen=True)
class Region:
    """Plain cuts, low < value ≤ high, with the events that are seen and expected there. None leaves an end open."""

    cuts: dict[str, tuple[float | None, float | None]]
    observed: int
    expected: float
    expected_error: float

    def allows(self, name: str, value: float) -> bool:
        low, high = self.cuts.get(name, (None, None))
        return (low is None or value > low) and (high is None or value <= high)

    @property
    def selection(self) -> str:
        return selection(self.cuts)

    @property
    def expectation(self) -> str:
        form = ",.1f" if self.expected_error < 5 else ",.0f"
        return f"{self.expected:{form}} ± {self.expected_error:{form}}"

    def describe(self) -> str:
        return f"{self.observed:,} events with {self.selection}, where {self.expectation} are expected"


@dataclass(frozen=True)
class Box(Region):
    """With its signed local significance, and 95% CLs limits on a signal that lies in it alone, in events."""

    z_local: float
    limit: float
    expected_limit: float
    expected_limits: list[float] = field(default_factory=list)
    """At −2σ, −1σ, the median, +1σ and +2σ. Only the ranges of one feature over the whole tail have them."""


@dataclass(frozen=True, kw_only=True)
class Slide:
    """An excess's candidate, moved along one variable."""

    position: float
    """The median of the tail's data in this variable, each event weighted with the candidate's height along it."""
    z_local: float


@dataclass(frozen=True)
class Goodness:
    chi2: float
    ndof: int
    p: float


@dataclass(frozen=True)
class Share:
    """A candidate in one channel alone: its fitted strength, and the counts in the excess's region."""

    events: float
    error: float
    z_local: float
    observed: int
    expected: float
    expected_error: float


def _point(values: Sequence[float]) -> str:
    return f"({', '.join(f'{value:.4g}' for value in values)})"


@dataclass(frozen=True, kw_only=True)
class Arc:
    """One ridge of a learned shape, as points in its plane."""

    course: list[tuple[float, float]]
    outline: list[tuple[float, float]]
    """One standard deviation to either side."""

    def constant_value(self, variable: int) -> float | None:
        """Of the plane's first or second variable, if the whole ridge stays within two of its widths of one value."""
        values = [point[variable] for point in self.course]
        width = abs(self.outline[0][variable] - values[0])
        return (max(values) + min(values)) / 2 if max(values) - min(values) < 4 * width else None

    def describe(self) -> str:
        start, middle, end = self.course[0], self.course[len(self.course) // 2], self.course[-1]
        return f"from {_point(start)} through {_point(middle)} to {_point(end)}"


@dataclass(frozen=True, kw_only=True)
class LinearCut:
    """low < offset + Σ weight · feature ≤ high, where None leaves an end open."""

    weights: dict[str, float]
    offset: float
    low: float | None
    high: float | None

    def describe(self) -> str:
        terms = " ".join(f"{weight:+.3g}·{name}" for name, weight in self.weights.items())
        low, high = (None if end is None else round(end, 2) for end in (self.low, self.high))
        return selection({f"{self.offset:.3g} {terms}": (low, high)})


@dataclass(frozen=True, kw_only=True)
class Projection:
    """The tail's events against one coordinate of a shape, within its window of M and its other cuts."""

    edges: list[float]
    observed: list[int]
    expected: list[float]
    expected_errors: list[float]
    """From the background's statistics alone."""


@dataclass(frozen=True, kw_only=True)
class Shape:
    """Of an excess that does not lie along the features' axes. It has either `arcs` in a `plane`, or `components`."""

    plane: list[str] = field(default_factory=list)
    arcs: list[Arc] = field(default_factory=list)
    components: list[LinearCut] = field(default_factory=list)
    projections: list[Projection]
    """Against the distance from the nearest arc in its widths, or against each component."""

    def describe(self) -> str:
        """Where the events lie."""
        if self.components:
            count = len(self.components)
            return f"in a lump along {count} combination{'s' * (count > 1)} of the features"
        if len(self.arcs) == 1:
            for variable, name in enumerate(self.plane):
                if (value := self.arcs[0].constant_value(variable)) is not None:
                    return f"in a narrow peak at {name} = {value:.4g}"
            return f"on a thin ridge in ({', '.join(self.plane)}), {self.arcs[0].describe()}"
        return f"on {len(self.arcs)} thin ridges in ({', '.join(self.plane)})"


@dataclass(frozen=True)
class Excess:
    events: float
    error: float
    z_local: float
    location: dict[str, Interval]
    features: list[str] = field(default_factory=list)
    """Those on which its candidate depends."""
    region: Region | None = None
    z_asymptotic: float | None = None
    by_m: list[Region] = field(default_factory=list)
    """The region's cuts on the features, in the sideband and in each range of the tail."""
    shape: Shape | None = None
    """If its `region` is only a rough frame around it."""
    channels: dict[str, Share] = field(default_factory=dict)
    agreement: float | None = None
    """The p-value of one strength in all channels."""
    in_spectrum: bool = False
    """Whether it is one of the spectrum of M, which depends on no feature."""
    slides: dict[str, list[Slide]] = field(default_factory=dict)
    """By variable. Only the first listed excess has them."""


@dataclass(frozen=True, kw_only=True)
class SpectrumSlice:
    """The events with low < M ≤ high. The control is scaled by the sideband's mean transfer factor."""

    low: float | None
    high: float | None
    observed: int
    control: float
    simulation: float
    expected: float
    """The simulation, and the control times the trend of the transfer factor."""
    statistical_error: float
    systematic_error: float


@dataclass(frozen=True, kw_only=True)
class Departure:
    """The largest bump or dip in the spectrum's tail, against the trend."""

    z: float
    """With the trials factor of the spectrum alone. It is negative for a dip, and zero if chance usually gives more."""
    low: float | None
    high: float | None
    channel: str | None
    """If it lies in one of several."""


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    variable: str
    uncertainty: float | None
    """The setting `background.spectrum`. With None, `z_global` leaves the spectrum out."""
    slices: list[SpectrumSlice]
    error_scale: float
    """The factor on the trend's errors, which exceeds one as far as the sideband does not follow the trend."""
    departure: Departure | None
    """A blind search has none."""

    @property
    def departs_untested(self) -> bool:
        """Whether a reader must be told of a departure that `z_global` leaves out."""
        return self.uncertainty is None and self.departure is not None and abs(self.departure.z) > DISCOVERY


@dataclass(frozen=True)
class Contributor:
    """A data event that stands out. `share` is the fitted chance that an event at its place is not background."""

    dataset: str
    file: str
    origin: dict[str, int]
    values: dict[str, float]
    share: float


@dataclass(frozen=True)
class Component:
    """A part of the fitted background, with its events. A learned one is negative where the data have fewer."""

    name: str
    kind: str
    sideband: float
    tail: float | None
    location: dict[str, Interval] = field(default_factory=dict)


@dataclass(frozen=True)
class Pull:
    name: str
    group: str
    pull: float
    error: float
    size: float | None
    impact: float | None
