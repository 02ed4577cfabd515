from coffea.processor import ProcessorABC
from cuts import MIN_MASS  # cuts.py is in this folder

from conrad_coffea import jet_met_columns


class Selection(ProcessorABC):
    def process(self, events):
        rows = jet_met_columns(events)
        return {"columns": rows[rows.mass > MIN_MASS]}
