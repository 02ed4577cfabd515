"""Turning a visible boson into missing momentum: the photon of γ+jets, or the muons of Z→μμ."""

from dataclasses import dataclass

import numpy as np

from conrad_coffea.config.settings import Config
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError, nearest
from conrad_coffea.events.choices import record
from conrad_coffea.events.leaves import Leaves
from conrad_coffea.events.objects import Collection, find, pick

__all__ = ["Boson", "all_valid", "find_boson", "is_direction", "is_momentum", "leading_photon"]

ID_LEVELS = {"loose": 1, "medium": 2, "tight": 3}


def is_momentum(pt: Array) -> Array:
    valid: Array = np.isfinite(pt) & (pt >= 0)
    return valid


def is_direction(eta_or_phi: Array) -> Array:
    """False for NaN, and for sentinels such as -99: no detector reaches |η| = 10."""
    return np.abs(eta_or_phi) < 10


@dataclass(frozen=True)
class Particle:
    """One particle an event, with NaN where there is none."""

    pt: Array
    eta: Array
    phi: Array

    @classmethod
    def at(cls, collection: Collection, index: Array) -> "Particle":
        return cls(*(pick(collection[quantity], index) for quantity in ("pt", "eta", "phi")))


@dataclass(frozen=True)
class Boson:
    """What is to be deleted from each event."""

    particles: tuple[Particle, ...]
    found: Array
    valid: Array
    """False where a candidate's momentum is not a proper number."""

    def added_to(self, met: Array, phi: Array) -> tuple[Array, Array]:
        """The size and direction of MET once the particles' transverse momenta are added to it."""
        x = met * np.cos(phi) + sum(particle.pt * np.cos(particle.phi) for particle in self.particles)
        y = met * np.sin(phi) + sum(particle.pt * np.sin(particle.phi) for particle in self.particles)
        return np.hypot(x, y), np.arctan2(y, x)

    def overlaps(self, event: Array, eta: Array, phi: Array, delta_r: float) -> Array:
        """Which jets lie within ΔR of a particle. Delphes clusters the photon into a large-R jet of its own."""
        close = np.zeros(len(event), dtype=bool)
        for particle in self.particles:
            delta_phi = phi - particle.phi[event]
            delta_phi -= 2 * np.pi * np.rint(delta_phi / (2 * np.pi))
            close |= (eta - particle.eta[event]) ** 2 + delta_phi**2 < delta_r**2
        return close


def find_boson(leaves: Leaves, delete: str, config: Config) -> Boson:
    finders = {"photon": find_photon, "muons": find_dimuon}
    if delete not in finders:
        raise InputError(f'"delete" cannot be "{delete}". {nearest(str(delete), finders)}')
    return finders[delete](leaves, config)


def leading_photon(photons: Collection, config: Config) -> Array:
    """The index of each event's hardest identified photon. Delphes writes identified photons only."""
    level = config.selection.photon_id
    if photons.leaves.format == "Delphes" or level == "none":
        return photons.leading(np.ones(len(photons.event), dtype=bool))
    if photons.leaf("photon_id", "set selection.photon_id to none").endswith("Bitmap"):
        level_bit = 1 << (ID_LEVELS[level] - 1)
        identified = (photons["photon_id"].astype(np.int64) & level_bit) != 0
    else:
        identified = photons["photon_id"] >= ID_LEVELS[level]
    if not photons.has("electronVeto"):
        record("electron_veto", "none")
        return photons.leading(identified)
    # The ID judges the shower, which an electron's passes as well.
    record("electron_veto", photons.leaves.spelled(photons.leaf("electronVeto")))
    return photons.leading(identified & (photons["electronVeto"] > 0))


def find_photon(leaves: Leaves, config: Config) -> Boson:
    photons = find(leaves, "photons", config)
    valid = all_valid(photons)
    index = leading_photon(photons, config)
    return Boson(particles=(Particle.at(photons, index),), found=index >= 0, valid=valid)


def find_dimuon(leaves: Leaves, config: Config) -> Boson:
    """The two hardest identified muons, if their charges are opposite and their mass is in the window."""
    muons = find(leaves, "muons", config)
    valid = all_valid(muons)
    eligible = np.ones(len(muons.event), dtype=bool)
    if leaves.format == "NanoAOD" and config.selection.muon_id != "none":
        flag = f"{config.selection.muon_id}Id"
        muons.leaf(flag, "choose another selection.muon_id")
        eligible = muons[flag] > 0
    first_index = muons.leading(eligible)
    eligible[first_index[first_index >= 0]] = False
    second_index = muons.leading(eligible)
    first = Particle.at(muons, first_index)
    second = Particle.at(muons, second_index)

    mass = np.sqrt(2 * first.pt * second.pt * (np.cosh(first.eta - second.eta) - np.cos(first.phi - second.phi)))
    lowest_mass, highest_mass = config.selection.dimuon_mass
    in_window = (mass > lowest_mass) & (mass < highest_mass)
    muons.leaf("charge", 'remove "delete"')
    are_opposite = pick(muons["charge"], first_index) * pick(muons["charge"], second_index) < 0
    return Boson(particles=(first, second), found=are_opposite & in_window, valid=valid)


def all_valid(objects: Collection) -> Array:
    """The events in which every object has a proper pT, η and φ."""
    for quantity in ("eta", "phi"):
        objects.leaf(quantity, 'remove "delete"')
    is_proper = is_momentum(objects["pt"]) & is_direction(objects["eta"]) & is_direction(objects["phi"])
    return np.asarray(objects.total(~is_proper) == 0)
