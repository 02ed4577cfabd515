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
from conrad_coffea.method.excess.findings import AGREEMENT, DISCOVERY, SIGNIFICANT, selection

__all__ = ["verdict"]

NOTABLE_LOSS = 1.0
NOTABLE_UNDEFINED = 0.1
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
        found = "The excess is confirmed" if z > SIGNIFICANT else "The excess is not confirmed"
        return f"{found}: {z:.1f}σ at its frozen place, with no trials factor."
    if z <= SIGNIFICANT:
        return f"No significant excess: global significance {z:.1f}σ."
    return f"{'A discovery-level excess' if z >= DISCOVERY else 'Evidence of an excess'}: global significance {z:.1f}σ."


def _excess(result: Figures) -> str:
    if not result.excesses or (result.z_global or 0) <= SIGNIFICANT:
        return ""
    first, *others = result.excesses
    region = first.region
    assert region
    # A long-tailed feature can be purest far from its peak, which would then only confuse.
    peaks = {name: first.location[name].peak for name in first.features if name in first.location}
    shown = [f"{name} {float(f'{peak:.3g}'):g}" for name, peak in peaks.items() if region.allows(name, peak)]
    where = f", which peak at {', '.join(shown)}" if shown else ""
    if first.in_spectrum and result.spectrum:
        where = f" in the spectrum of {result.spectrum.variable}, whatever their features"
    more = f" Further ones are listed in the report: {len(others)}." if others else ""
    size = f"About {first.events:,.0f} ± {first.error:,.0f} events"
    if first.shape:
        return f"{size} {first.shape.describe()}. Rough cuts around it keep {region.describe()}.{more}"
    return f"{size}{where}. Its core has {region.describe()}.{more}"


def _channels(result: Figures) -> str:
    first = result.excesses[0] if result.excesses and (result.z_global or 0) > SIGNIFICANT else None
    if not first or first.agreement is None:
        return ""
    each = ", ".join(f"{name} {one.z_local:.1f}σ" for name, one in first.channels.items())
    agree = "agree" if first.agreement > AGREEMENT else "do not agree"
    return f"The channels {agree} on its strength (p = {first.agreement:.2g}; locally {each})."


def _systematics(result: Figures) -> str:
    exact, z = result.z_stat, result.z_global
    if exact is None or z is None or not result.losses:
        return ""
    if not result.hidden and (exact <= SIGNIFICANT or exact - z < max(NOTABLE_LOSS, 0.1 * exact)):
        return ""
    cause = CAUSES[max(result.losses, key=result.losses.__getitem__)]
    where = f", from {result.hidden.describe()}" if result.hidden else ""
    return f"An exact background model would give {exact:.1f}σ{where}; the difference goes mostly to {cause}."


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
    if failed := list(dict.fromkeys(check.name for check in result.checks if not check.passed)):
        return f"FAILED CHECK: {', '.join(failed)}. Do not trust this result until that is understood."
    return "All checks passed." if result.checks else ""


def verdict(result: Figures, frozen: bool = False) -> str:
    injected = any(count.tail + count.sideband for count in result.injected.values())
    parts = [
        _significance(result, frozen),
        _excess(result),
        _channels(result),
        _systematics(result),
        _untested_spectrum(result),
        _strays(result),
        _undefined(result),
        _checks(result),
    ]
    return " ".join(filter(None, [*parts, "Simulated signal was mixed into the data." * injected]))
