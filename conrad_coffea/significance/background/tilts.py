"""How a simulated process's density changes when one of its features drifts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.significance.background.cosines import along_axes, cosines
from conrad_coffea.significance.background.drift import ORDER, RIDGE, Range, spread_of

__all__ = ["Tilt", "measure_tilts"]

STEP = 0.005
NARROW = 5.0
"""In spreads for a change of scale of one: the speed from which a peak's resolution may drift too."""
TERMS = along_axes(1, ORDER)


@dataclass(frozen=True)
class Tilt:
    process: int
    axis: int
    kind: str
    """Scale, or resolution for a peak so narrow that a drift moves it by much of its width."""
    centre: float
    spread: float
    response: Array
    """The change of the log density for a drift of one: a constant, and the coefficients of the cosines."""

    def waves(self, u: Array) -> Array:
        """By (event, term): cosines on the process's own scale, which may be far narrower than the control's."""
        return cosines((u[:, self.axis, None] - self.centre) / self.spread, TERMS)

    def __call__(self, u: Array) -> Array:
        return np.asarray(self.response[0] + np.einsum("t,nt->n", self.response[1:], self.waves(u)))


def measure_tilts(
    process: int, x: Array, ranges: tuple[Range, ...], to_u: Callable[[Array], Array]
) -> Iterator[tuple[float, Tilt]]:
    """From a process's unweighted events. Each tilt comes with a measure of how much it can matter."""
    steps = STEP * np.column_stack(
        [one.velocity(v, "scale") * (not one.whole) for one, v in zip(ranges, x.T, strict=True)]
    )
    u, up, down = (to_u(x + sign * steps) for sign in (0, 1, -1))
    for axis, values in enumerate(u.T):
        tilt = Tilt(process, axis, "scale", float(np.median(values)), max(spread_of(values), 0.02), np.empty(0))
        waves = tilt.waves(u)
        inverse = np.linalg.inv(np.cov(waves.T, bias=True) + RIDGE * np.eye(len(TERMS)))
        change = (tilt.waves(up) - tilt.waves(down)).mean(axis=0, dtype=float) / (2 * STEP)
        speed = float(np.sqrt(change @ inverse @ change))
        wider = (tilt.waves(u + STEP * (u - tilt.centre)) - waves).mean(axis=0, dtype=float) / STEP * speed / 2
        for kind, size, response in [("scale", 1, change), ("resolution", 0.5 * (speed > NARROW), wider)]:
            coefficients = inverse @ response
            found = np.append(-coefficients @ waves.mean(axis=0, dtype=float), coefficients)
            yield size * speed**2, replace(tilt, kind=kind, response=found)
