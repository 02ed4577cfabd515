"""Model-agnostic search in the tail of a distribution, after CONRAD (arXiv:2404.07258)."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from conrad_coffea._version import __version__
    from conrad_coffea.columnar.histograms import abcd
    from conrad_coffea.columnar.skimming import SkimProcessor
    from conrad_coffea.columnar.stages import AnomalyStage, LatentStage
    from conrad_coffea.config import Config
    from conrad_coffea.configfile import load_config
    from conrad_coffea.errors import InputError
    from conrad_coffea.events.access import (
        delete_muons,
        delete_photon,
        event_ids,
        generator_weights,
        jet_met_columns,
        read_jets,
        read_met,
    )
    from conrad_coffea.events.schema import TreeSchema
    from conrad_coffea.execution.pools import Execution
    from conrad_coffea.result import Result
    from conrad_coffea.search import apply, demo, run, skim

__all__ = [
    "AnomalyStage",
    "Config",
    "Execution",
    "InputError",
    "LatentStage",
    "Result",
    "SkimProcessor",
    "TreeSchema",
    "__version__",
    "abcd",
    "apply",
    "delete_muons",
    "delete_photon",
    "demo",
    "event_ids",
    "generator_weights",
    "jet_met_columns",
    "load_config",
    "read_jets",
    "read_met",
    "run",
    "skim",
]

# Each name is imported on first use, so that the command line starts without coffea or torch.
MODULES = {
    "AnomalyStage": "columnar.stages",
    "LatentStage": "columnar.stages",
    "abcd": "columnar.histograms",
    "Execution": "execution.pools",
    "Result": "result",
    "run": "search",
    "skim": "search",
    "apply": "search",
    "demo": "search",
    "load_config": "configfile",
    "__version__": "_version",
    "Config": "config",
    "InputError": "errors",
    "SkimProcessor": "columnar.skimming",
    "TreeSchema": "events.schema",
    "delete_muons": "events.access",
    "delete_photon": "events.access",
    "event_ids": "events.access",
    "generator_weights": "events.access",
    "jet_met_columns": "events.access",
    "read_jets": "events.access",
    "read_met": "events.access",
}


def __getattr__(name: str) -> Any:
    if name not in MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
