"""The likelihood of one working point as a Combine datacard."""

from conrad_coffea.method.abcd.counting import Counting
from conrad_coffea.method.abcd.model import CONTROL, LARGEST_PULL, REGIONS, AbcdModel, build_model, labelled
from conrad_coffea.method.abcd.signals import Signal
from conrad_coffea.method.likelihood.cards import RULE, aligned, header, number, widening_hint

__all__ = ["datacard"]

NO_EFFECT = "-"
"""Combine's entry for a process on which a nuisance does not act."""
SMALLEST_YIELD = 1e-6
"""The lower bound of the backgrounds in B, C and D. The formula for A divides by D, so they stop short of zero."""


def datacard(counting: Counting, signal: Signal | None = None, *, label: str = "") -> str:
    """A counting card with ABCD by `rateParam`, in the bins A, B, C, D and, to measure κ, `control`.

    κ has a bin rather than a `gmN` line, which would round the effective count to a whole number. Without a signal,
    `r` is the excess in A, in events. `label` ends the names of the run's own parameters, so that combineCards.py
    keeps them apart. Raises InputError where the control sample leaves κ undefined.
    """
    model = build_model(counting, signal, label)
    signal_bins = [name for name in REGIONS if name == "A" or model.signal[name]]
    background_bins = list(model.observed)
    observation_rows = [["bin", *model.observed], ["observation", *map(number, model.observed.values())]]
    process_rows = _process_rows(model, signal_bins)
    # Processes and nuisances share their columns, so they are aligned together.
    table = aligned([*process_rows, *_log_normal_rows(model, signal_bins)])
    process_lines = table[: len(process_rows)]
    log_normal_lines = table[len(process_rows) :]
    range_options = f"--rMin {number(model.smallest_mu)} --rMax {model.largest_mu:.3g}"
    lines = [
        "# A: tail, high score. B: sideband, high score. C: tail, low score. D: sideband, low score.",
        f"# The default range of r may be too narrow: pass {range_options} to combine.",
        *widening_hint(model.constrained, LARGEST_PULL),
        *header(len(background_bins), background_count=1),
        *aligned(observation_rows),
        RULE,
        *process_lines,
        RULE,
        *log_normal_lines,
        *_rate_parameters(model, label),
    ]
    return "\n".join(lines) + "\n"


def _process_rows(model: AbcdModel, signal_bins: list[str]) -> list[list[str]]:
    """The bin, name, number and rate of each process: a column for each signal bin, then for each background bin."""
    background_bins = list(model.observed)
    signal_rates = [model.signal[name] for name in signal_bins]
    # A `rateParam` multiplies each of these. In the four regions it is the yield itself, and in the control it is κ.
    background_rates = [model.background[name] / model.kappa if name == CONTROL else 1 for name in background_bins]
    return [
        ["bin", *signal_bins, *background_bins],
        ["process", *[model.signal_name] * len(signal_bins), *["background"] * len(background_bins)],
        ["process", *["0"] * len(signal_bins), *["1"] * len(background_bins)],
        ["rate", *map(number, signal_rates), *map(number, background_rates)],
    ]


def _log_normal_rows(model: AbcdModel, signal_bins: list[str]) -> list[list[str]]:
    """An `lnN` row for each constrained parameter, with its factors in the columns of `_process_rows`."""
    signal_nuisances = {nuisance.name: nuisance for nuisance in model.nuisances}
    rows = []
    for name in model.constrained:
        on_signal = dict.fromkeys(signal_bins, NO_EFFECT)
        if name in signal_nuisances:
            nuisance = signal_nuisances[name]
            for region, down, up in zip(REGIONS, nuisance.down, nuisance.up, strict=True):
                if region in signal_bins and (down != 1 or up != 1):
                    on_signal[region] = f"{number(down)}/{number(up)}"
        on_background = dict.fromkeys(model.observed, NO_EFFECT)
        if name in model.log_normals:
            on_background["A"] = number(model.log_normals[name])
        rows.append([f"{name} lnN", *on_signal.values(), *on_background.values()])
    return rows


def _rate_parameters(model: AbcdModel, label: str) -> list[str]:
    """The `rateParam` lines: free backgrounds in B, C and D, B·C/D in A, and a free κ on A and the control."""
    parameters = {region: labelled(f"abcd_{region}", label) for region in REGIONS}
    formula_arguments = ",".join(parameters[region] for region in "BCD")
    lines = [f"{parameters['A']} rateParam A background (@0*@1/@2) {formula_arguments}"]

    total_observed = sum(model.observed[region] for region in REGIONS)
    largest_yield = 2 * total_observed + 100
    yield_range = f"[{SMALLEST_YIELD},{number(largest_yield)}]"
    for region in "BCD":
        starting_yield = number(model.background[region])
        lines.append(f"{parameters[region]} rateParam {region} background {starting_yield} {yield_range}")

    if CONTROL in model.observed:
        kappa_parameter = labelled("abcd_kappa", label)
        # Room for the control's mean to grow tenfold, and to take all the events of A and 50 more.
        largest_kappa = model.kappa * (10 + (model.observed["A"] + 50) / model.background[CONTROL])
        kappa_range = f"[0,{number(largest_kappa)}]"
        for bin_name in ("A", CONTROL):
            lines.append(f"{kappa_parameter} rateParam {bin_name} background {number(model.kappa)} {kappa_range}")
    return lines
