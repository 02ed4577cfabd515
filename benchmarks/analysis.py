"""Whole commands on the benchmark: channels, a confirmation, and the cost of limits and reach.

    python -m benchmarks.analysis ../shared/delphes --parts channels confirm cost

Times are of cold commands in one call, so give it a quiet machine.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import conrad_coffea as conrad
from benchmarks.scenarios import CHANNELS

Found = TypeVar("Found")
Tables = dict[str, Any]
COLUMNS = ["met", "mass", "tau21", "tau32"]


def timed(command: Callable[..., Found], fileset: Any, scratch: Path, **options: Any) -> tuple[Found, float]:
    start = time.perf_counter()
    return command(fileset, tempfile.mkdtemp(dir=scratch), **options), time.perf_counter() - start


def dataset(role: str, events: Any, **metadata: Any) -> dict[str, Any]:
    return {"files": events, "metadata": {"role": role, **metadata}}


def plain(tables: Tables, data: slice = slice(None), control: slice = slice(None)) -> dict[str, Any]:
    return {
        "data": dataset("data", tables["jets_met"][data]),
        "control": dataset("control", tables["gamma_jets"][control]),
        "signal": dataset("signal", tables["three_prong"]),
    }


def channels(tables: Tables, scratch: Path) -> None:
    fileset, config, size = {}, {"channel_by": "part"}, len(tables["gamma_jets"])
    for at, (name, (scale, first, last)) in enumerate(CHANNELS.items()):
        own = {"data": tables["jets_met"][at::3], "signal": tables["three_prong"][at::3]}
        own["control"] = tables["gamma_jets"][round(first * size) : round(last * size)]
        for role, events in own.items():
            scaled = events.assign(mass=events.mass * np.float32(scale))
            fileset[f"{role}_{name}"] = dataset(role, scaled, part=name, signal_group="signal")
    for inject in ({}, {"signal": 630}):
        _, pooled = timed(conrad.run, plain(tables), scratch, inject=inject)
        result, seconds = timed(conrad.run, fileset, scratch, config=config, inject=inject)
        print(
            f"Three channels: {seconds:.0f} s against {pooled:.0f} s, {seconds / pooled:.1f}×. {result.verdict}",
            flush=True,
        )


def confirm(tables: Tables, scratch: Path) -> None:
    first, second, inject = slice(0, None, 2), slice(1, None, 2), {"signal": 470}
    print("First half:", conrad.run(plain(tables, first, first), scratch / "first", inject=inject).verdict, flush=True)
    for title, control in (("a new control", second), ("the same control", first)):
        result = conrad.confirm(scratch / "first", plain(tables, second, control), scratch / "second", inject=inject)
        print(f"Second half, with {title}:", result.verdict, flush=True)


def cost(tables: Tables, scratch: Path) -> None:
    """Ten signals: both of the benchmark's, at five masses."""
    fileset = plain(tables)
    del fileset["signal"]
    _, cold = timed(conrad.run, fileset, scratch)
    for name in ("three_prong", "two_prong"):
        for at, mass in enumerate(range(200, 450, 50)):
            events = tables[name][at::5]
            fileset[f"{name}_{mass}"] = dataset("signal", events.assign(mass=events.mass * np.float32(mass / 300)))
    for command in (conrad.limit, conrad.reach):
        study: Any
        study, seconds = timed(command, fileset, scratch)
        print(
            f"{command.__name__}: {seconds:.0f} s against {cold:.0f} s, {seconds / cold:.1f}×\n{study.summary()}",
            flush=True,
        )


def main() -> None:
    parts = {part.__name__: part for part in (channels, confirm, cost)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        conrad.skim(options.benchmark / "gamma.json", scratch := Path(folder), config={"plots": {"draw": False}})
        names = json.loads((options.benchmark / "gamma.json").read_text())
        tables = {name: pd.read_parquet(scratch / "columns" / name, columns=COLUMNS) for name in names}
        for part in options.parts:
            parts[part](tables, scratch)


if __name__ == "__main__":
    main()
