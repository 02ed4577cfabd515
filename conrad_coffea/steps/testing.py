"""The global test, on the samples of a search."""

import numpy as np

from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.trained import TrainedSearch
from conrad_coffea.models.flow.ensemble import Flow
from conrad_coffea.significance.global_test import GlobalTest, Outcome
from conrad_coffea.significance.slicing import Cuts
from conrad_coffea.steps.pooling import measure_reference, pool_events
from conrad_coffea.steps.requirements import Setup

__all__ = ["fitted", "prepare_test", "run_global_test"]


def fitted(setup: Setup, test: GlobalTest) -> Outcome:
    try:
        return test.run()
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{setup.source}: the background model cannot be fitted to the data. Compare the data with the control and "
            "the simulation in the plots of conrad skim, and check their selections and weights."
        ) from error


def prepare_test(setup: Setup, flow: Flow, cuts: Cuts, work: Work, flow_fraction: float | None = None) -> GlobalTest:
    return pool_events(setup, measure_reference(setup, flow, work), cuts, work, flow_fraction)


def run_global_test(setup: Setup, model: TrainedSearch, work: Work) -> Outcome | None:
    """None without both data and a control. Nothing here was trained on the data, so they may be any events."""
    if not (setup.data and setup.control):
        return None
    return fitted(setup, prepare_test(setup, model.flow, model.cuts, work, model.flow_fraction))
