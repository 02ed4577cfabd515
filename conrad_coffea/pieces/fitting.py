"""The steps of a run that train, on tables in memory."""

from dataclasses import replace
from typing import Any

import numpy as np

from conrad_coffea.core.arrays import fingerprint
from conrad_coffea.core.errors import InputError
from conrad_coffea.formats.trained import TrainedSearch, Variables
from conrad_coffea.method.events import Cuts
from conrad_coffea.method.randomness import EVENT_NUMBER, UNNUMBERED, EventHash
from conrad_coffea.method.trees.classifier import Classifier
from conrad_coffea.pieces.tables import Columns, require_table
from conrad_coffea.search import open_tables, train_and_test
from conrad_coffea.steps.fill import measure
from conrad_coffea.steps.prepare import Setup, prepare, prepare_control
from conrad_coffea.steps.session import ConfigSource, check_seed
from conrad_coffea.steps.stored_background import with_background
from conrad_coffea.steps.train import train_flows

__all__ = ["fit_flow", "fit_search"]

MOST_TIES = 0.05
"""The share of events that may repeat another's key. It raises the variance of a count by about as much."""
SMALLEST_HASH = 2.0**56
"""A table's `event_id` is taken as it is if it is a hash, whose typical value is far above this."""


def fit_flow(control: Any, config: ConfigSource, seed: int) -> TrainedSearch:
    """A model without trees."""
    require_table(control, "The control")
    check_seed(seed)
    with open_tables({"control": control}, config) as session:
        setup = prepare_control(session.read(), session.config, seed)
        setup = _with_repeatable_keys(setup, [control])
        (flow,) = train_flows([setup], session.work)
    cuts = Cuts(validation_cut=setup.config.tail_cut, tail_cut=setup.config.tail_cut, blind=False)
    return TrainedSearch(setup.variables, flow, Classifier(folds=0, forests=()), cuts, setup.flow_fraction)


def fit_search(data: Any, control: Any, config: ConfigSource, seed: int) -> TrainedSearch:
    require_table(data, "The data")
    require_table(control, "The control")
    check_seed(seed)
    with open_tables({"data": data, "control": control}, config) as session:
        (setup,) = prepare(session.read(), session.config, seed)
        setup = _with_repeatable_keys(setup, [data, control])
        (model,), outcome = train_and_test(session, [setup])
        (tested,) = outcome.channels
        counts = measure(model, tested.fit, setup.samples, setup.config.working_points, session.work)
        return with_background(model, counts, tested)


def _with_repeatable_keys(setup: Setup, tables: list[Any]) -> Setup:
    """Where values repeat, a run tells a table's rows apart by their positions. A stage cannot, so it uses numbers."""
    variables = setup.variables
    readers = [Columns(table, variables.event_hash.columns, numbered=True) for table in tables]
    if "event_id" not in variables.event_hash.columns or all(map(_has_hashed_ids, readers)):
        return setup
    names = (variables.tail, *variables.features)
    values = [np.concatenate([reader.floats(name) for reader in readers]) for name in names]
    numbers = np.concatenate([reader.event_numbers() for reader in readers])
    keys = fingerprint(*values, numbers.astype(np.uint64))[np.isfinite(values).all(axis=0)]
    tied_share = 1 - len(np.unique(keys)) / len(keys)
    if tied_share > MOST_TIES:
        raise InputError(
            f"{tied_share:.0%} of the events have the same {', '.join(names)} as another, so a stage cannot tell them "
            f'apart. Give each table a column "{EVENT_NUMBER}", with a different whole number for each event.'
        )
    hashed = (*names, EVENT_NUMBER) if np.any(numbers != UNNUMBERED) else names
    event_hash = EventHash(setup.seed, hashed, variables.event_hash.numbered)
    return replace(setup, variables=Variables(variables.tail, variables.features, event_hash))


def _has_hashed_ids(columns: Columns) -> bool:
    return "event_id" in columns and bool(np.median(np.abs(np.nan_to_num(columns.floats("event_id")))) > SMALLEST_HASH)
