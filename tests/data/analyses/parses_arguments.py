import argparse

from coffea.processor import ProcessorABC

from conrad_coffea import jet_met_columns

parser = argparse.ArgumentParser()
parser.add_argument("--year", default="2018")
args = parser.parse_args()


class Selection(ProcessorABC):
    def process(self, events):
        return {"columns": jet_met_columns(events)}
