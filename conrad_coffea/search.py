"""The search from end to end, and its shorter forms."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from conrad_coffea.columnar.instances import ProcessorSource
from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.formats.frozen import load_frozen
from conrad_coffea.formats.result import RESULT_FILE, Figures
from conrad_coffea.formats.trained import MODEL_FILE, TrainedSearch, channel_folder
from conrad_coffea.inputs.fileset.datasets import Role
from conrad_coffea.method.confirmation import confirmation
from conrad_coffea.method.excess.outcome import Outcome
from conrad_coffea.output.reprocessing import are_reprocessed
from conrad_coffea.output.result import Result
from conrad_coffea.output.saving import FIXED_FILES, save
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.steps.earlier import EarlierRun
from conrad_coffea.steps.fill import Filled, describe_events, fill, fill_unscored
from conrad_coffea.steps.inject import inject_signals
from conrad_coffea.steps.prepare import Setup, prepare, prepare_for
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, Session, check_seed, open_session
from conrad_coffea.steps.stored_background import with_background
from conrad_coffea.steps.summarise import summarise, summarise_skim, summarise_test
from conrad_coffea.steps.test import run_test, with_independence
from conrad_coffea.steps.train import train, train_flows

__all__ = ["apply", "confirm", "demo", "global_test", "open_tables", "run", "skim", "train_and_test"]

EXAMPLE = Path(__file__).parent / "example" / "datasets.json"
DEMO_SIGNAL = {"three_prong": 335}
"""S/√B = 3 over the example's 12,000 events in the tail."""


def run(
    datasets: FilesetSource,
    output: str | Path,
    *,
    config: ConfigSource = None,
    preset: str | None = None,
    inject: Mapping[str, int] | None = None,
    seed: int = 1,
    blind: bool = False,
    processor: ProcessorSource = None,
    execution: Execution | None = None,
) -> Result:
    """Search the data's tail, and write the result, report, plots, models and columns to `output`.

    `inject` gives, by signal dataset, the number of tail events to mix into the data.
    """
    injections = inject or {}
    analysis = Analysis.load(datasets, config, preset, processor)
    analysis.check_injection(injections)
    check_seed(seed)
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        session.output.require_ours([*FIXED_FILES, MODEL_FILE])
        events = session.read(blind=blind)
        # The workers import torch while the events are checked.
        session.work.preload("conrad_coffea.method.flow.training", session.config.flow.members)

        # From here on, each list has an entry for each channel.
        setups = prepare(events, session.config, seed, blind)
        setups = inject_signals(setups, injections, datasets=events.cutflow)
        models, outcome = train_and_test(session, setups)
        filled = fill(session, setups, models, outcome)

        _save_models(session, filled, outcome)
        plot_data = summarise("run", session, events, setups, outcome, filled)
        return save(session.output, plot_data, session.work)


def train_and_test(session: Session, setups: list[Setup]) -> tuple[list[TrainedSearch], Outcome]:
    """The global test needs no trained model, so it runs while the models train."""
    work = session.work
    with work.meanwhile(partial(run_test, setups)) as wait_for_test:
        flows = train_flows(setups, work)
        work.preload("sklearn.ensemble", 1)
        models = [train(setup, flow, work) for setup, flow in zip(setups, flows, strict=True)]
        outcome = wait_for_test()
    return models, _with_flow_checks(outcome, setups, models)


def _with_flow_checks(outcome: Outcome, setups: list[Setup], models: list[TrainedSearch]) -> Outcome:
    flows = {setup.channel: model.flow for setup, model in zip(setups, models, strict=True)}
    return with_independence(outcome, flows)


def _save_models(session: Session, filled: list[Filled], outcome: Outcome) -> None:
    """Each goes into its channel's folder. That of a single channel is also the model of the whole run."""
    for histograms, tested in zip(filled, outcome.channels, strict=True):
        model = with_background(histograms.counts.model, histograms.counts, tested)
        content = archive.dumps(model)
        if tested.name:
            session.output.within(channel_folder(tested.name)).write(MODEL_FILE, content)
        if len(filled) == 1:
            session.output.write(MODEL_FILE, content)


@contextmanager
def open_tables(tables: Mapping[Role, Any], config: ConfigSource) -> Iterator[Session]:
    """A session in this process for tables in memory, by their roles. It leaves no files."""
    datasets: dict[str, Any] = {role: {"files": table, "metadata": {"role": role}} for role, table in tables.items()}
    analysis = Analysis.load(datasets, config, needs=tuple(tables))
    execution = Execution(executor="iterative", progress=False)
    with TemporaryDirectory() as folder, open_session(analysis, folder, RESULT_FILE, execution) as session:
        yield session


