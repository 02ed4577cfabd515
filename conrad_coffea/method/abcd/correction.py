"""What the fitted background adds to the data's four counts at a working point (method.md, "Working points")."""

from dataclasses import dataclass

from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.regions import Estimate, Regions, closure_uncertainty, non_closure

__all__ = ["Correction"]


@dataclass(frozen=True, kw_only=True)
class Correction:
    """The fitted background's yields, which give κ, and by nuisance the shift of log κ. Models store these fields.

    In the fields for the validation, that region stands in for the tail, and the lower sideband for the sideband.
    """

    fpr: float
    yields: Regions
    systematics: dict[str, float]
    validation_yields: Regions
    validation_systematics: dict[str, float]

    def non_closure(self, validation_data: Regions) -> Estimate | None:
        return non_closure(validation_data, self.validation_yields)

    def counting(self, data: Regions, validation_data: Regions) -> Counting:
        """The likelihood of the tail, with the non-closure of the validation region as an uncertainty."""
        return Counting(data, self.yields, closure_uncertainty(self.non_closure(validation_data)), self.systematics)

    def validation_counting(self, validation_data: Regions) -> Counting:
        return Counting(validation_data, self.validation_yields, 0.0, self.validation_systematics)
