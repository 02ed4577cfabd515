"""The output lives on the instance. coffea's Runner gives every chunk a fresh copy, so there this is correct."""

from collections import defaultdict

import numpy as np
from coffea.processor import ProcessorABC, column_accumulator

from conrad_coffea import jet_met_columns


class Keeper(ProcessorABC):
    def __init__(self):
        names = ("met", "mass", "tau21", "tau32")
        self.out = {"cutflow": defaultdict(int), "columns": {n: column_accumulator(np.empty(0, "f4")) for n in names}}

    def process(self, events):
        rows = jet_met_columns(events)
        self.out["cutflow"]["seen"] += len(events)
        for name in self.out["columns"]:
            self.out["columns"][name] += column_accumulator(rows[name].to_numpy())
        return self.out

    def postprocess(self, accumulator):
        return accumulator
