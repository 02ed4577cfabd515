"""The file that holds a run's leading candidate, for `conrad confirm`."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.result import Record
from conrad_coffea.method.confirmation import Frozen
from conrad_coffea.method.coordinates import Coordinate
from conrad_coffea.method.scan.candidate import HEIGHTS, LEVELS, THRESHOLDS, Bounds, Candidate, StepFunction, box
from conrad_coffea.method.scan.components import Combination
from conrad_coffea.method.scan.learned.ridges import Ridges
from conrad_coffea.method.scan.likelihood import BIN_COUNT

__all__ = ["FROZEN_FILE", "dump_frozen", "load_frozen"]

FROZEN_FILE = "statistics/excess_bins.json"
FORMAT = 3


@dataclass(frozen=True)
class Factor:
    axes: tuple[int, ...]
    edges: tuple[Array, ...]
    values: Array


@dataclass(frozen=True, kw_only=True)
class DerivedFactor:
    """Its coordinate is one of the first two."""

    ridges: Ridges | None
    combination: Combination | None
    edges: Array
    values: Array

    @classmethod
    def of(cls, coordinate: Coordinate, factor: StepFunction) -> "DerivedFactor":
        return cls(
            ridges=coordinate if isinstance(coordinate, Ridges) else None,
            combination=coordinate if isinstance(coordinate, Combination) else None,
            edges=factor.edges,
            values=factor.values,
        )

    @property
    def coordinate(self) -> Coordinate:
        coordinate = self.ridges or self.combination
        assert coordinate
        return coordinate


@dataclass(frozen=True, kw_only=True)
class Pattern:
    factors: tuple[Factor, ...]
    thresholds: Array
    heights: Array
    """These two are written for the reader of the file. Other values would be another format."""
    m_edges: Array
    profile: Array
    derived: tuple[DerivedFactor, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Stored:
    """These fields, and those inside them, are the file format."""

    pattern: Pattern
    region: Bounds
    shortfalls: dict[str, Array]
    format: int = FORMAT


def dump_frozen(frozen: Frozen) -> str:
    candidate = frozen.candidate
    pattern = Pattern(
        factors=tuple(Factor((axis,), (factor.edges,), factor.values) for axis, factor in candidate.factors.items()),
        thresholds=THRESHOLDS,
        heights=HEIGHTS,
        m_edges=candidate.profile.edges,
        profile=candidate.profile.values,
        derived=tuple(DerivedFactor.of(*pair) for pair in candidate.derived.items()),
    )
    return archive.to_json(Stored(pattern=pattern, region=frozen.region, shortfalls=frozen.shortfalls))


def _from_format_1(stored: Stored, result: Record) -> Frozen:
    """Its bins are gone, so its region takes their place. The shortfall follows from that region's counts."""
    assert result.leading and result.leading.region
    region = result.leading.region
    background_share_of_variance = region.expected_error**2 / (region.expected_error**2 + region.expected + 1e-9)
    lacking = max(region.observed - region.expected, 0) * background_share_of_variance
    channels = [result.channels.get(name, result) for name in stored.shortfalls]
    tail_background = sum(component.tail or 0.0 for channel in channels for component in channel.components)

    shortfall = np.zeros(BIN_COUNT)
    shortfall[BIN_COUNT - 1] = lacking / tail_background
    shortfall[BIN_COUNT - LEVELS] = -lacking / tail_background
    config = result.config
    candidate = box(stored.region, (config.tail_variable, *config.features), config.tail_cut)
    return Frozen(candidate=candidate, region=stored.region, shortfalls=dict.fromkeys(stored.shortfalls, shortfall))


def _frozen(plain: Any, result: Record) -> Frozen:
    stored: Stored = archive.from_plain(Stored, plain)
    if stored.format == 1:
        return _from_format_1(stored, result)
    candidate = Candidate(
        profile=StepFunction(stored.pattern.m_edges, stored.pattern.profile),
        factors={factor.axes[0]: StepFunction(factor.edges[0], factor.values) for factor in stored.pattern.factors},
        derived={factor.coordinate: StepFunction(factor.edges, factor.values) for factor in stored.pattern.derived},
    )
    return Frozen(candidate=candidate, region=stored.region, shortfalls=stored.shortfalls)


def load_frozen(run: Path, result: Record) -> Frozen:
    """From a run's folder, which has this result."""
    path = run / FROZEN_FILE
    try:
        plain = json.loads(path.read_bytes())
        frozen = _frozen(plain, result) if plain["format"] <= FORMAT else None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. A blind run has no excess to confirm, and earlier versions did "
            "not store theirs. Repeat the run with this version, unblinded."
        ) from error
    except (*archive.DAMAGE, AssertionError) as error:
        raise InputError(f"{path} is damaged. Copy it again, or repeat the run.") from error
    if frozen is None:
        raise InputError(f"{path} has format {plain['format']}, newer than this version's. Upgrade conrad-coffea.")
    return frozen
