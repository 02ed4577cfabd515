"""A CMS-style monojet selection on NanoAOD, in front of the built-in deletion, cuts and features.

    conrad run run2.json --config run2.yaml -o out --processor processors/cms_monojet.py

docs/monojet.md has that fileset and config: two years, each with a photon and a dimuon control. A dataset's `year`
chooses its triggers, filters and vetoes. The cuts follow arXiv:2107.13021, and that page lists those that are left out.
They are yours to check and edit. Give each dataset of collision data `"golden_json": "/path/or/url.json"` in its
metadata; the workers must be able to open it.
"""

import logging
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from coffea.analysis_tools import PackedSelection, Weights
from coffea.lumi_tools import LumiMask
from coffea.processor import ProcessorABC

from conrad_coffea import Config, InputError, delete_muons, delete_photon, generator_weights, jet_met_columns, read_met

log = logging.getLogger(__name__)

# The MET triggers ignore muons, so the same files can be listed as the data and as the dimuon control.
MET_TRIGGERS = ("PFMETNoMu120_PFMHTNoMu120_IDTight", "PFMETNoMu120_PFMHTNoMu120_IDTight_PFHT60")
MET_FILTERS = (
    "goodVertices",
    "globalSuperTightHalo2016Filter",
    "HBHENoiseFilter",
    "HBHENoiseIsoFilter",
    "EcalDeadCellTriggerPrimitiveFilter",
    "BadPFMuonFilter",
    "BadPFMuonDzFilter",
    "eeBadScFilter",
)
HEM_FIRST_RUN = 319077
"""From here to the end of 2018, two sectors of the hadron calorimeter's negative endcap (HEM) had no power."""
CONFIG = Config.model_validate({"selection": {"jet_pt": 500, "met": 700}, "features": ["mass", "tau21", "tau32"]})
SMALL_JETS = CONFIG.model_copy(update={"selection": CONFIG.selection.model_copy(update={"delta_r": 0.4})})
"""A small-R jet is deleted with the photon or a muon only if it lies within its own radius of it."""
TIGHT_JET_BIT = 2


@dataclass(frozen=True)
class Year:
    photon_triggers: tuple[str, ...]
    met_filters: tuple[str, ...] = (*MET_FILTERS, "ecalBadCalibFilter")
    hem_share: float = 0.0
    """Of the year's luminosity, that was recorded without those sectors."""


YEARS = {
    "2016": Year(("Photon175",), MET_FILTERS),
    "2017": Year(("Photon200",)),
    "2018": Year(("Photon200",), hem_share=0.65),
}
ANY_YEAR = Year(("Photon175", "Photon200"))


class CMSMonojet(ProcessorABC):
    features = CONFIG.features

    def process(self, events: ak.Array) -> dict[str, Any]:
        year = year_of(events)
        selection = select(events, year)
        cuts = selection.names
        cutflow = {cut: int(selection.all(*cuts[: index + 1]).sum()) for index, cut in enumerate(cuts)}

        passed = np.flatnonzero(selection.all(*cuts))
        columns = jet_met_columns(events[passed], CONFIG)
        rows = passed[ak.to_numpy(columns.entry)]

        weights = weigh(events, year)
        columns["weight"] = weights.weight()[rows]
        variations = {}
        if events.metadata.get("role") != "data" and "prefiringUp" in weights.variations:
            variations["prefiring_up"] = [weights.weight("prefiringUp")[rows]]
            variations["prefiring_down"] = [weights.weight("prefiringDown")[rows]]
        # A Runner joins lists across chunks.
        return {"columns": [columns], "cutflow": cutflow, "variations": variations}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


def select(events: ak.Array, year: Year) -> PackedSelection:
    delete = events.metadata.get("delete")
    triggers = year.photon_triggers if delete == "photon" else MET_TRIGGERS

    selection = PackedSelection()
    selection.add("lumi_mask", is_certified(events))
    selection.add("trigger", np.any(flags(events, "HLT", triggers), axis=0))
    selection.add("met_filters", np.all(flags(events, "Flag", year.met_filters), axis=0))
    selection.add("lepton_veto", no_electron(events) & (two_muons(events) if delete == "muons" else no_muon(events)))
    # An event with a photon can fire both triggers, and belongs to the photon control alone.
    selection.add("photon_veto", no_photon(events) | (delete == "photon"))
    selection.add("hem_veto", passes_hem_veto(events, year))
    if has(events, "Jet"):
        jets, recoil = jets_and_recoil(events, delete)
        selection.add("leading_jet", good_leading_jet(events, jets))
        selection.add("jet_met_dphi", no_jet_along(recoil, jets))
    return selection


