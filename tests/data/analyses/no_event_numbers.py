from coffea.processor import ProcessorABC

from conrad_coffea import jet_met_columns


class Selection(ProcessorABC):
    def process(self, events):
        return {"columns": jet_met_columns(events)}
