"""The built-in selection: deletion, cuts and features, for the nominal events and their variations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array, Table, fingerprint, take
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.deletion import all_valid, find_boson, is_direction, is_momentum
from conrad_coffea.events.features import FEATURES, Candidates, Scales, column_names
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.objects import Collection, find
from conrad_coffea.events.weights import Reweighting, corrections, read_weights, reweightings

__all__ = ["LAST_CUT", "Selected", "Selector", "identify", "nothing_selected", "variations_of"]

LAST_CUT = "valid_features"


@dataclass(frozen=True)
class Selected:
    columns: Table
    cutflow: dict[str, int]
    """The events left after each cut."""
    entries: Array
    """Each row's position among the events."""


class Selector:
    """Reads and deletes once, and then selects as often as there are variations."""

    @np.errstate(all="ignore")
    def __init__(
        self, leaves: Leaves, config: Config, delete: str | None, weighted: bool, role: str | None = None
    ) -> None:
        self.leaves = leaves
        self.config = config
        self.delete = delete
        self.names = column_names(config)

        jets = find(leaves, "jets", config)
        met = find(leaves, "met", config)
        self.jets = jets
        self.met = met.per_event("met")
        self.phi = met.per_event("phi")
        self.generator_weights = leaves.weights(weighted)
        self.corrections = corrections(leaves, config, role) if weighted else {}
        self.event_ids = identify(jets, self.met, self.phi)

        has_proper_jets = jets.total(~is_momentum(jets["pt"])) == 0
        self.valid = is_momentum(self.met) & is_direction(self.phi) & has_proper_jets
        self.kept = np.ones(len(jets.event), dtype=bool)
        self.boson = find_boson(leaves, delete, config) if delete else None
        if self.boson:
            self.valid &= self.boson.valid & all_valid(jets)
            self.kept = ~self.boson.overlaps(jets.event, jets["eta"], jets["phi"], config.selection.delta_r)
        self.leading = jets.leading(self.kept)

    @np.errstate(all="ignore")
    def select(self, scales: Scales | None = None, reweighting: Reweighting | None = None) -> Selected:
        scales = scales or Scales()
        met = self.met * scales.met_scale
        if self.boson:
            met, _ = self.boson.added_to(met, self.phi)
        candidates = Candidates(jets=self.jets, kept=self.kept, leading=self.leading, met=met, scales=scales)
        columns = {name: FEATURES[name](candidates).astype(np.float32) for name in self.names}
        weights = self._weights(reweighting)

        cuts = {"valid_inputs": self.valid & np.isfinite(weights)}
        if self.delete and self.boson:
            cuts[self.delete] = self.boson.found
        cuts["jet_pt"] = FEATURES["jet_pt"](candidates) > self.config.selection.jet_pt
        cuts["met"] = met > self.config.selection.met
        cuts[LAST_CUT] = np.isfinite(list(columns.values())).all(axis=0)

        cutflow = {"read": self.leaves.length}
        passed = np.ones(self.leaves.length, dtype=bool)
        for name, passes in cuts.items():
            passed &= passes
            cutflow[name] = int(np.count_nonzero(passed))
        entries = np.flatnonzero(passed)
        cutflow["selected"] = len(entries)

        columns |= {"weight": weights, "event_id": self.event_ids}
        return Selected(columns=take(columns, entries), cutflow=cutflow, entries=entries)

    def _weights(self, reweighting: Reweighting | None) -> Array:
        factors = dict(self.corrections)
        variation_factors: Array | float = 1.0
        if reweighting and reweighting.nominal in factors:
            # No ratio would bring back an event whose nominal weight is zero.
            factors[reweighting.nominal] = read_weights(self.leaves, reweighting.branch)
        elif reweighting:
            variation_factors = reweighting.factors(self.leaves)
        return np.asarray(math.prod(factors.values(), start=self.generator_weights) * variation_factors)

    def variations(self, metadata: Mapping[str, Any]) -> dict[str, Table]:
        """Only a signal must have every weight branch. Any other dataset goes without that pair of variations."""
        tables = {}
        incomplete_pairs = set()
        for name, variation in variations_of(self.config, metadata).items():
            try:
                tables[name] = self.vary(variation)
            except InputError:
                if metadata.get("role") == "signal":
                    raise
                incomplete_pairs.add(name.rpartition("_")[0])
        return {name: table for name, table in tables.items() if name.rpartition("_")[0] not in incomplete_pairs}

    def vary(self, variation: Scales | Reweighting) -> Table:
        """The selection redone with shifted scales, or with a branch that multiplies the weights."""
        if isinstance(variation, Scales):
            return self.select(variation).columns
        return self.select(reweighting=variation).columns


def variations_of(config: Config, metadata: Mapping[str, Any]) -> dict[str, Scales | Reweighting]:
    """The config's systematics as NAME_up and NAME_down. A control may be recorded data, which no shift suits."""
    variations: dict[str, Scales | Reweighting] = {}
    role = metadata.get("role", "data")
    if role in ("signal", "background") or (role == "control" and metadata.get("apply_shifts") is True):
        for name in (field.name for field in fields(Scales)):
            if shift := getattr(config.systematics, name):
                variations |= {f"{name}_up": Scales(**{name: 1 + shift}), f"{name}_down": Scales(**{name: 1 - shift})}
    if role != "data":
        for pair in reweightings(config):
            variations |= {f"{pair.name}_up": pair.up, f"{pair.name}_down": pair.down}
    return variations


def nothing_selected(config: Config, delete: str | None) -> Selected:
    """The result for an empty tree, which need not have any branch."""
    columns: Table = {name: np.empty(0, np.float32) for name in column_names(config)}
    columns |= {"weight": np.empty(0), "event_id": np.empty(0, np.uint64)}
    deletion_step = [delete] if delete else []
    steps = ["read", "valid_inputs", *deletion_step, "jet_pt", "met", LAST_CUT, "selected"]
    return Selected(columns=columns, cutflow=dict.fromkeys(steps, 0), entries=np.empty(0, np.int64))


def identify(jets: Collection, met: Array, phi: Array) -> Array:
    """A hash of each event as it was recorded: the same in either format, and for any order of its jets.

    All jets enter, since the hardest one in γ+jets is often the photon, with little to tell it from others.
    """
    jet_hashes = fingerprint(*(jets[name] for name in ("pt", "mass", "tau1", "tau2", "tau3") if jets.has(name)))
    summed_hashes = np.zeros(len(met), dtype=np.uint64)
    np.add.at(summed_hashes, jets.event, jet_hashes)
    return fingerprint(met, phi, summed_hashes)
