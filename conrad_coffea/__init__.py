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
    from conrad_coffea.studies.closure import study_closure
    from conrad_coffea.studies.injection import study_injection
    from conrad_coffea.studies.limit import limit
    from conrad_coffea.studies.null import study_null
    from conrad_coffea.studies.sic import study_sic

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
    "limit",
    "load_config",
    "read_jets",
    "read_met",
    "run",
    "skim",
    "study_closure",
    "study_injection",
    "study_null",
    "study_sic",
]

# Each name is imported on first use, so that the command line starts without coffea or torch.
MODULES = {
    "AnomalyStage": "columnar.stages",
    "Config": "config",
    "Execution": "execution.pools",
    "InputError": "errors",
    "LatentStage": "columnar.stages",
    "Result": "result",
    "SkimProcessor": "columnar.skimming",
    "TreeSchema": "events.schema",
    "__version__": "_version",
    "abcd": "columnar.histograms",
    "apply": "search",
    "delete_muons": "events.access",
    "delete_photon": "events.access",
    "demo": "search",
    "event_ids": "events.access",
    "generator_weights": "events.access",
    "jet_met_columns": "events.access",
    "limit": "studies.limit",
    "load_config": "configfile",
    "read_jets": "events.access",
    "read_met": "events.access",
    "run": "search",
    "skim": "search",
    "study_closure": "studies.closure",
    "study_injection": "studies.injection",
    "study_null": "studies.null",
    "study_sic": "studies.sic",
}


def __getattr__(name: str) -> Any:
    if name not in MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
