"""What a column is called in print, and its unit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

from conrad_coffea.config.settings import Plots
from conrad_coffea.formats.result import Record

__all__ = ["Cuts", "Labels", "listed"]

Cuts: TypeAlias = Mapping[str, tuple[float | None, float | None]]

_BUILT_IN = {
    "met": ("MET", "GeV"),
    "mass": ("jet mass", "GeV"),
    "softdrop_mass": ("soft-drop mass", "GeV"),
    "tau21": ("τ₂₁", ""),
    "tau32": ("τ₃₂", ""),
    "tau43": ("τ₄₃", ""),
    "jet_pt": ("jet pT", "GeV"),
    "jet_eta": ("jet η", ""),
    "ht": ("HT", "GeV"),
    "n_jets": ("number of jets", ""),
}


def listed(items: Iterable[str], conjunction: str = "and") -> str:
    *first, last = list(items) or [""]
    return f"{', '.join(first)} {conjunction} {last}" if first else last


@dataclass(frozen=True)
class Labels:
    plots: Plots
    built_in: bool
    """Whether this package computed the columns. A table's column `mass` may be any mass, in any unit."""

    @classmethod
    def of(cls, result: Record) -> Self:
        readings = result.datasets.values()
        return cls(result.config.plots, not readings or any(reading.collections for reading in readings))

    def _default(self, column: str) -> tuple[str, str]:
        return _BUILT_IN.get(column, (column, "")) if self.built_in else (column, "")

    def name(self, column: str) -> str:
        return self.plots.labels.get(column) or self._default(column)[0]

    def unit(self, column: str) -> str:
        return self.plots.units.get(column, self._default(column)[1])

    def heading(self, column: str) -> str:
        """For an axis or a table. The user's own spelling is kept, as `m` and `M` may differ."""
        name = self.name(column)
        unit = self.unit(column)
        is_built_in_label = name not in (column, self.plots.labels.get(column))
        if is_built_in_label and name[0].isascii():
            name = name[0].upper() + name[1:]
        return f"{name} [{unit}]" if unit else name

    def amount(self, column: str, value: float) -> str:
        return f"{value:g} {self.unit(column)}".strip()

    def cut(self, column: str, low: float | None, high: float | None) -> str:
        name = self.name(column)
        if high is None:
            return f"any {name}" if low is None else f"{name} > {self.amount(column, low)}"
        return ("" if low is None else f"{low:g} < ") + f"{name} ≤ {self.amount(column, high)}"

    def cuts(self, cuts: Cuts) -> str:
        return listed(self.cut(column, *ends) for column, ends in cuts.items() if ends != (None, None))