def global_test(data: Any, control: Any, *, config: ConfigSource = None, seed: int = 1) -> Figures:
    """The global test of `run` on two tables, without training and without an output folder.

    What it returns has the figures of a `Result` that need no flow and no trees. None of them depends on `seed`.
    """
    check_seed(seed)
    with open_tables({"data": data, "control": control}, config) as session:
        events = session.read()
        (setup,) = prepare(events, session.config, seed)
        outcome = run_test([setup])
        described = describe_events(setup, outcome)
        assert described
        return summarise_test(events, outcome, described)


def skim(
    datasets: FilesetSource,
    output: str | Path,
    *,
    config: ConfigSource = None,
    blind: bool = False,
    processor: ProcessorSource = None,
    execution: Execution | None = None,
) -> Result:
    """Select events, and write the cut flow, feature plots and columns. Nothing is trained."""
    analysis = Analysis.load(datasets, config, processor=processor, needs=())
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _refuse_to_replace_run(session)
        events = session.read(blind=blind, training=False)
        features = fill_unscored(session, list(events.samples))
        result = summarise_skim(session, events, features, blind)
        return save(session.output, PlotData(result, features.histograms), session.work)


def apply(
    trained: str | Path,
    datasets: FilesetSource,
    output: str | Path,
    *,
    inject: Mapping[str, int] | None = None,
    processor: ProcessorSource = None,
    execution: Execution | None = None,
) -> Result:
    """Score and count other files with the models and config of the run in `trained`."""
    injections = inject or {}
    earlier = EarlierRun.load(trained)
    analysis = earlier.analysis(datasets, processor, needs=("data",) if injections else ())
    analysis.check_injection(injections)
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _refuse_to_replace_run(session)
        events = session.read(blind=earlier.result.blind)
        setups = prepare_for(earlier.models, events, session.config)
        setups = inject_signals(setups, injections, datasets=events.cutflow)

        models = [earlier.models[setup.channel] for setup in setups]
        outcome = run_test(setups, [model.cuts for model in models])
        outcome = _with_flow_checks(outcome, setups, models)
        filled = fill(session, setups, models, outcome)

        for setup, model, histograms in zip(setups, models, filled, strict=True):
            histograms.counts.reprocessed = are_reprocessed(earlier.folder, model, setup.data, session.work)
        reprocessed = any(histograms.counts.reprocessed for histograms in filled)
        notes = [*earlier.notes_on_reading(analysis, events), *earlier.notes_on_reprocessing(events, reprocessed)]
        plot_data = summarise("apply", session, events, setups, outcome, filled, notes)
        return save(session.output, plot_data, session.work)


def confirm(
    trained: str | Path,
    datasets: FilesetSource,
    output: str | Path,
    *,
    inject: Mapping[str, int] | None = None,
    processor: ProcessorSource = None,
    execution: Execution | None = None,
) -> Result:
    """Test the leading excess of the run in `trained`, frozen, on other data. `z_global` pays no trials factor."""
    injections = inject or {}
    earlier = EarlierRun.load(trained)
    frozen = load_frozen(earlier.folder, earlier.result)
    analysis = earlier.analysis(datasets, processor, needs=("data", "control"))
    analysis.check_injection(injections)
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _refuse_to_replace_run(session)
        events = session.read()
        setups = prepare_for(earlier.models, events, session.config)
        setups = earlier.unseen(setups)
        setups = inject_signals(setups, injections, datasets=events.cutflow)
        earlier.require_channels(frozen, setups)
        reused_channels, notes = earlier.reused_background(events, setups)

        models = [earlier.models[setup.channel] for setup in setups]
        test = partial(confirmation, frozen=frozen, reused=reused_channels)
        outcome = run_test(setups, [model.cuts for model in models], test)
        outcome = _with_flow_checks(outcome, setups, models)
        filled = fill(session, setups, models, outcome)

        notes += earlier.notes_on_reading(analysis, events)
        plot_data = summarise("confirm", session, events, setups, outcome, filled, notes)
        return save(session.output, plot_data, session.work)


def demo(output: str | Path = "conrad-demo", *, execution: Execution | None = None) -> Result:
    """Search the simulated sample inside the package, with a three-prong signal of about 3σ mixed in."""
    return run(EXAMPLE, output, inject=DEMO_SIGNAL, execution=execution)


def _refuse_to_replace_run(session: Session) -> None:
    if session.output.owns(MODEL_FILE):
        raise InputError(f"{session.output.folder} holds a trained run, which would be lost. Choose another folder.")
    session.output.require_ours(FIXED_FILES)
