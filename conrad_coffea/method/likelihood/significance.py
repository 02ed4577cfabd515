"""Local significances from the profile likelihood ratio (method.md, eq. 4). All are by candidate."""

from dataclasses import replace

import numpy as np

from conrad_coffea.core.arrays import Array
from conrad_coffea.method.likelihood.fit import TINY, fit_binned, fit_null
from conrad_coffea.method.likelihood.model import STRENGTH, BinnedModel, Kind, Parameter

__all__ = ["asymptotic_significance", "deficit_significance", "half_event", "local_significance", "signed_significance"]


def asymptotic_significance(model: BinnedModel) -> Array:
    """√(2 log [L(best μ) / L(μ = 0)]), which pyhf gives too. It is zero without an excess."""
    gains = []
    for batch in model.batches():
        null = fit_null(batch)
        gains.append(null.deviance - fit_binned(batch, None, null.parameters).deviance)
    return np.asarray(np.sqrt(np.concatenate(gains).clip(min=0)))


def _shared_half(shares: Array, available: Array) -> Array:
    return np.asarray(np.minimum(0.5 * shares / (shares.sum(axis=1, keepdims=True) + TINY), available))


def half_event(model: BinnedModel) -> Array:
    """Half an event by (candidate, bin), shared between the bins as the signal is."""
    return _shared_half(model.signal.rates.clip(min=0) * (model.data > 0), model.data)


def local_significance(model: BinnedModel) -> Array:
    """The asymptotic formula is too bold with few events, so half an event first goes from the data to the control."""
    half = half_event(model)
    return asymptotic_significance(replace(model, data=model.data - half, control=model.control + half))


def deficit_significance(model: BinnedModel, depths: Array) -> Array:
    """The same for a dip, which lowers the logarithm of each bin's background in proportion to `depths`.

    The depth takes the place of μ among the parameters.
    """
    half = _shared_half(depths * model.control, model.control)
    slopes = model.slopes.copy()
    slopes[:, :, STRENGTH] = -depths
    with_dip = replace(
        model,
        parameters=(*model.parameters[:STRENGTH], Parameter("depth", Kind.STRENGTH, shared=True)),
        data=model.data + half,
        control=model.control - half,
        slopes=slopes,
        signal=replace(model.signal, rates=np.zeros_like(model.data)),
    )
    return asymptotic_significance(with_dip)


def signed_significance(model: BinnedModel, depths: Array) -> Array:
    """That of the excess, or minus that of the deficit."""
    excess = local_significance(model)
    deficit = deficit_significance(model, depths)
    return np.where(excess >= deficit, excess, -deficit)
