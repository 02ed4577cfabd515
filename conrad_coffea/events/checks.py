"""What the first events of a file show of faults that the built-in selection would not notice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.errors import InputError
from conrad_coffea.events.deletion import leading_photon
from conrad_coffea.events.features import column_names
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.objects import find, pick, usable
from conrad_coffea.events.weights import reweightings, unnamed_nominals

__all__ = ["check_filled", "check_weights", "deletion_hint"]

FEWEST_FOR_HINT = 20
HARD = 100.0
"""GeV. Photons and MET above this are rare in samples that were not made for them."""


@dataclass(frozen=True, kw_only=True)
class CardOption:
    """A switch in a Delphes card, without which a quantity of the jets is zero."""

    name: str
    quantity: str
    description: str


GROOMING = CardOption(name="ComputeSoftDrop", quantity="softdrop_mass", description="the soft-drop mass")
SUBJETTINESS = CardOption(name="ComputeNsubjettiness", quantity="tau1", description="N-subjettiness (Tau)")
CARD_OPTIONS = {"tau21": SUBJETTINESS, "tau32": SUBJETTINESS, "tau43": SUBJETTINESS, "softdrop_mass": GROOMING}


def check_weights(sample: Leaves, config: Config, required: bool) -> Iterator[str]:
    """Only a signal must have each variation's branches, but no dataset may have them in the wrong unit."""
    for pair in reweightings(config):
        try:
            factors = pair.up.factors(sample), pair.down.factors(sample)
        except InputError as error:
            if required or error.__cause__:  # A cause is a fault of the file or the server.
                raise
        else:
            pair.refuse_far_from_one(sample, factors)
    yield from unnamed_nominals(sample, config)


def check_filled(sample: Leaves, config: Config) -> None:
    """Delphes writes zeros for the substructure that its card does not ask for."""
    jets = find(sample, "jets", config)
    options = [CARD_OPTIONS[name] for name in column_names(config) if name in CARD_OPTIONS]
    for option in options:
        if not (jets.has(option.quantity) and jets.unfilled(option.quantity)):
            continue
        remedy = "Choose features that do not need it."
        if sample.format == "Delphes":
            remedy = f"Set {option.name} for these jets in the Delphes card, or choose features that do not need it."
        other_jets = [name for name in usable(sample, "jets") if name != jets.name]
        if other_jets:
            remedy += f" Collections with N-subjettiness: {', '.join(other_jets)}. Choose one with objects.jets."
        raise InputError(f'{sample.source} has only zeros for {option.description} in "{jets.name}". {remedy}')


@np.errstate(all="ignore")
def deletion_hint(sample: Leaves, config: Config, role: str, delete: str | None) -> str | None:
    """Says that the events do not look like what `delete` implies."""
    undeleted_control = role == "control" and delete is None
    if sample.length < FEWEST_FOR_HINT or not (undeleted_control or delete == "photon"):
        return None
    try:
        photons = find(sample, "photons", config)
        photon_pt = pick(photons["pt"], leading_photon(photons, config))
    except InputError:
        # A control without photons needs none deleted.
        return None
    met = find(sample, "met", config).per_event("met")
    with_photon = np.mean(photon_pt > np.maximum(met, HARD))
    with_met = np.mean(met > HARD)
    if undeleted_control and with_photon > 0.3:
        return (
            f"{sample.source} looks like γ+jets: {with_photon:.0%} of its first {sample.length} events have a photon "
            'harder than their MET. Add "delete": "photon" to the dataset\'s metadata.'
        )
    # Few hard photons alone prove nothing: the soft slices of a true γ+jets sample have few too.
    if not undeleted_control and with_photon < 0.05 and with_met > 0.5:
        return (
            f"{sample.source} does not look like γ+jets: {with_photon:.0%} of its first {sample.length} events have "
            f'a hard photon, and {with_met:.0%} have large MET already. Remove "delete": "photon" from the '
            "dataset's metadata, or check objects.photons."
        )
    return None
