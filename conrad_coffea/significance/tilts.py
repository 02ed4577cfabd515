"""How a simulated process's density changes when one of its features drifts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.drift import spread_of, within_range
from conrad_coffea.significance.misses import KNOTS, SIZES, measure_miss

__all__ = ["Tilt", "measure_tilts"]

FASTEST = 15.0
"""In spreads, for a change of scale of one."""
LARGEST_STEP, STEP_IN_SPREADS = 0.03, 0.15


@dataclass(frozen=True)
class Tilt:
    process: int
    axis: int
    kind: str
    """Scale, or resolution for a peak so narrow that a drift moves it by much of its width."""
    centre: float
    spread: float
    response: Array
    """The change of the log density for a drift of one, by knot of the distance."""
    misses: Array | None = None
    """Of a scale, by (size, knot)."""

    def distance(self, u: Array) -> Array:
        return np.asarray((u[:, self.axis] - self.centre) / self.spread)

    def __call__(self, u: Array) -> Array:
        return np.asarray(np.interp(self.distance(u), KNOTS, self.response))


def measure_tilts(process: int, x: Array, to_u: Callable[[Array], Array]) -> Iterator[tuple[float, Tilt]]:
    """From a process's unweighted events. Each tilt comes with a measure of how much it can matter."""
    u, bounded = to_u(x), KNOTS.clip(-3, 3)

    def missed(tilt: Tilt, size: float) -> Array:
        after, modelled = to_u(x + within_range(x, size * x)), size * tilt(u)
        shape = measure_miss(tilt.distance(u), tilt.distance(after), np.ones(len(u)), modelled)
        return np.asarray(shape - np.log(np.mean(np.exp(modelled))))

    for axis, (values, moved) in enumerate(zip(u.T, to_u(1.01 * x).T, strict=True)):
        spread = max(spread_of(values), 0.05)
        speed = float(np.median(moved - values) / 0.01 / spread)
        # That of a normal peak, corrected wherever there are events to tell.
        tilt = Tilt(process, axis, "scale", float(np.median(values)), spread, speed * bounded)
        step = STEP_IN_SPREADS / max(abs(speed), STEP_IN_SPREADS / LARGEST_STEP)
        response = tilt.response + (missed(tilt, step) - missed(tilt, -step)) / (2 * step)
        tilt, speed = replace(tilt, response=response / max(abs(speed) / FASTEST, 1)), min(abs(speed), FASTEST)
        yield speed**2, replace(tilt, misses=np.array([missed(tilt, size) for size in SIZES]))
        if speed > FASTEST / 3:
            yield speed**2 / 2, replace(tilt, kind="resolution", response=speed * (bounded**2 - 1) / 2)
