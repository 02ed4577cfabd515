"""Functions for users' processors. They take NanoEvents of any schema, in either format, also after a mask.

Given dask-awkward arrays, they return dask-awkward arrays.
"""

import awkward as ak
import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.events.deletion import find_boson
from conrad_coffea.events.graphs import chunkwise, concrete, is_tracer
from conrad_coffea.events.leaves import Leaves, metadata_of, numbers
from conrad_coffea.events.objects import find
from conrad_coffea.events.selection import Selector, identify, nothing_selected
from conrad_coffea.method.randomness import EVENT_NUMBER

__all__ = [
    "delete_muons",
    "delete_photon",
    "event_ids",
    "generator_weights",
    "jet_met_columns",
    "read_jets",
    "read_met",
]


@chunkwise
def jet_met_columns(events: ak.Array, config: Config | None = None, *, delete: str | None = None) -> ak.Array:
    """The built-in deletion, selection and features: one record a selected event.

    Its fields are `met`, the tail variable, the features, `weight`, `event_id`, and `entry`, the event's position
    in `events`. NanoAOD also gives `event_number`, which a stage's folds follow.
    `delete` is "photon" or "muons", and defaults to the dataset's metadata.
    """
    config = config or Config()
    metadata = metadata_of(events)
    delete = delete or metadata.get("delete")
    leaves = Leaves.of(events)
    if is_tracer(events) or len(events):
        selector = Selector(leaves, config, delete, weighted=metadata.get("weighted", True), role=metadata.get("role"))
        selected = selector.select()
    else:
        selected = nothing_selected(config, delete)
    columns = selected.columns | {"entry": selected.entries}
    if "event" in leaves:
        columns[EVENT_NUMBER] = ak.to_numpy(leaves["event"])[selected.entries]
    return ak.Array(columns)


@chunkwise
def read_jets(events: ak.Array, config: Config | None = None) -> ak.Array:
    """Large-R jets, hardest first, with whichever of `pt`, `eta`, `phi`, `mass` and `tau1`…`tau4` the file has."""
    jets = find(Leaves.of(events), "jets", config or Config())
    order = np.lexsort((-jets["pt"], jets.event))
    quantities = ("pt", "eta", "phi", "mass", "tau1", "tau2", "tau3", "tau4")
    return ak.unflatten(ak.Array({name: jets[name][order] for name in quantities if jets.has(name)}), jets.counts)


@chunkwise
def read_met(events: ak.Array, config: Config | None = None) -> ak.Array:
    """Missing transverse momentum, with `pt` and `phi`."""
    met = find(Leaves.of(events), "met", config or Config())
    return ak.Array({"pt": met.per_event("met"), "phi": met.per_event("phi")})


def delete_photon(
    events: ak.Array, jets: ak.Array, met: ak.Array, config: Config | None = None
) -> tuple[ak.Array, ak.Array]:
    """`jets` and `met` as if the leading photon were invisible. Without a photon, MET is NaN and fails every cut."""
    return without_boson("photon", events, jets, met, config or Config())


def delete_muons(
    events: ak.Array, jets: ak.Array, met: ak.Array, config: Config | None = None
) -> tuple[ak.Array, ak.Array]:
    """`jets` and `met` as if the muons of Z→μμ were invisible. Without a Z, MET is NaN and fails every cut."""
    return without_boson("muons", events, jets, met, config or Config())


@chunkwise
def generator_weights(events: ak.Array) -> Array:
    """Each event's generator weight: 1 if the file has none, or the dataset's metadata says `weighted: false`."""
    return Leaves.of(events).weights(metadata_of(events).get("weighted", True))


@chunkwise
def event_ids(events: ak.Array, config: Config | None = None) -> Array:
    """The `event_id` of `jet_met_columns`: a hash of the recorded jets and MET, by which duplicates are found."""
    leaves = Leaves.of(events)
    config = config or Config()
    jets = find(leaves, "jets", config)
    met = find(leaves, "met", config)
    return identify(jets, met.per_event("met"), met.per_event("phi"))


def without_boson(
    delete: str, events: ak.Array, jets: ak.Array, met: ak.Array, config: Config
) -> tuple[ak.Array, ak.Array]:
    # With the mask applied out here, a task graph reads the jets' other fields only if they are used.
    after = deletion(delete, events, jets["eta"], jets["phi"], met["pt"], met["phi"], config)
    return jets[after["kept"]], after[["pt", "phi"]]


@chunkwise
@np.errstate(all="ignore")
def deletion(
    delete: str, events: ak.Array, eta: ak.Array, phi: ak.Array, met: ak.Array, met_phi: ak.Array, config: Config
) -> ak.Array:
    """Which jets are `kept`, and the new MET's `pt` and `phi`."""
    eta, phi, met, met_phi = map(concrete, (eta, phi, met, met_phi))
    boson = find_boson(Leaves.of(events), delete, config)
    jet_counts = ak.to_numpy(ak.num(eta))
    event_of_jet = np.repeat(np.arange(len(jet_counts)), jet_counts)
    flat_eta = numbers(ak.flatten(eta))
    flat_phi = numbers(ak.flatten(phi))
    is_deleted = boson.overlaps(event_of_jet, flat_eta, flat_phi, config.selection.delta_r)
    recoil, recoil_phi = boson.added_to(numbers(met), numbers(met_phi))
    recoil = np.where(boson.found & boson.valid, recoil, np.nan)
    return ak.Array({"kept": ak.unflatten(~is_deleted, jet_counts), "pt": recoil, "phi": recoil_phi})