def weigh(events: ak.Array, year: Year) -> Weights:
    weights = Weights(len(events))
    weights.add("generator", generator_weights(events))
    if not is_simulated(events):
        return weights
    if year.hem_share:
        # Simulation has no runs, and stands for the whole year.
        weights.add("hem", 1 - year.hem_share * jet_in_hem(events))
    if "L1PreFiringWeight" in events.fields:
        nominal, up, down = (ak.to_numpy(events.L1PreFiringWeight[shift]) for shift in ("Nom", "Up", "Dn"))
        weights.add("prefiring", nominal, up, down)
    return weights


def year_of(events: ak.Array) -> Year:
    """Parts of a year, such as "2016APV", have that year's settings."""
    year = events.metadata.get("year")
    if year is None:
        return ANY_YEAR
    if str(year)[:4] not in YEARS:
        raise InputError(
            f'{events.metadata["dataset"]} has the year "{year}", for which there are no triggers and filters. '
            f"Choose from {', '.join(YEARS)}, or add it to YEARS in cms_monojet.py."
        )
    return YEARS[str(year)[:4]]


def is_simulated(events: ak.Array) -> bool:
    return "genWeight" in events.fields


def everything(events: ak.Array) -> Any:
    return np.ones(len(events), dtype=bool)


def objects(events: ak.Array, collection: str) -> ak.Array:
    """As plain records. Without a mass branch, older versions of coffea refuse to make vectors of them."""
    return ak.without_parameters(events)[collection]


def has(events: ak.Array, collection: str, leaf: str = "pt") -> bool:
    """Whether a cut can be made. One that only some datasets get would make them differ, so this warns if not."""
    if collection in events.fields and leaf in objects(events, collection).fields:
        return True
    if events.metadata.get("entrystart", 0) == 0:
        file_name = events.metadata["filename"].partition("?")[0]
        log.warning("%s has no %s_%s: the cuts that need it are left out.", file_name, collection, leaf)
    return False


def is_certified(events: ak.Array) -> Any:
    """Whether each event's luminosity block is in the golden JSON."""
    if is_simulated(events):
        return everything(events)
    if golden_json := events.metadata.get("golden_json"):
        return LumiMask(golden_json)(ak.to_numpy(events.run), ak.to_numpy(events.luminosityBlock))
    log.warning("%s has no golden_json: all its runs are used.", events.metadata["dataset"])
    return everything(events)


def flags(events: ak.Array, group: str, names: tuple[str, ...]) -> list[Any]:
    """Those of the named trigger or filter bits that this era has."""
    present = [name for name in names if group in events.fields and name in events[group].fields]
    if not present:
        raise InputError(
            f"{events.metadata['filename']} has none of the branches {', '.join(f'{group}_{name}' for name in names)}. "
            "Edit the lists in cms_monojet.py to suit this era."
        )
    return [ak.to_numpy(events[group][name]) for name in present]


def no_electron(events: ak.Array) -> Any:
    if not has(events, "Electron"):
        return everything(events)
    electrons = objects(events, "Electron")
    is_vetoed = (electrons.pt > 10) & (abs(electrons.eta) < 2.5) & (electrons.cutBased >= 1)
    return ~ak.to_numpy(ak.any(is_vetoed, axis=1))


def loose_muons(events: ak.Array) -> ak.Array:
    """Hardest first, with whether each is `isolated`, and whether it is `tight`."""
    muons = objects(events, "Muon")
    isolation = muons.pfRelIso04_all if has(events, "Muon", "pfRelIso04_all") else ak.zeros_like(muons.pt)
    is_loose = (muons.pt > 10) & (abs(muons.eta) < 2.4) & muons.looseId
    is_tight = (muons.pt > 20) & (isolation < 0.15)
    if has(events, "Muon", "tightId"):
        is_tight = is_tight & muons.tightId
    return hardest_first(ak.zip({"pt": muons.pt, "isolated": isolation < 0.25, "tight": is_tight})[is_loose])


