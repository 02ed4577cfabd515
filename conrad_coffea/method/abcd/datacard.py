"""The likelihood of one working point as a Combine datacard."""

from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.model import CONTROL, REGIONS, AbcdModel, build_model, labelled
from conrad_coffea.method.abcd.signals import Signal
from conrad_coffea.method.likelihood.cards import RULE, aligned, number

__all__ = ["datacard"]


def datacard(counting: Counting, signal: Signal | None = None, *, label: str = "") -> str:
    """A counting card with ABCD by `rateParam`, in the bins A, B, C, D and, to measure κ, `control`.

    κ has a bin rather than a `gmN` line, which would round the effective count to a whole number. Without a signal,
    `r` is the excess in A, in events. `label` ends the names of the run's own parameters, so that combineCards.py
    keeps them apart. Raises InputError where the control sample leaves κ undefined.
    """
    model = build_model(counting, signal, label)
    signal_bins = [name for name in REGIONS if name == "A" or model.signal[name]]
    background_bins = list(model.observed)
    background_rates = [model.background[name] / model.kappa if name == CONTROL else 1 for name in background_bins]
    observations = [["bin", *model.observed], ["observation", *map(number, model.observed.values())]]
    processes = [
        ["bin", *signal_bins, *background_bins],
        ["process", *[model.signal_name] * len(signal_bins), *["background"] * len(background_bins)],
        ["process", *["0"] * len(signal_bins), *["1"] * len(background_bins)],
        ["rate", *(number(model.signal[name]) for name in signal_bins), *map(number, background_rates)],
        *_log_normals(model, signal_bins),
    ]
    table = aligned(processes)
    limits = f"--rMin {number(model.smallest_mu)} --rMax {model.largest_mu:.3g}"
    lines = [
        "# A: tail, high score. B: sideband, high score. C: tail, low score. D: sideband, low score.",
        f"# The default range of r may be too narrow: pass {limits} to combine.",
        f"imax {len(background_bins)}",
        "jmax 1",
        "kmax *",
        RULE,
        *aligned(observations),
        RULE,
        *table[:4],
        RULE,
        *table[4:],
        *_rate_parameters(model, label),
    ]
    return "\n".join(lines) + "\n"


def _log_normals(model: AbcdModel, signal_bins: list[str]) -> list[list[str]]:
    on_signal = {
        nuisance.name: [
            "-" if down == up == 1 else f"{number(down)}/{number(up)}"
            for region, down, up in zip(REGIONS, nuisance.down, nuisance.up, strict=True)
            if region in signal_bins
        ]
        for nuisance in model.nuisances
    }
    on_background = {name: number(factor) for name, factor in model.log_normals.items()}
    return [
        [
            f"{name} lnN",
            *on_signal.get(name, ["-"] * len(signal_bins)),
            *(on_background.get(name, "-") if region == "A" else "-" for region in model.observed),
        ]
        for name in model.constrained
    ]


def _rate_parameters(model: AbcdModel, label: str) -> list[str]:
    own = {name: labelled(f"abcd_{name}", label) for name in (*REGIONS, "kappa")}
    total = sum(model.observed[name] for name in REGIONS)
    lines = [f"{own['A']} rateParam A background (@0*@1/@2) {own['B']},{own['C']},{own['D']}"]
    for name in "BCD":
        # The formula divides by D, so the ranges stop short of zero.
        bounds = f"[1e-06,{number(2 * total + 100)}]"
        lines.append(f"{own[name]} rateParam {name} background {number(model.background[name])} {bounds}")
    if CONTROL in model.observed:
        largest = model.kappa * (10 + (model.observed["A"] + 50) / model.background[CONTROL])
        lines += [
            f"{own['kappa']} rateParam {name} background {number(model.kappa)} [0,{number(largest)}]"
            for name in ("A", CONTROL)
        ]
    return lines
