"""A result's survey of the tail, sorted by what its boxes cut on."""

from dataclasses import dataclass
from typing import Self

from conrad_coffea.formats.result import Record
from conrad_coffea.method.excess.findings import Box

__all__ = ["Survey"]


@dataclass(frozen=True)
class Survey:
    ranges: dict[str, list[Box]]
    """By feature, over the whole tail."""
    planes: dict[tuple[str, str], list[Box]]
    """By two features, or by a feature and the tail variable."""

    @classmethod
    def of(cls, result: Record) -> Self:
        found, m = cls({}, {}), result.config.tail_variable
        whole = min((box.cuts[m][0] or 0.0 for box in result.survey), default=0.0), None
        for box in result.survey:
            x, *others = (name for name in result.config.features if name in box.cuts)
            if others or box.cuts[m] != whole:
                found.planes.setdefault((x, [*others, m][0]), []).append(box)
            else:
                found.ranges.setdefault(x, []).append(box)
        return found

    def highest(self, m: str) -> list[Box]:
        """In each window of the tail variable `m`, the most significant box."""
        boxes = [box for (_, y), plane in self.planes.items() if y == m for box in plane]
        return list({box.cuts[m]: box for box in sorted(boxes, key=lambda box: box.z_local)}.values())