def no_muon(events: ak.Array) -> Any:
    """A muon inside a jet is not isolated, and does not veto the event."""
    if not has(events, "Muon"):
        return everything(events)
    return ~ak.to_numpy(ak.any(loose_muons(events).isolated, axis=1))


def two_muons(events: ak.Array) -> Any:
    """The two hardest muons, which the control deletes, are the only isolated ones, and one of them is tight."""
    if not has(events, "Muon"):
        return everything(events)
    muons = loose_muons(events)
    pair, others = muons[:, :2], muons[:, 2:]
    is_good_pair = (ak.sum(pair.isolated, axis=1) == 2) & ak.any(pair.tight, axis=1)
    return ak.to_numpy(is_good_pair & ~ak.any(others.isolated, axis=1))


def no_photon(events: ak.Array) -> Any:
    """No loose photon that passes the electron veto."""
    if not has(events, "Photon"):
        return everything(events)
    photons = objects(events, "Photon")
    is_loose = photons.cutBased >= 1 if "cutBased" in photons.fields else photons.cutBasedBitmap & 1 == 1
    if "electronVeto" in photons.fields:
        is_loose = is_loose & photons.electronVeto
    return ~ak.to_numpy(ak.any(is_loose & (photons.pt > 15) & (abs(photons.eta) < 2.5), axis=1))


def jet_in_hem(events: ak.Array) -> Any:
    """Whether a jet of either radius points at the dead sectors, where its lost energy would pass for MET."""
    in_hem = ~everything(events)
    for collection in {"Jet", "FatJet"} & set(events.fields):
        jets = objects(events, collection)
        points_there = (jets.eta > -3.2) & (jets.eta < -1.3) & (jets.phi > -1.57) & (jets.phi < -0.87)
        in_hem |= ak.to_numpy(ak.any(points_there & (jets.pt > 30), axis=1))
    return in_hem


def passes_hem_veto(events: ak.Array, year: Year) -> Any:
    """Simulated events all pass, and are weighted instead."""
    if is_simulated(events) or not year.hem_share:
        return everything(events)
    return ~jet_in_hem(events) | (ak.to_numpy(events.run) < HEM_FIRST_RUN)


def hardest_first(particles: ak.Array) -> ak.Array:
    return particles[ak.argsort(particles.pt, ascending=False)]


def jets_and_recoil(events: ak.Array, delete: str | None) -> tuple[ak.Array, ak.Array]:
    """The small-R jets above 30 GeV, hardest first, and MET. In a control, both are those after the deletion."""
    jets = objects(events, "Jet")
    recoil = read_met(events, CONFIG)
    if delete == "photon":
        jets, recoil = delete_photon(events, jets, recoil, SMALL_JETS)
    elif delete == "muons":
        jets, recoil = delete_muons(events, jets, recoil, SMALL_JETS)
    return hardest_first(jets[jets.pt > 30]), recoil


def good_leading_jet(events: ak.Array, jets: ak.Array) -> Any:
    """Calorimeter noise and beam halo make a jet without tracks, with as much MET opposite."""
    jet = jets[:, :1]
    is_good = (jet.pt > 100) & (abs(jet.eta) < 2.4)
    if has(events, "Jet", "jetId"):
        is_good = is_good & (jet.jetId & TIGHT_JET_BIT > 0)
    if has(events, "Jet", "chHEF"):
        is_good = is_good & (jet.chHEF > 0.1)
    if has(events, "Jet", "neHEF"):
        is_good = is_good & (jet.neHEF < 0.8)
    return ak.to_numpy(ak.any(is_good, axis=1))


def no_jet_along(recoil: ak.Array, jets: ak.Array) -> Any:
    """None of the four hardest jets is within 0.5 in φ of MET. In a multijet event, MET follows a mismeasured jet."""
    is_along = np.cos(jets.phi[:, :4] - recoil.phi) > np.cos(0.5)
    return ~ak.to_numpy(ak.any(is_along, axis=1))
