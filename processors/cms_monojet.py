"""A CMS-style monojet selection on NanoAOD, in front of the built-in deletion, cuts and features.

    conrad run run2.json --config run2.yaml -o out --processor processors/cms_monojet.py

docs/monojet.md has that fileset and config: two years, each with a photon and a dimuon control. A dataset's `year`
chooses its triggers, filters and vetoes. They suit Run 2, and are yours to check and edit. Give each dataset of
collision data `"golden_json": "/path/or/url.json"` in its metadata; the workers must be able to open it.
"""

import logging
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from coffea.analysis_tools import PackedSelection, Weights
from coffea.lumi_tools import LumiMask
from coffea.processor import ProcessorABC

from conrad_coffea import Config, InputError, generator_weights, jet_met_columns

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
        delete, year = events.metadata.get("delete"), year_of(events)
        simulated = "genWeight" in events.fields
        hem = jet_in_hem(events) if year.hem_share else np.zeros(len(events), dtype=bool)
        triggers = year.photon_triggers if delete == "photon" else MET_TRIGGERS

        selection = PackedSelection()
        selection.add("lumi_mask", np.ones(len(events), dtype=bool) if simulated else certified(events))
        selection.add("trigger", np.any(flags(events, "HLT", triggers), axis=0))
        selection.add("met_filters", np.all(flags(events, "Flag", year.met_filters), axis=0))
        selection.add("lepton_veto", no_extra_leptons(events, muons=2 if delete == "muons" else 0))
        # An event with a photon can fire both triggers, and belongs to the photon control alone.
        selection.add("photon_veto", no_photon(events) | (delete == "photon"))
        selection.add("hem_veto", ~hem | (simulated or ak.to_numpy(events.run) < HEM_FIRST_RUN))
        cutflow = {name: int(selection.all(*selection.names[: n + 1]).sum()) for n, name in enumerate(selection.names)}

        weights = Weights(len(events))
        weights.add("generator", generator_weights(events))
        if simulated:
            # Simulation has no runs, and stands for the whole year.
            weights.add("hem", 1 - year.hem_share * hem)
        if simulated and "L1PreFiringWeight" in events.fields:
            prefiring = events.L1PreFiringWeight
            weights.add("prefiring", *(ak.to_numpy(prefiring[shift]) for shift in ("Nom", "Up", "Dn")))

        passed = np.flatnonzero(selection.all(*selection.names))
        columns = jet_met_columns(events[passed], CONFIG)
        rows = passed[ak.to_numpy(columns.entry)]
        columns["weight"] = weights.weight()[rows]
        variations = {}
        if events.metadata.get("role") != "data" and "prefiringUp" in weights.variations:
            variations["prefiring_up"] = [weights.weight("prefiringUp")[rows]]
            variations["prefiring_down"] = [weights.weight("prefiringDown")[rows]]
        # A Runner joins lists across chunks.
        return {"columns": [columns], "cutflow": cutflow, "variations": variations}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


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


def jet_in_hem(events: ak.Array) -> Any:
    """Whether a jet of either radius points at the dead sectors, where its lost energy would pass for MET."""
    found = np.zeros(len(events), dtype=bool)
    for name in {"Jet", "FatJet"} & set(events.fields):
        pt, eta, phi = (events[name, leaf] for leaf in ("pt", "eta", "phi"))
        found |= ak.to_numpy(ak.any((pt > 30) & (eta > -3.2) & (eta < -1.3) & (phi > -1.57) & (phi < -0.87), axis=1))
    return found


def certified(events: ak.Array) -> Any:
    """Whether each event's luminosity block is in the golden JSON."""
    if golden_json := events.metadata.get("golden_json"):
        return LumiMask(golden_json)(ak.to_numpy(events.run), ak.to_numpy(events.luminosityBlock))
    logging.getLogger(__name__).warning("%s has no golden_json: all its runs are used.", events.metadata["dataset"])
    return np.ones(len(events), dtype=bool)


def flags(events: ak.Array, group: str, names: tuple[str, ...]) -> list[Any]:
    """Those of the named trigger or filter bits that this era has."""
    present = [name for name in names if group in events.fields and name in events[group].fields]
    if not present:
        raise InputError(
            f"{events.metadata['filename']} has none of the branches {', '.join(f'{group}_{name}' for name in names)}. "
            "Edit the lists in cms_monojet.py to suit this era."
        )
    return [ak.to_numpy(events[group][name]) for name in present]


def no_photon(events: ak.Array) -> Any:
    """No loose photon that passes the electron veto."""
    if "Photon" not in events.fields:
        return np.ones(len(events), dtype=bool)
    # Without a mass branch, older versions of coffea refuse to make vectors of them.
    photon = ak.without_parameters(events).Photon
    loose = photon.cutBased >= 1 if "cutBased" in photon.fields else photon.cutBasedBitmap & 1 == 1
    if "electronVeto" in photon.fields:
        loose = loose & photon.electronVeto
    return ~ak.to_numpy(ak.any(loose & (photon.pt > 15) & (abs(photon.eta) < 2.5), axis=1))


def no_extra_leptons(events: ak.Array, muons: int) -> Any:
    """No veto electron, and no loose muon beyond those that the control deletes."""
    passed = np.ones(len(events), dtype=bool)
    if "Electron" in events.fields:
        electron = events.Electron
        passed &= ~ak.to_numpy(
            ak.any((electron.pt > 10) & (abs(electron.eta) < 2.5) & (electron.cutBased >= 1), axis=1)
        )
    if "Muon" in events.fields:
        muon = events.Muon
        passed &= ak.to_numpy(ak.sum((muon.pt > 10) & (abs(muon.eta) < 2.4) & muon.looseId, axis=1)) <= muons
    return passed
