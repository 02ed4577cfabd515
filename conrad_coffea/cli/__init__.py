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


def _call(command: str, options: dict[str, Any]) -> int:
    if command == "inspect":
        from conrad_coffea.cli.inspecting import inspect_all

        inspect_all(options["sources"])
        return 0
    if command == "hepdata":
        print(conrad_coffea.hepdata(**options).summary())
        return 0
    names = {field.name for field in dataclasses.fields(conrad_coffea.Execution)} & options.keys()
    execution = conrad_coffea.Execution(progress=not options.pop("quiet", False), **{n: options.pop(n) for n in names})
    if command == "demo":
        print(DEMO_NOTICE, flush=True)
    if command == "study":
        command = f"study_{options.pop('study')}"
    if command == "study_null":
        options.pop("signal", None)
    outcome = getattr(conrad_coffea, command)(**options, execution=execution)
    if isinstance(outcome, conrad_coffea.Result):
        from conrad_coffea.report.terminal import summary

        print(f"{summary(outcome)}\n\nReport: {Path(options['output']) / 'report.html'}")
    else:
        print(f"{outcome.summary()}\n\nNumbers and plots: {options['output']}")
    return 0


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a progress bar puts its own stream there.
        print(self.format(record), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    collect_rarely()
    options = vars(parser().parse_args(arguments))
    log, handler = logging.getLogger("conrad_coffea"), _ToStandardError()
    log.setLevel(logging.DEBUG if options.pop("verbose", False) else logging.INFO)
    log.addHandler(handler)
    try:
        return _call(options.pop("command"), options)
    except InputError as error:
        print(f"conrad: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("conrad: interrupted. The same command resumes from what is finished.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
