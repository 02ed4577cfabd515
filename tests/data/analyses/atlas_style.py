import awkward as ak
from coffea.processor import ProcessorABC


class Flat(ProcessorABC):
    features = ("mass", "tau32")

    def process(self, events):
        jets = events.largeRjet
        return {"met": events.met.et / 1e3, "mass": ak.firsts(jets.m) / 1e3, "tau32": ak.firsts(jets.tau32)}
