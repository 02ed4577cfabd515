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
        tail_variable = result.config.tail_variable
        tail_cut = min((box.cuts[tail_variable][0] or 0.0 for box in result.survey), default=0.0)
        survey = cls(ranges={}, planes={})
        for box in result.survey:
            features = [name for name in result.config.features if name in box.cuts]
            if len(features) > 1:
                survey.planes.setdefault((features[0], features[1]), []).append(box)
            elif box.cuts[tail_variable] == (tail_cut, None):
                survey.ranges.setdefault(features[0], []).append(box)
            else:
                survey.planes.setdefault((features[0], tail_variable), []).append(box)
        return survey

    def highest(self, tail_variable: str) -> list[Box]:
        """In each window of the tail variable, the most significant box."""
        boxes = [box for (_, y), plane in self.planes.items() if y == tail_variable for box in plane]
        # Of the boxes in one window, the last one stays.
        by_window = {box.cuts[tail_variable]: box for box in sorted(boxes, key=lambda box: box.z_local)}
        return list(by_window.values())
