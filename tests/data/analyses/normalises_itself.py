"""The processor normalises its own weights from the metadata, as many do: 2 pb x 10,000/pb / 4,000 events = 5."""

import numpy as np
from coffea.processor import ProcessorABC

from conrad_coffea import jet_met_columns


class Normalising(ProcessorABC):
    def process(self, events):
        rows = jet_met_columns(events)
        rows["weight"] = np.full(len(rows), events.metadata["xsec"] * 10_000 / events.metadata["nevts"])
        return {"columns": rows}
