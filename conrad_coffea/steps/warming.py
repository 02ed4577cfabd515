"""What local workers can do ahead of a search, while this process checks the events."""

from importlib import import_module

import numpy as np

from conrad_coffea.execution.work import Work
from conrad_coffea.models.kernels import compile_flow, count_below

__all__ = ["warm_up"]

NEEDED_LATER = ("conrad_coffea.steps.pooling", "sklearn.ensemble", "conrad_coffea.report.figures")


def _load_the_rest() -> None:
    for name in NEEDED_LATER:
        import_module(name)
    count_below(np.zeros(1), np.zeros(1))  # The first call of any kernel starts Numba.


def warm_up(work: Work) -> None:
    """The second job occupies the worker that would else wait for the other's flow."""
    work.warm_up(compile_flow)
    work.warm_up(_load_the_rest)
