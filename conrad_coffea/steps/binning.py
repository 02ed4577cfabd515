"""The bins of M, filled from all events and not only from those that train."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.inputs.samples import Sample, tables
from conrad_coffea.models.points import Points
from conrad_coffea.significance.spectrum import Spectrum
from conrad_coffea.steps.requirements import Setup

__all__ = ["bin_totals", "for_other_events"]

FEWEST_CONTROL_A_BIN = 20


def bin_totals(
    spectrum: Spectrum, variables: Variables, samples: list[Sample], keep: Callable[[Points], Array] | None = None
) -> Array:
    totals = np.zeros(len(spectrum.zones))
    for table in tables(samples):
        rows = keep(variables.points(table)) if keep else slice(None)
        totals += spectrum.totals(table[variables.tail][rows], table["weight"][rows])
    return totals


def for_other_events(model: TrainedSearch, setup: Setup) -> TrainedSearch:
    """The model with its drawn ranks following these data. A control, if there is one, must fill every bin."""
    data = bin_totals(model.spectrum, model.variables, setup.data)
    if setup.data and setup.control:
        counted = [replace(sample, counted=True) for sample in setup.control]
        control = bin_totals(model.spectrum, model.variables, counted, model.sequence.held_out)
        if len(short := np.flatnonzero((control < FEWEST_CONTROL_A_BIN) & (data > 0))):
            low, high = np.concatenate([[-np.inf], model.spectrum.edges, [np.inf]])[short[0] : short[0] + 2]
            raise InputError(
                f"{setup.source}: too few control events to test the data: {control[short[0]]:.0f} held out with "
                f"{model.variables.tail} from {low:g} to {high:g}, where {FEWEST_CONTROL_A_BIN} are needed. "
                "Add control files, or remove the control to get scores and plain yields only."
            )
    return replace(model, spectrum=model.spectrum.following(data)) if setup.data else model
