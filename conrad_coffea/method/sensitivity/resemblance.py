"""How much of a simulated signal the data hold, and whether that explains their excess (method.md, "Best fits")."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.excess.findings import Goodness
from conrad_coffea.method.likelihood.fit import fit_binned, fit_null, strength_error
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel, Kind
from conrad_coffea.method.likelihood.significance import local_significance
from conrad_coffea.method.sensitivity.expected import Signal
from conrad_coffea.method.sensitivity.signals import signal_likelihood

__all__ = ["BestFit", "best_fit", "excess_goodness"]


@dataclass(frozen=True, kw_only=True)
class BestFit:
    """In events of the tail. A deficit gives zero events, and zero significance."""

    events: float
    error: float
    z_local: float


def best_fit(model: BinnedModel) -> BestFit:
    """In the bins that were tailored to a signal. The data had no say in those, so the fit has no selection bias."""
    fit = fit_binned(model, None, fit_null(model).parameters)
    return BestFit(
        events=float(fit.parameters[0, STRENGTH]),
        error=float(strength_error(model, fit)[0]),
        z_local=float(local_significance(model)[0]),
    )


def excess_goodness(excess: FittedCandidate, signal: Signal, events: float) -> Goodness:
    """The deviance of the excess's own bins, with so many events of the signal in place of the candidate's shape.

    Those bins are the same for all signals, so their deviances can be compared. Each bin with events is a degree of
    freedom, and each free transfer factor takes one.
    """
    in_its_channels = Signal([signal.by_channel[index] for index in excess.channels])
    model = signal_likelihood(excess.bins, in_its_channels)
    chi2 = float(fit_binned(model, events).deviance[0])

    is_filled = model.data[0] + model.control[0] > 0
    is_free = np.array([parameter.kind is Kind.TRANSFER for parameter in model.parameters])
    free_factors = np.count_nonzero(is_free & model.slopes[0, is_filled].any(axis=0))
    ndof = max(int(is_filled.sum() - free_factors), 1)
    return Goodness(chi2=chi2, ndof=ndof, p=float(chdtrc(ndof, chi2)))
