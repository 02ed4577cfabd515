"""A selection for coffea's `apply_to_fileset`, whose events go from Dask into the search with no file between.

    run(selected_tables(fileset, TreeSchema), "out")

It needs `pip install 'conrad-coffea[dask-awkward]'`. The same processor runs under a Runner, and with a trained stage
it scores the events and fills the four regions.
"""

from typing import Any

import awkward as ak
from coffea.dataset_tools import apply_to_fileset, filter_files, preprocess
from coffea.nanoevents import NanoAODSchema
from coffea.processor import ProcessorABC
from dask.base import compute

from conrad_coffea import AnomalyStage, generator_weights, jet_met_columns


class Selection(ProcessorABC):
    def __init__(self, stage: AnomalyStage | None = None) -> None:
        self.stage = stage

    def process(self, events: ak.Array) -> dict[str, Any]:
        # Your own cuts go here: jet_met_columns(events[mask]).
        columns = jet_met_columns(events)
        output = {"sum_weights": ak.sum(generator_weights(events))}
        if self.stage is not None:
            columns = self.stage(columns)
            output["regions"] = self.stage.regions(columns)
        # A Runner joins lists across chunks.
        return output | {"columns": [columns]}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


def selected_tables(fileset: dict[str, Any], schema: type = NanoAODSchema, step_size: int = 100_000) -> dict[str, Any]:
    """The fileset with each dataset's selected events in place of its files, computed by the current Dask client."""
    chunks, _ = preprocess(fileset, step_size=step_size)
    # A graph fails on a file without events.
    (outputs,) = compute(apply_to_fileset(Selection(), filter_files(chunks), schemaclass=schema))
    tables = {}
    for name, output in outputs.items():
        # Every table is a skim, whatever its files were.
        metadata = {key: value for key, value in fileset[name]["metadata"].items() if key != "isSkim"}
        if metadata.get("sum_genweights", "read") == "read":
            # A cross section belongs to the events before the cuts, which the table no longer has.
            metadata["sum_genweights"] = float(output["sum_weights"])
        # Naming the column says that it does not hold the cross section yet.
        tables[name] = {"files": output["columns"], "metadata": metadata | {"weight": "weight"}}
    return tables
