"""How the bins of a learned shape differ from those of a bump: in their offset, and in the unsimulated process."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.scan.bins import TINY, Bins, Constraint
from conrad_coffea.method.scan.candidate import HEIGHTS

__all__ = ["RidgeBins"]


@dataclass(frozen=True)
class RidgeBins(Bins):
    @cached_property
    def constraint(self) -> Constraint:
        """The offset only counts as an uncertainty, since it could lower the background where nothing is wrong.

        A ridge also follows chance clumps of the control, and any counted change dissolves those. So the `z_stat` of a
        ridge keeps the fitted drift, and this uncertainty.
        """
        of_a_bump = super().constraint
        return replace(
            of_a_bump,
            offset=np.zeros_like(of_a_bump.offset),
            covariance=of_a_bump.covariance + np.outer(of_a_bump.offset, of_a_bump.offset),
        )

    def unsimulated(self) -> Array:
        """The sideband gives the number of its events in the tail, and they lie wherever the tail has a surplus.

        A ridge is narrower or wider in the sideband, and may end within the tail. So its levels do not match.
        """
        of_a_bump = super().unsimulated()
        surplus = (self.data - self.background)[1:].clip(min=0) * (HEIGHTS > 0)
        return np.vstack([of_a_bump[0], of_a_bump[1:].sum() * surplus / (surplus.sum() + TINY)])
