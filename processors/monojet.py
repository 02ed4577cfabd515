"""The analysis of the CONRAD paper (arXiv:2404.07258) as a plain coffea processor.

Without a stage it supplies the columns that a search trains on:

    conrad run datasets.json -o out --processor processors/monojet.py

With a trained stage it fills the four regions, under any Runner:

    stage = AnomalyStage.load("out")
    runner = Runner(IterativeExecutor(), schema=TreeSchema)
    output = runner(fileset, Monojet(stage))
    stage.predict(output["jets_met"]["regions"], fpr=0.001)
"""

from typing import Any

import awkward as ak
from coffea.analysis_tools import PackedSelection
from coffea.processor import ProcessorABC

from conrad_coffea import AnomalyStage, TreeSchema, delete_photon, event_ids, generator_weights, read_jets, read_met


class Monojet(ProcessorABC):
    schema = TreeSchema
    tail_variable = "met"
    tail_cut = 1000.0
    features = ("mass", "tau21", "tau32")

    def __init__(self, stage: AnomalyStage | None = None) -> None:
        self.stage = stage

    def process(self, events: ak.Array) -> dict[str, Any]:
        jets = read_jets(events)
        met = read_met(events)
        if events.metadata.get("delete") == "photon":
            jets, met = delete_photon(events, jets, met)
        jet = ak.firsts(jets)

        cuts = {
            "jet_pt": jet.pt > 500,
            "met": met.pt > 700,
            "substructure": (jet.mass > 0) & (jet.tau1 > 0) & (jet.tau2 > 0) & (jet.tau3 >= 0),
        }
        selection = PackedSelection()
        cutflow = {}
        for name, passes in cuts.items():
            selection.add(name, ak.fill_none(passes, False))
            cutflow[name] = int(selection.all(*selection.names).sum())
        selected = selection.all(*cuts)

        jet = ak.drop_none(jet[selected])
        columns = ak.zip(
            {
                "met": met.pt[selected],
                "mass": jet.mass,
                "tau21": jet.tau2 / jet.tau1,
                "tau32": jet.tau3 / jet.tau2,
                "weight": generator_weights(events)[selected],
                "event_id": event_ids(events)[selected],
            }
        )
        if self.stage is None:
            # A Runner joins lists across chunks.
            return {events.metadata["dataset"]: {"columns": [columns], "cutflow": cutflow}}

        if events.metadata.get("role", "data") == "data":
            # Simulation that stands in for data is counted, whatever common weight it carries.
            columns = ak.without_field(columns, "weight")
        return {events.metadata["dataset"]: {"regions": self.stage.regions(self.stage(columns)), "cutflow": cutflow}}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator
