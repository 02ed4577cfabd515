"""From each released format of the model to the next. A step takes and gives the file's JSON, and never changes."""

from typing import Any

__all__ = ["FORMAT", "migrated"]

FORMAT = 2


def _from_1(plain: dict[str, Any]) -> dict[str, Any]:
    """Format 1 also holds the learners of a sequential test. The scan needs none, and works with its flow."""
    variables = dict(plain["variables"])
    variables["event_hash"] = variables.pop("dice")
    return {
        "variables": variables,
        "flow": plain["flow"],
        "classifier": plain["classifier"],
        "cuts": {key: plain["spectrum"][key] for key in ("validation_cut", "tail_cut", "blind")},
        "flow_fraction": plain["sequence"]["flow_fraction"],
        "format": 2,
    }


def migrated(plain: dict[str, Any]) -> dict[str, Any]:
    steps = {1: _from_1}
    while plain["format"] < FORMAT:
        plain = steps[plain["format"]](plain)
    return plain
