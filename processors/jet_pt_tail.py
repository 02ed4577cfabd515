"""A search in the tail of the leading jet's pT, on Delphes files: does the hardest jet look different at high pT?

    conrad run datasets.json -o out --processor processors/jet_pt_tail.py

It shows how a processor brings its own tail variable, and features that the built-in selection does not offer.
"""

from typing import Any

import awkward as ak
import numpy as np
from coffea.analysis_tools import PackedSelection
from coffea.processor import ProcessorABC

from conrad_coffea import TreeSchema, delete_photon, event_ids, generator_weights, read_jets, read_met


class JetPtTail(ProcessorABC):
    schema = TreeSchema
    tail_variable = "jet_pt"
    tail_cut = 1000.0
    features = ("log_mass", "tau21", "tau32")

    def process(self, events: ak.Array) -> dict[str, Any]:
        jets = read_jets(events)
        met = read_met(events)
        if events.metadata.get("delete") == "photon":
            jets, met = delete_photon(events, jets, met)
        jet = ak.firsts(jets)

        cuts = {
            "met": met.pt > 700,
            "jet_pt": jet.pt > 600,
            "central": abs(jet.eta) < 2.0,
            "substructure": (jet.mass > 0) & (jet.tau1 > 0) & (jet.tau2 > 0),
        }
        selection = PackedSelection()
        cutflow = {}
        for name, passes in cuts.items():
            selection.add(name, ak.fill_none(passes, False))
            cutflow[name] = int(selection.all(*selection.names).sum())
        selected = selection.all(*cuts)

        jet = ak.drop_none(jet[selected])
        columns = {
            "jet_pt": jet.pt,
            "log_mass": np.log(jet.mass),
            "tau21": jet.tau2 / jet.tau1,
            "tau32": jet.tau3 / jet.tau2,
            "met": met.pt[selected],
            "weight": generator_weights(events)[selected],
            "event_id": event_ids(events)[selected],
        }
        # A Runner joins lists across chunks.
        return {"columns": [ak.zip(columns)], "cutflow": cutflow}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator
