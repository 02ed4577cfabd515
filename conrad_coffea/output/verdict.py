"""The answer in words."""

from conrad_coffea.formats.result import Figures
from conrad_coffea.method.background.nuisances import (
    CONTROLS,
    DRIFT,
    LEARNED,
    MIGRATION,
    SIMULATION,
    SPECTRUM,
    VARIATIONS,
)
from conrad_coffea.method.excess.findings import AGREEMENT, DISCOVERY, SIGNIFICANT, Excess, selection

__all__ = ["verdict"]

NOTABLE_LOSS = 1.0
"""In σ. What the systematic uncertainties cost is mentioned if it is this much, and a tenth of `z_stat`."""
NOTABLE_UNDEFINED = 0.1
"""Of a dataset's events."""
CAUSES = {
    DRIFT: "a possible drift between the control and the background",
    SIMULATION: "the uncertain rates, slopes and scales of the simulated backgrounds",
    LEARNED: "differences that the sideband shows too, and that may grow in the tail",
    MIGRATION: "sideband events that a mismeasured tail variable may bring into the tail",
    CONTROLS: "a difference between the control groups there",
    VARIATIONS: "your variations of the control and the backgrounds",
    SPECTRUM: "the uncertain transfer factor from the control to the data",
}


def _significance(result: Figures, frozen: bool) -> str:
    z = result.z_global
    if result.blind:
        return "Blind: the tail was not looked at."
    if z is None:
        return "No global significance: that needs both data and a control sample."
    if frozen:
        headline = "The excess is confirmed" if z > SIGNIFICANT else "The excess is not confirmed"
        return f"{headline}: {z:.1f}σ at its frozen place, with no trials factor."
    if z <= SIGNIFICANT:
        return f"No significant excess: global significance {z:.1f}σ."
    headline = "A discovery-level excess" if z >= DISCOVERY else "Evidence of an excess"
    return f"{headline}: global significance {z:.1f}σ."


def _significant_excess(result: Figures) -> Excess | None:
    is_significant = result.z_global is not None and result.z_global > SIGNIFICANT
    return result.excesses[0] if result.excesses and is_significant else None


def _peaks(excess: Excess) -> str:
    assert excess.region
    peaks = {name: excess.location[name].peak for name in excess.features if name in excess.location}
    words = []
    for name, peak in peaks.items():
        # A long-tailed feature can be purest far from its peak, which would then only confuse.
        if excess.region.allows(name, peak):
            rounded = float(f"{peak:.3g}")
            words.append(f"{name} {rounded:g}")
    return f", which peak at {', '.join(words)}" if words else ""


def _excess(result: Figures) -> str:
    excess = _significant_excess(result)
    if excess is None:
        return ""
    assert excess.region
    size = f"About {excess.events:,.0f} ± {excess.error:,.0f} events"
    counts = excess.region.describe()
    if excess.shape:
        words = f"{size} {excess.shape.describe()}. Rough cuts around it keep {counts}."
    elif excess.in_spectrum and result.spectrum:
        words = f"{size} in the spectrum of {result.spectrum.variable}, whatever their features. Its core has {counts}."
    else:
        words = f"{size}{_peaks(excess)}. Its core has {counts}."
    if len(result.excesses) > 1:
        words += f" Further ones are listed in the report: {len(result.excesses) - 1}."
    return words


def _channels(result: Figures) -> str:
    excess = _significant_excess(result)
    if excess is None or excess.agreement is None:
        return ""
    significances = ", ".join(f"{channel} {share.z_local:.1f}σ" for channel, share in excess.channels.items())
    agree = "agree" if excess.agreement > AGREEMENT else "do not agree"
    return f"The channels {agree} on its strength (p = {excess.agreement:.2g}; locally {significances})."


def _systematics(result: Figures) -> str:
    z_stat = result.z_stat
    if z_stat is None or result.z_global is None or not result.losses:
        return ""
    is_notable = z_stat > SIGNIFICANT and z_stat - result.z_global >= max(NOTABLE_LOSS, 0.1 * z_stat)
    if not is_notable and not result.hidden:
        return ""
    costliest_group = max(result.losses, key=lambda group: result.losses[group])
    cause = CAUSES[costliest_group]
    where = f", from {result.hidden.describe()}" if result.hidden else ""
    return f"An exact background model would give {z_stat:.1f}σ{where}; the difference goes mostly to {cause}."


def _untested_spectrum(result: Figures) -> str:
    spectrum = result.spectrum
    if not (spectrum and spectrum.departure and spectrum.departs_untested):
        return ""
    departure = spectrum.departure
    cuts = selection({spectrum.variable: (departure.low, departure.high)})
    channel = f" in the channel {departure.channel}" if departure.channel else ""
    return (
        f"The spectrum of {spectrum.variable} was not tested, but it departs from a smooth trend by "
        f"{abs(departure.z):.1f}σ, with too {'many' if departure.z > 0 else 'few'} events at {cuts}{channel}. "
        "To test it, set background.spectrum."
    )


def _strays(result: Figures) -> str:
    count = result.stray_events
    return f"Data events that lie far beyond all background: {count:,}. The report lists them." if count else ""


def _undefined(result: Figures) -> str:
    shares = [f"{share:.0%} of {name}" for name, share in result.undefined.items() if share > NOTABLE_UNDEFINED]
    if not shares:
        return ""
    return (
        f"Events with an undefined feature were dropped, and any signal with them: {', '.join(shares)}. "
        "To keep them, give such a feature a value outside its range there, such as −1."
    )


def _checks(result: Figures) -> str:
    failed = dict.fromkeys(check.name for check in result.checks if not check.passed)
    if failed:
        return f"FAILED CHECK: {', '.join(failed)}. Do not trust this result until that is understood."
    return "All checks passed." if result.checks else ""


def _injection(result: Figures) -> str:
    has_injected = any(count.tail + count.sideband for count in result.injected.values())
    return "Simulated signal was mixed into the data." if has_injected else ""


def verdict(result: Figures, frozen: bool = False) -> str:
    """`frozen` says that the result is a confirmation, which tests one place alone."""
    sentences = [
        _significance(result, frozen),
        _excess(result),
        _channels(result),
        _systematics(result),
        _untested_spectrum(result),
        _strays(result),
        _undefined(result),
        _checks(result),
        _injection(result),
    ]
    return " ".join(sentence for sentence in sentences if sentence)
