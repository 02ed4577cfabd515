"""The likelihood of one working point as a pyhf workspace."""

from typing import Any

from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.model import CONTROL, REGIONS, AbcdModel, build_model, labelled
from conrad_coffea.method.abcd.signals import Signal

__all__ = ["workspace"]

# Each factor multiplies a starting yield. It is then near 1, and optimisers cope with regions of any size.
FACTORS = {
    "abcd_norm": REGIONS,
    "abcd_high_score": ("A", "B"),
    "abcd_tail": ("A", "C"),
    "abcd_kappa": ("A", CONTROL),
}
SMALLEST_FACTOR = 1e-6


def workspace(counting: Counting, signal: Signal | None = None, *, label: str = "") -> dict[str, Any]:
    """HistFactory JSON with the channels A, B, C, D and, to measure κ, `control`.

    The parameter of interest `mu` scales the signal. Without one it is the excess in A, in events, and may be negative.
    `label` ends the names of the run's own parameters, so that a combination of runs keeps them apart.
    Raises InputError where the control sample leaves κ undefined.
    """
    model = build_model(counting, signal, label)
    factors = {labelled(name, label): bins for name, bins in FACTORS.items() if set(bins) <= set(model.observed)}
    excess = model.observed["A"] - model.background["A"]
    start = max(excess / model.signal["A"], model.smallest_mu) if model.signal["A"] else 0.0
    largest_factor = 10 + 10 * model.observed["A"] / model.background["A"] + 50 / min(model.background.values())
    parameters = [
        {"name": "mu", "inits": [start], "bounds": [[model.smallest_mu, model.largest_mu]]},
        *({"name": name, "inits": [1.0], "bounds": [[SMALLEST_FACTOR, largest_factor]]} for name in factors),
        *({"name": name, "bounds": [[-20.0, 20.0]]} for name in model.constrained),
    ]
    return {
        "version": "1.0.0",
        "channels": [
            {"name": name, "samples": [_background(model, name, factors), *_signal(model, name)]}
            for name in model.observed
        ],
        "observations": [{"name": name, "data": [count]} for name, count in model.observed.items()],
        "measurements": [{"name": "abcd", "config": {"poi": "mu", "parameters": parameters}}],
    }


def _background(model: AbcdModel, channel: str, factors: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    modifiers = [_normfactor(name) for name, channels in factors.items() if channel in channels]
    if channel == "A":
        modifiers += [_normsys(name, 1 / factor, factor) for name, factor in model.log_normals.items()]
    return {"name": "background", "data": [model.background[channel]], "modifiers": modifiers}


def _signal(model: AbcdModel, channel: str) -> list[dict[str, Any]]:
    if channel == CONTROL:
        return []
    index = REGIONS.index(channel)
    modifiers = [_normsys(nuisance.name, nuisance.down[index], nuisance.up[index]) for nuisance in model.nuisances]
    return [{"name": model.signal_name, "data": [model.signal[channel]], "modifiers": [_normfactor("mu"), *modifiers]}]


def _normfactor(name: str) -> dict[str, Any]:
    return {"name": name, "type": "normfactor", "data": None}


def _normsys(name: str, down: float, up: float) -> dict[str, Any]:
    return {"name": name, "type": "normsys", "data": {"lo": down, "hi": up}}
