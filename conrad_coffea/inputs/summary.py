"""What the checks need to know of some events. The task that reads a chunk returns its summary, and summaries add."""

from dataclasses import dataclass, replace

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, above

__all__ = ["OUTER_EVENTS", "Summary"]

OUTER_EVENTS = 200


def _outermost(values: Array) -> Array:
    return np.delete(np.sort(values), slice(OUTER_EVENTS, -OUTER_EVENTS))


@dataclass(frozen=True, kw_only=True)
class Summary:
    rows: Array
    weights: Array
    squares: Array
    """The number of events, Σw and Σw², each for the sideband and the tail."""
    weight_range: Array
    outermost: Array
    """The lowest and the highest values of M, in order."""
    lowest: Array
    highest: Array
    means: Array
    """These three are by feature, and ignore the weights."""
    scatter: Array
    """Σ (x − mean)(x − mean)ᵀ."""

    @classmethod
    def of(cls, table: Table, config: Config) -> "Summary":
        in_tail = above(table[config.tail_variable], config.tail_cut)
        weights = table["weight"]
        x = np.array([table[name] for name in config.features], float)
        means = x.sum(axis=1) / max(len(weights), 1)
        deviations = x - means[:, None]
        return cls(
            rows=np.bincount(in_tail, minlength=2),
            weights=np.bincount(in_tail, weights, 2),
            squares=np.bincount(in_tail, weights**2, 2),
            weight_range=np.array([weights.min(initial=np.inf), weights.max(initial=-np.inf)]),
            outermost=_outermost(table[config.tail_variable]),
            lowest=x.min(axis=1, initial=np.inf),
            highest=x.max(axis=1, initial=-np.inf),
            means=means,
            scatter=deviations @ deviations.T,
        )

    @classmethod
    def of_nothing(cls, config: Config) -> "Summary":
        return cls.of(dict.fromkeys((config.tail_variable, *config.features, "weight"), np.empty(0)), config)

    def __add__(self, other: "Summary") -> "Summary":
        count = self.rows.sum()
        share_of_other = other.rows.sum() / max(count + other.rows.sum(), 1)
        shift = other.means - self.means
        lightest, heaviest = zip(self.weight_range, other.weight_range, strict=True)
        return Summary(
            rows=self.rows + other.rows,
            weights=self.weights + other.weights,
            squares=self.squares + other.squares,
            weight_range=np.array([min(lightest), max(heaviest)]),
            outermost=_outermost(np.append(self.outermost, other.outermost)),
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
            means=self.means + share_of_other * shift,
            scatter=self.scatter + other.scatter + count * share_of_other * np.outer(shift, shift),
        )

    def scaled(self, factor: float) -> "Summary":
        """With all weights multiplied by a positive factor."""
        return replace(
            self,
            weights=factor * self.weights,
            squares=factor**2 * self.squares,
            weight_range=factor * self.weight_range,
        )

    def counted(self) -> "Summary":
        """With all weights set to one."""
        return replace(self, weights=self.rows.astype(float), squares=self.rows.astype(float), weight_range=np.ones(2))
