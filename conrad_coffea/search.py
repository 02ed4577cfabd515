"""The search from end to end, and its shorter forms."""

from collections.abc import Mapping
from pathlib import Path

from conrad_coffea import archive
from conrad_coffea.errors import InputError
from conrad_coffea.execution.pools import Execution
from conrad_coffea.models.model import MODEL_FILE, load_model
from conrad_coffea.result import RESULT_FILE, Result
from conrad_coffea.steps.duplicates import refuse_duplicates
from conrad_coffea.steps.finishing import finish_search, finish_skim
from conrad_coffea.steps.injection import draw_signals, with_signals
from conrad_coffea.steps.saving import FIXED_FILES
from conrad_coffea.steps.session import Analysis, ConfigSource, FilesetSource, Session, check_seed, open_session
from conrad_coffea.steps.training import train, train_flow
from conrad_coffea.steps.vetting import Setup, as_counts, refuse_extrapolation, vet

__all__ = ["apply", "demo", "run", "skim"]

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
        setup = vet(events, session.config, seed, blind)
        drawn = draw_signals(setup, events, inject or {})
        setup = with_signals(setup, drawn)
        flow = train_flow(setup, session.work)
        model = train(setup, flow, session.work)
        session.output.write(MODEL_FILE, archive.dumps(model))
        return finish_search("run", session, events, model, setup.data, drawn)


def skim(
    datasets: FilesetSource,
    output: str | Path,
    *,
    config: ConfigSource = None,
    processor: str | Path | None = None,
    execution: Execution | None = None,
) -> Result:
    """Select events, and write the cut flow, feature plots and columns. Nothing is trained."""
    analysis = Analysis.load(datasets, config, processor=processor, needs=())
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _spare_trained_run(session)
        return finish_skim(session, session.read(training=False))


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
    model, earlier = load_model(trained), Result.load(trained)
    if earlier.processor and not processor:
        raise InputError(f"{trained} was run with the processor {earlier.processor}. Give it again with --processor.")
    analysis = Analysis.load(datasets, earlier.config, processor=processor, needs=())
    analysis.check_injection(inject or {})
    with open_session(analysis, output, RESULT_FILE, execution) as session:
        _spare_trained_run(session)
        events = session.read(blind=earlier.blind)
        data, control = as_counts(events.source, events.with_role("data")), events.with_role("control")
        refuse_duplicates(events.source, data + control)
        if control:
            refuse_extrapolation(events.source, data, control, model.variables.tail)
        setup = Setup(events.source, session.config, model.variables, data, control, earlier.blind)
        drawn = draw_signals(setup, events, inject or {})
        return finish_search("apply", session, events, model, with_signals(setup, drawn).data, drawn)


def demo(output: str | Path = "conrad-demo", *, execution: Execution | None = None) -> Result:
    """Search the simulated sample inside the package, with a three-prong signal of about 3σ mixed in."""
    return run(EXAMPLE, output, inject=DEMO_SIGNAL, execution=execution)


def _spare_trained_run(session: Session) -> None:
    if session.output.owns(MODEL_FILE):
        raise InputError(f"{session.output.folder} holds a trained run, which would be lost. Choose another folder.")
    session.output.require_ours(FIXED_FILES)
