"""A selection for coffea's `apply_to_fileset`, whose events go from Dask into the search with no file between.

    run(selected_tables(fileset, TreeSchema), "out")

It needs `pip install 'conrad-coffea[dask-awkward]'`. The same processor runs under a Runner, and with a trained stage
it scores the events and fills the four regions.
"""

from collections.abc import Mapping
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
        # Each dataset takes the best MET collection in its first file. If they differ, pass a config with objects.met.
        columns = jet_met_columns(events)
        output = {"sum_weights": ak.sum(generator_weights(events))}
        if self.stage is not None:
            columns = self.stage(columns)
            output["regions"] = self.stage.regions(columns)
        # A Runner joins lists across chunks.
        return output | {"columns": [columns]}

    def postprocess(self, accumulator: Any) -> Any:
        return accumulator


def selected_tables(fileset: Any, schema: type = NanoAODSchema, step_size: int = 100_000) -> dict[str, Any]:
    """The fileset with each dataset's selected events in place of its files, computed by the current Dask client.

    `fileset` is a dict or a `DataGroupSpec`. coffea passes its metadata on as they are, so spell `role`, `delete` and
    `weighted` exactly so.
    """
    # coffea cannot save one form for files that differ in any branch other than a flag, even an unused one.
    chunks, _ = preprocess(fileset, step_size=step_size, save_form=False)
    # A graph fails on a file without events. All outputs are computed together, so that each file is read once.
    (outputs,) = compute(apply_to_fileset(Selection(), filter_files(chunks), schemaclass=schema))
    tables = {}
    for name, output in outputs.items():
        dataset = dict(fileset[name])
        metadata = table_metadata(dataset.get("metadata") or {}, float(output["sum_weights"]))
        tables[name] = {"files": output["columns"], "metadata": metadata}
    return tables


def table_metadata(file_metadata: Mapping[str, Any], sum_weights: float) -> dict[str, Any]:
    metadata = dict(file_metadata)
    # Every table is a skim, whatever its files were.
    metadata.pop("isSkim", None)
    # A cross section belongs to the events before the cuts, which the table no longer has.
    # The `Runs` tree is not read, so a skim needs its own `sum_genweights`.
    if metadata.get("sum_genweights", "read") == "read":
        metadata["sum_genweights"] = sum_weights
    # Naming the column says that it does not hold the cross section yet.
    metadata["weight"] = "weight"
    return metadata
