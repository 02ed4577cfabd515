"""The likelihood of one working point as a pyhf workspace."""

from typing import Any

from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.model import CONTROL, LARGEST_PULL, REGIONS, AbcdModel, build_model, labelled
from conrad_coffea.method.abcd.signals import Signal

__all__ = ["workspace"]

FACTORS = {
    "abcd_norm": REGIONS,
    "abcd_high_score": ("A", "B"),
    "abcd_tail": ("A", "C"),
    "abcd_kappa": ("A", CONTROL),
}
"""The background's free parameters, and the channels that each scales: n, t₁, t₂ and κ of counting.py.

Each multiplies a starting yield. It is then near 1, and optimisers cope with regions of any size.
"""
SMALLEST_FACTOR = 1e-6
"""Their lower bound, which keeps every expected count positive."""


def workspace(counting: Counting, signal: Signal | None = None, *, label: str = "") -> dict[str, Any]:
    """HistFactory JSON with the channels A, B, C, D and, to measure κ, `control`.

    The parameter of interest `mu` scales the signal. Without one it is the excess in A, in events, and may be negative.
    `label` ends the names of the run's own parameters, so that a combination of runs keeps them apart.
    Raises InputError where the control sample leaves κ undefined.
    """
    model = build_model(counting, signal, label)
    # Without a control sample there is no channel for κ, and so no factor.
    factors = {
        labelled(name, label): channels for name, channels in FACTORS.items() if set(channels) <= set(model.observed)
    }
    parameters = _parameters(model, factor_names=list(factors))
    return {
        "version": "1.0.0",
        "channels": [
            {"name": name, "samples": [_background(model, name, factors), *_signal(model, name)]}
            for name in model.observed
        ],
        "observations": [{"name": name, "data": [count]} for name, count in model.observed.items()],
        "measurements": [{"name": "abcd", "config": {"poi": "mu", "parameters": parameters}}],
    }


def _parameters(model: AbcdModel, factor_names: list[str]) -> list[dict[str, Any]]:
    """The starting values and bounds of μ, of the free factors and of the constrained nuisances."""
    starting_mu = 0.0
    if model.signal["A"]:
        excess = model.observed["A"] - model.background["A"]
        starting_mu = max(excess / model.signal["A"], model.smallest_mu)
    # Room for the background alone to explain A ten times over, and for 50 more events in the emptiest channel.
    largest_factor = 10 + 10 * model.observed["A"] / model.background["A"] + 50 / min(model.background.values())
    return [
        {"name": "mu", "inits": [starting_mu], "bounds": [[model.smallest_mu, model.largest_mu]]},
        *({"name": name, "inits": [1.0], "bounds": [[SMALLEST_FACTOR, largest_factor]]} for name in factor_names),
        *({"name": name, "bounds": [[-LARGEST_PULL, LARGEST_PULL]]} for name in model.constrained),
    ]


def _background(model: AbcdModel, channel: str, factors: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    """The background sample of one channel: its starting yield, its free factors and, in A, the log-normals."""
    modifiers = [_normfactor(name) for name, channels in factors.items() if channel in channels]
    if channel == "A":
        modifiers += [_normsys(name, down=1 / factor, up=factor) for name, factor in model.log_normals.items()]
    return {"name": "background", "data": [model.background[channel]], "modifiers": modifiers}


def _signal(model: AbcdModel, channel: str) -> list[dict[str, Any]]:
    """The signal samples of one channel: one in each of the four regions, and none in the control."""
    if channel == CONTROL:
        return []
    index = REGIONS.index(channel)
    modifiers = [_normsys(nuisance.name, nuisance.down[index], nuisance.up[index]) for nuisance in model.nuisances]
    return [{"name": model.signal_name, "data": [model.signal[channel]], "modifiers": [_normfactor("mu"), *modifiers]}]


def _normfactor(name: str) -> dict[str, Any]:
    """HistFactory's free factor on a yield."""
    return {"name": name, "type": "normfactor", "data": None}


def _normsys(name: str, down: float, up: float) -> dict[str, Any]:
    """HistFactory's constrained factor on a yield, which is `down` at −1σ and `up` at +1σ."""
    return {"name": name, "type": "normsys", "data": {"lo": down, "hi": up}}
