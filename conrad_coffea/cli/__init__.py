"""The `conrad` command: parse, call, print."""

import dataclasses
import io
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import conrad_coffea
from conrad_coffea.cli.arguments import parser
from conrad_coffea.core.errors import InputError
from conrad_coffea.core.garbage import collect_rarely

__all__ = ["main"]

DEMO_NOTICE = (
    "Demo: simulated Z(νν)+jets events, with a three-prong signal of about 3σ (S/√B) mixed in on purpose.\n"
    "The search is not told where it is."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    collect_rarely()
    options = vars(parser().parse_args(arguments))
    command = options.pop("command")
    verbose = options.pop("verbose", False)

    handler = _ToStandardError()
    log = logging.getLogger("conrad_coffea")
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    log.addHandler(handler)
    try:
        _call(command, options)
    except InputError as error:
        print(f"conrad: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("conrad: interrupted. The same command resumes from what is finished.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
    return 0


def _call(command: str, options: dict[str, Any]) -> None:
    """Call the public function that has the command's name, and print what it returns."""
    if command == "inspect":
        from conrad_coffea.cli.inspecting import inspect_all

        inspect_all(options["sources"])
        return
    if command == "hepdata":
        print(conrad_coffea.hepdata(**options).summary())
        return

    execution = _take_execution(options)
    if command == "demo":
        print(DEMO_NOTICE, flush=True)
    if command == "study":
        command = f"study_{options.pop('study')}"
    if command == "study_null":
        options.pop("signal", None)
    function = getattr(conrad_coffea, command)
    outcome = function(**options, execution=execution)

    if isinstance(outcome, conrad_coffea.Result):
        from conrad_coffea.report.terminal import summary

        print(f"{summary(outcome)}\n\nReport: {Path(options['output']) / 'report.html'}")
    else:
        print(f"{outcome.summary()}\n\nNumbers and plots: {options['output']}")


def _take_execution(options: dict[str, Any]) -> "conrad_coffea.Execution":
    """Remove the options that say how to execute the command, and gather them."""
    quiet = options.pop("quiet", False)
    names = [field.name for field in dataclasses.fields(conrad_coffea.Execution)]
    settings = {name: options.pop(name) for name in names if name in options}
    return conrad_coffea.Execution(progress=not quiet, **settings)


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The stream is looked up each time, since a progress bar puts its own in that place.
        print(self.format(record), file=sys.stderr)
