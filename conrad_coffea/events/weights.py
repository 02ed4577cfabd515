"""The weight branches that the config names: corrections of the nominal weight, and its variations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import awkward as ak
import numpy as np

from conrad_coffea.config.events import WholeWeights
from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.choices import record
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.names import WEIGHT, leaf_name

__all__ = ["Pair", "Reweighting", "corrections", "reweightings", "unnamed_nominals"]

INDEXED = re.compile(r"(.*)\[(\d+)\]")
FARTHEST_PAIR, FARTHEST_FACTOR = 2.0, 10.0
"""From one: the geometric mean of a variation's typical up and down factors, and either of them alone."""


@dataclass(frozen=True)
class Reweighting:
    """A branch of factors on the weight, or with `nominal` a branch that takes the place of that one."""

    branch: str
    nominal: str | None = None

    def factors(self, leaves: Leaves) -> Array:
        values = read_weights(leaves, self.branch)
        if self.nominal is None:
            return values
        nominal = read_weights(leaves, self.nominal)
        return np.asarray(np.divide(values, nominal, np.ones(len(values)), where=nominal != 0))


@dataclass(frozen=True)
class Pair:
    """One entry of `systematics.weights`."""

    name: str
    up: Reweighting
    down: Reweighting

    def far_from_one(self, factors: tuple[Array, Array]) -> str | None:
        """Says that these are no factors on a weight."""
        usable = np.isfinite(factors).all(axis=0) & np.any(factors, axis=0)
        if not usable.any():
            return None
        up, down = (float(np.median(np.abs(values[usable]))) for values in factors)
        are_near_one = all(1 / FARTHEST_FACTOR < size < FARTHEST_FACTOR for size in (up, down))
        if are_near_one and 1 / FARTHEST_PAIR < np.sqrt(up * down) < FARTHEST_PAIR:
            return None
        sizes = f"{up:.3g} and {down:.3g}"
        return f"systematics.weights.{self.name} multiplies a typical weight by {sizes}, which is far from one."

    def refuse_far_from_one(self, leaves: Leaves, factors: tuple[Array, Array]) -> None:
        fault = self.far_from_one(factors)
        if fault is None:
            return
        if self.up.nominal:
            remedy = f'Check that "{self.up.nominal}" is their nominal weight.'
        else:
            likely_nominal = namesake(leaves, self.up.branch) or WEIGHT[leaves.format]
            remedy = f"If they are whole weights, name the nominal one too: {self.written(likely_nominal)}."
        raise InputError(f"{leaves.source}: {fault} {remedy}")

    def written(self, nominal: str) -> str:
        """As the config would have it with this nominal branch."""
        return f'{self.name}: {{up: "{self.up.branch}", down: "{self.down.branch}", nominal: "{nominal}"}}'


def reweightings(config: Config) -> Iterator[Pair]:
    for name, branches in config.systematics.weights.items():
        if isinstance(branches, WholeWeights):
            up = Reweighting(branches.up, branches.nominal)
            down = Reweighting(branches.down, branches.nominal)
        else:
            up, down = map(Reweighting, branches)
        yield Pair(name=name, up=up, down=down)


def corrections(leaves: Leaves, config: Config, role: str | None) -> dict[str, Array]:
    """The branches of `selection.weights`. A control may be recorded data, and so may lack them."""
    if role == "data":
        return {}
    factors = {}
    for branch in config.selection.weights:
        if leaf_name(branch) in leaves or role in ("signal", "background"):
            factors[branch] = read_weights(leaves, branch, "selection.weights")
            record("corrections", branch)
    return factors


def read_weights(leaves: Leaves, branch: str, key: str = "systematics.weights") -> Array:
    """A branch such as `puWeightUp`, or an entry of a list such as `PSWeight[2]`."""
    indexed = INDEXED.fullmatch(branch)
    name = leaf_name(branch)
    if name not in leaves:
        choices = [leaves.spelled(leaf) for leaf in leaves.keys if "weight" in leaf.lower()]
        raise InputError(f'{leaves.source} has no branch "{branch}", which {key} names. {nearest(branch, choices)}')
    array = leaves[name]
    weight_counts = ak.to_numpy(ak.num(array)) if array.ndim > 1 else np.array([1])
    if indexed is None and np.any(weight_counts > 1):
        raise InputError(f'{leaves.source} has several weights an event in "{branch}". Pick one: {branch}[0].')
    position = int(indexed[2]) if indexed else 0
    if np.any(weight_counts <= position):
        raise InputError(f'{leaves.source} has too few weights for "{branch}". Entries count from 0.')
    return leaves.per_event(name, position)


def namesake(leaves: Leaves, branch: str) -> str | None:
    """`puWeight` for `puWeightUp`, and `L1PreFiringWeight_Nom` for `L1PreFiringWeight_Up`."""
    match = re.fullmatch(r"(.+?)([_.]?)up", branch, re.IGNORECASE)
    if match is None:
        return None
    stem, separator = match.groups()
    names = (stem, f"{stem}{separator}Nom")
    return next((name for name in names if leaf_name(name) in leaves), None)


def unnamed_nominals(leaves: Leaves, config: Config) -> Iterator[str]:
    """Whole weights near one cannot be told from factors by their size, but often by their names."""
    for pair in reweightings(config):
        nominal = namesake(leaves, pair.up.branch)
        if nominal and pair.up.nominal is None:
            yield (
                f'"{pair.up.branch}" is taken for a factor on the weight. If it takes the place of "{nominal}", write '
                f"{pair.written(nominal)} in systematics.weights."
            )
