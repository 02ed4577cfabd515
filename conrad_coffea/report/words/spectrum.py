"""What the report says of the spectrum of the tail variable."""

from collections.abc import Iterator

from conrad_coffea.method.excess.findings import SIGNIFICANT, Spectrum
from conrad_coffea.report.words.labels import Labels
from conrad_coffea.report.words.wording import number

__all__ = ["departure", "spectrum_sentences", "untested_departure"]

NOTABLE_ERROR_SCALE = 3.0
"""A χ² of nine for each degree of freedom, which chance does not give."""


def departure(spectrum: Spectrum, labels: Labels) -> str:
    """As the end of a sentence."""
    largest = spectrum.departure
    assert largest
    channel = f" in the channel {largest.channel}" if largest.channel else ""
    cut = labels.cut(spectrum.variable, largest.low, largest.high)
    return f"{number(abs(largest.z))}σ, with too {'many' if largest.z > 0 else 'few'} events at {cut}{channel}"


def untested_departure(spectrum: Spectrum, labels: Labels) -> str:
    return (
        f"The spectrum of {labels.name(spectrum.variable)} was not tested, but it departs from a smooth trend by "
        f"{departure(spectrum, labels)}. To test it, set background.spectrum."
    )


def spectrum_sentences(spectrum: Spectrum, labels: Labels) -> Iterator[str]:
    name = labels.name(spectrum.variable)
    if spectrum.uncertainty is None:
        yield (
            f"The spectrum of {name} was not tested: the control is scaled to the data at each {name}, so a signal "
            "with the background's features is invisible. If you know how well the ratio of data to control follows "
            "the sideband's trend, give that as background.spectrum."
        )
    else:
        yield (
            f"The spectrum of {name} {'is' if spectrum.departure else 'will be'} tested, as a part of the global "
            f"significance. In the tail, the ratio of data to control is taken to follow the sideband's trend to "
            f"{100 * spectrum.uncertainty:g}%."
        )
    assumed = ", with an assumed uncertainty of 5%," if spectrum.uncertainty is None else ""
    if spectrum.departure and abs(spectrum.departure.z) > SIGNIFICANT:
        yield f"The largest departure from the trend{assumed} is {departure(spectrum, labels)}."
    elif spectrum.departure:
        yield f"No departure from the trend{assumed} reaches {SIGNIFICANT:g}σ."
    if spectrum.error_scale > NOTABLE_ERROR_SCALE:
        yield (
            f"The sideband itself does not follow a smooth trend, so the trend's errors were multiplied by "
            f"{number(spectrum.error_scale)}. A trigger's turn-on can cause that, and a higher preselection cures it."
        )
