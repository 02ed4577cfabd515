import awkward as ak
from coffea.processor import ProcessorABC


class Flat(ProcessorABC):
    features = ("ht", "mass")

    def process(self, events):
        return {
            "columns": {"met": events.met, "ht": ak.sum(events.jet.ak4_pt, axis=1), "mass": events.jet.ak8_mass[:, 0]}
        }
