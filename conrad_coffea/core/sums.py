"""Sums that workers fill from their chunks, and that are then added."""

from copy import copy, deepcopy
from typing import Any, ClassVar, Self

__all__ = ["Accumulator", "Sums"]


class Sums(dict[Any, Any]):
    """Values that add, by name. Where only one side has a name, its value stays."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self | {name: self[name] + value if name in self else value for name, value in other.items()})


class Accumulator:
    """Holds some sums, and all that is needed to fill them. A worker fills a `fresh` copy, and returns its `sums`."""

    summed: ClassVar[tuple[str, ...]] = ()
    """The attributes that are sums. Each adds, or is an accumulator itself, or is None."""

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.summed if getattr(self, name) is not None}

    def fresh(self) -> Self:
        """A copy with sums of its own."""
        other = copy(self)
        for name, value in self._values().items():
            setattr(other, name, value.fresh() if isinstance(value, Accumulator) else deepcopy(value))
        return other

    def sums(self) -> Sums:
        values = self._values()
        return Sums({name: value.sums() if isinstance(value, Accumulator) else value for name, value in values.items()})

    def add(self, sums: Sums) -> None:
        for name, value in self._values().items():
            if isinstance(value, Accumulator):
                value.add(sums[name])
            else:
                setattr(self, name, value + sums[name])
