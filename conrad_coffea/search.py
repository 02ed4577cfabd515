"""The search from end to end, and its shorter forms."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from conrad_coffea.core import archive
from conrad_coffea.core.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.execution.work import Work
from conrad_coffea.formats.provenance import Reading
from conrad_coffea.formats.result import RESULT_FILE
from conrad_coffea.formats.trained import MODEL_FILE, TrainedSearch, load_trained
from conrad_coffea.inputs.reading import Events
from conrad_coffea.output.reprocessing import are_reprocessed
from conrad_coffea.output.result import Result
from conrad_coffea.output.saving import FIXED_FILES, save, save_statistical_models
from conrad_coffea.report.plot_data import PlotData
from conrad_coffea.significance.global_test import Outcome
from conrad_coffea.steps.fill import fill, fill_unscored, score
from conrad_coffea.steps.prepare import Setup, check_for_scoring, check_for_search, sample_signals, with_signals
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, Session, check_seed, open_session
from conrad_coffea.steps.summarise import plot_data, summarise, summarise_skim
from conrad_coffea.steps.test import fitted, prepare_test, run_global_test
from conrad_coffea.steps.train import cuts_of, sample_data, train, train_flow, warm_up

__all__ = ["apply", "demo", "run", "skim"]

EXAMPLE = Path(__file__).parent / "example" / "datasets.json"
DEMO_SIGNAL = {"three_prong": 335}
"""S/√B = 3 over the example's 12,000 events in the tail."""
SMALL_TEST = 2_000_000
"""Events. A larger global test sets the run's peak memory, so nothing runs beside it."""


def run(
    datasets: FilesetSource,
    output: str | Path,
    *,
    config: ConfigSource = None,
    preset: str | None = None,
    inject: Mapping[str, int] | None = None,
    seed: int = 1,
    blind: bool = False,
    processor: str | Path | None = None,
    execution: Execution | None = None,
) -> Result:
    """Search the data's tail, and write the result, report, plots, models and columns to `output`.

    `inject` gives, by signal dataset, the number of tail events to mix into the data.
    """
    analysis = Analysis.load(datasets, config, preset, processor)
    analysis.check_injection(inject or {})
    check_seed(seed)
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        session.output.require_ours([*FIXED_FILES, MODEL_FILE])
        events = session.read(blind=blind)
        warm_up(session.work)
        setup = check_for_search(events, session.config, seed, blind)
        setup = with_signals(setup, sample_signals(setup, events, inject or {}), events.cutflow)
        model, outcome = _train_and_test(session, setup)
        samples = setup.samples + events.with_role("signal")
        filled = fill(session, model, outcome, samples, score(model, samples, session.work))
        notes = save_statistical_models(session.output, filled.counts, session.config)
        result = summarise("run", session, events, filled, outcome, notes)
        return save(session.output, plot_data(result, filled), session.work)


def _train_and_test(session: Session, setup: Setup) -> tuple[TrainedSearch, Outcome]:
    """The global test needs no trees, so a small one runs while they train."""
    work = session.work
    flow = train_flow(setup, work)
    test = prepare_test(setup, flow, cuts_of(setup, sample_data(setup).m), work)
    beside = work if len(test.events) <= SMALL_TEST else Work()
    with beside.meanwhile(partial(fitted, setup, test)) as outcome:
        model = train(setup, flow, work)
        session.output.write(MODEL_FILE, archive.dumps(model))
        return model, outcome()


def skim(
    datasets: FilesetSource,
    output: str | Path,
    *,
    config: ConfigSource = None,
    blind: bool = False,
    processor: str | Path | None = None,
    execution: Execution | None = None,
) -> Result:
    """Select events, and write the cut flow, feature plots and columns. Nothing is trained."""
    analysis = Analysis.load(datasets, config, processor=processor, needs=())
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _spare_trained_run(session)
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
    processor: str | Path | None = None,
    execution: Execution | None = None,
) -> Result:
    """Score and count other files with the models and config of the run in `trained`."""
    model, earlier = load_trained(trained), Result.load(trained)
    _refuse_mixed_runs(trained, model, earlier)
    if earlier.processor and not processor:
        raise InputError(f"{trained} was run with the processor {earlier.processor}. Give it again with --processor.")
    analysis = Analysis.load(datasets, earlier.config, processor=processor, needs=("data",) if inject else ())
    analysis.check_injection(inject or {})
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _spare_trained_run(session)
        events = session.read(blind=earlier.blind)
        setup = check_for_scoring(events, session.config, model.variables, model.cuts)
        setup = with_signals(setup, sample_signals(setup, events, inject or {}), events.cutflow)
        outcome = run_global_test(setup, model, session.work)
        samples = setup.samples + events.with_role("signal")
        filled = fill(session, model, outcome, samples, score(model, samples, session.work))
        filled.counts.reprocessed = reprocessed = are_reprocessed(Path(trained).expanduser(), model, setup.data)
        notes = list(_differences(earlier, analysis, events, reprocessed))
        notes += save_statistical_models(session.output, filled.counts, session.config)
        result = summarise("apply", session, events, filled, outcome, notes)
        return save(session.output, plot_data(result, filled), session.work)


def demo(output: str | Path = "conrad-demo", *, execution: Execution | None = None) -> Result:
    """Search the simulated sample inside the package, with a three-prong signal of about 3σ mixed in."""
    return run(EXAMPLE, output, inject=DEMO_SIGNAL, execution=execution)


def _met_collections(datasets: Mapping[str, Reading]) -> set[str]:
    return {reading.collections["met"] for reading in datasets.values() if "met" in reading.collections}


def _differences(earlier: Result, analysis: Analysis, events: Events, reprocessed: bool) -> Iterator[str]:
    if (analysis.processor.digest if analysis.processor else None) != earlier.processor_digest:
        yield "The processor is not the one that the models trained with. They need each column to mean the same."
    before, now = _met_collections(earlier.datasets), _met_collections(events.datasets)
    if before and now - before:
        trained_on, read_with = (", ".join(sorted(names)) for names in (before, now))
        yield f"The models trained on {trained_on}, but these files were read with {read_with}."
    if reprocessed:
        yield (
            "The data hold training events whose values have changed, as in a reprocessing. z_global is valid, but "
            "there is no local significance, workspace or datacard. Use conrad run for those."
        )
    elif {one.stamp for one in events.inputs if one.role != "signal"} - {one.stamp for one in earlier.inputs}:
        yield (
            "Some files are not those of the training. New events are fine. But training events whose values have "
            "changed, as in a reprocessing, fall into other folds, which inflates A and z_local, but not z_global."
        )


def _refuse_mixed_runs(folder: str | Path, model: TrainedSearch, result: Result) -> None:
    config, variables, cuts = result.config, model.variables, model.cuts
    described = (config.tail_variable, config.features, config.tail_cut, result.seed, result.blind)
    if described != (variables.tail, variables.features, cuts.tail_cut, variables.event_hash.seed, cuts.blind):
        raise InputError(f"{folder}: {MODEL_FILE} and {RESULT_FILE} are from different runs. Copy the folder again.")


def _spare_trained_run(session: Session) -> None:
    if session.output.owns(MODEL_FILE):
        raise InputError(f"{session.output.folder} holds a trained run, which would be lost. Choose another folder.")
    session.output.require_ours(FIXED_FILES)
