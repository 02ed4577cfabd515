"""The command line's grammar. Each option is named after the Python argument that it becomes."""

import argparse
from collections.abc import Sequence
from typing import Any

from conrad_coffea.core.version import __version__

__all__ = ["parser"]


def parser() -> argparse.ArgumentParser:
    conrad = argparse.ArgumentParser(
        prog="conrad", description="Search the tail of a distribution without a signal model."
    )
    conrad.add_argument("--version", action="version", version=f"conrad-coffea {__version__}")
    commands = conrad.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = _add_command(commands, "demo", "search the bundled sample, with a signal mixed in")
    demo.add_argument("-o", "--output", default="conrad-demo", metavar="DIR", help="default: conrad-demo")
    _add_execution(demo)

    run = _add_command(commands, "run", "the whole search, from ROOT files or tables to a report")
    _add_analysis(run)
    _add_inject(run)
    _add_seed(run)
    run.add_argument("--blind", action="store_true", help="run the checks without looking at the data's tail")

    skim = _add_command(commands, "skim", "cut flow, feature plots and columns, without training")
    _add_analysis(skim, preset=False)
    skim.add_argument("--blind", action="store_true", help="leave out the data's tail")

    _add_reuse_of_run(commands, "apply", "a run's saved models on other files")

    inspect = _add_command(commands, "inspect", "what files or a fileset hold, and a config for them")
    inspect.add_argument("sources", nargs="+", metavar="FILE|DATASETS", help="ROOT files, tables or filesets")

    study = _add_command(commands, "study", "measure the method itself")
    studies = study.add_subparsers(dest="study", required=True)
    _add_signal_studies(studies)
    _add_null_study(studies)

    _add_reuse_of_run(commands, "confirm", "a run's leading excess, frozen, on other data")

    reach = _add_command(commands, "reach", "the signal that a discovery takes, and expected limits; always blind")
    _add_analysis(reach)
    _add_signals(reach)
    _accept_unused(reach, "--seed", int)

    _add_limit(commands)

    hepdata = _add_command(commands, "hepdata", "a HEPData submission of regions, yields, limits and reach")
    hepdata.add_argument("folders", nargs="+", metavar="FOLDER", help="the output folders of run, limit and reach")
    hepdata.add_argument("-o", "--output", required=True, metavar="DIR", help="the output folder")
    return conrad


def _add_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    # An option that is not given is not passed on, so every default stands once, in the Python function.
    command: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=summary, argument_default=argparse.SUPPRESS, allow_abbrev=False
    )
    return command


def _add_reuse_of_run(commands: Any, name: str, summary: str) -> None:
    """Add a command that takes its config from an earlier run."""
    command = _add_command(commands, name, summary)
    command.add_argument("trained", metavar="RUN_DIR", help="the output folder of conrad run")
    _add_analysis(command, config=False, preset=False)
    _add_inject(command)


def _add_signal_studies(studies: Any) -> None:
    summaries = {
        "sic": "significance improvement against the false positive rate",
        "closure": "predicted over true background against the false positive rate",
        "injection": "significance against the injected significance",
    }
    for name, summary in summaries.items():
        study = _add_command(studies, name, summary)
        _add_analysis(study)
        study.add_argument("--signal", metavar="NAME", help="default: the first signal dataset")
        study.add_argument("--seeds", type=int, nargs="+", metavar="N", help="default: 1 2 3 4 5")
        study.add_argument("--ideal", metavar="DATASETS", help="a fileset whose control is the data's own background")
        if name == "injection":
            _add_injections(study)
        else:
            study.add_argument("--inject", type=int, metavar="N", help="signal events in the tail (default: 3.1σ)")


def _add_null_study(studies: Any) -> None:
    null = _add_command(studies, "null", "p-values of background-only pseudo-experiments")
    _add_analysis(null)
    _add_seed(null)
    null.add_argument("--toys", type=int, metavar="N", help="default: 200")
    null.add_argument("--events", type=int, metavar="N", help="in each toy's data, and its control (default: 60000)")
    null.add_argument("--source", choices=["control", "data"], help="of the pseudo-data (default: control)")
    null.add_argument("--blind", action="store_true", help="do not look at the data's tail")
    _accept_unused(null, "--flow-every", int)
    _accept_unused(null, "--signal", str)


def _add_limit(commands: Any) -> None:
    limit = _add_command(commands, "limit", "upper limits (CLs) on signals, or in regions")
    _add_analysis(limit)
    _add_signals(limit)
    _add_seed(limit)
    limit.add_argument(
        "--region", action="append", dest="regions", metavar="CUTS", help='such as "met > 1200, 250 < mass <= 350"'
    )
    limit.add_argument(
        "--against", metavar="KEY", help="the number in the signals' metadata along which they are drawn"
    )
    limit.add_argument(
        "--fpr", type=float, help="the working point whose counts are reported (default: the one nearest 0.01)"
    )
    _add_injections(limit)
    _accept_unused(limit, "--toys", int)


def _add_analysis(command: argparse.ArgumentParser, *, config: bool = True, preset: bool = True) -> None:
    """Add the options of every command that reads a fileset."""
    command.add_argument("datasets", metavar="DATASETS", help="a coffea fileset, as JSON or YAML")
    command.add_argument("-o", "--output", required=True, metavar="DIR", help="the output folder")
    if config:
        command.add_argument("--config", metavar="FILE", help="settings, as YAML or JSON")
    if preset:
        command.add_argument("--preset", choices=["paper"], help="the paper's recipe; --config overrides it")
    command.add_argument("--processor", metavar="FILE", help="a Python file with your own coffea processor")
    _add_execution(command)


def _add_execution(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("execution")
    group.add_argument("--executor", choices=["iterative", "futures", "dask"], help="default: futures")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    group.add_argument("--workers", type=int, metavar="N", help="local processes (default: one a core)")
    group.add_argument("--chunksize", type=int, metavar="N", help="events read by one task (default: 100000)")
    group.add_argument(
        "--skip-bad-files", action="store_true", help="leave out damaged files and chunks, and list them"
    )
    group.add_argument("--quiet", action="store_true", help="no progress bars")
    group.add_argument("--verbose", action="store_true", help="say which steps were reused")


def _add_inject(command: argparse.ArgumentParser) -> None:
    command.add_argument("--inject", action=_Inject, metavar="NAME=N", help="mix in signal until N are in the tail")


def _add_injections(command: argparse.ArgumentParser) -> None:
    command.add_argument("--injections", type=int, nargs="+", metavar="N", help="signal events in the tail")


def _add_seed(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, metavar="N", help="default: 1")


def _add_signals(command: argparse.ArgumentParser) -> None:
    command.add_argument("--signal", action="append", metavar="NAME", help="can be repeated (default: all)")


def _accept_unused(command: argparse.ArgumentParser, flag: str, value_type: type) -> None:
    """Accept an option that has no effect, so that older scripts still run. `--help` does not show it."""
    command.add_argument(flag, type=value_type, help=argparse.SUPPRESS)


class _Inject(argparse.Action):
    """Gathers each `--inject NAME=N` into one dict."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: str | Sequence[Any] | None,
        option_string: str | None = None,
    ) -> None:
        name, _, count = str(values).rpartition("=")
        earlier = getattr(namespace, self.dest, {})
        if not name or not count.isdecimal():
            parser.error(f'--inject takes NAME=N with N a whole number, as in three_prong=947, not "{values}"')
        if name in earlier:
            parser.error(f"--inject names {name} twice")
        setattr(namespace, self.dest, earlier | {name: int(count)})
