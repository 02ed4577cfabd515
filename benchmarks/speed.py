"""Speed and memory, each as a ratio to a yardstick measured in the same run. Give it a quiet machine.

python -m benchmarks.speed ../shared/delphes/gamma.json
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import psutil
import pyarrow.parquet as pq
import torch
import uproot
from threadpoolctl import threadpool_limits

from benchmarks import plain
from conrad_coffea import AnomalyStage, Config, Execution, Result, skim
from conrad_coffea.core import archive
from conrad_coffea.core.arrays import Array
from conrad_coffea.formats.trained import load_trained
from conrad_coffea.inputs.fileset.loading import load_fileset
from conrad_coffea.inputs.readers.formats import open_source
from conrad_coffea.inputs.readers.root import RootSource
from conrad_coffea.inputs.readers.source import Hints
from conrad_coffea.inputs.trees import plan_tree
from conrad_coffea.method.randomness import Stream, uniform
from conrad_coffea.method.trees.boosting import export, fit_estimator
from conrad_coffea.method.trees.classifier import SCORES, TIE_BREAK, Classifier, calibrate, folds_of
from conrad_coffea.method.trees.forest import Forest, to_bins
from conrad_coffea.search import EXAMPLE

GB = 2**30


def best_of(repeats: int, action: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = action()
        times.append(time.perf_counter() - start)
    return min(times), outcome


def cold_run(datasets: Path, folder: Path) -> tuple[float, float]:
    """Seconds and the largest process's peak bytes, with nothing cached, not even Numba's machine code."""
    command = [
        sys.executable,
        "-m",
        "conrad_coffea",
        "run",
        str(datasets),
        "-o",
        str(folder),
        "--workers",
        "2",
        "--quiet",
    ]
    start, peak = time.perf_counter(), 0
    run = psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | {"NUMBA_CACHE_DIR": f"{folder}.numba"})
    while run.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            for process in [run, *run.children(recursive=True)]:
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max(peak, 1024 * int(status.split("VmHWM:")[1].split()[0]))
        time.sleep(0.2)
    if run.returncode:
        raise SystemExit(f"conrad run failed on {datasets}")
    return time.perf_counter() - start, peak


def scoring(folder: Path, dataset: str) -> tuple[float, float, float, float]:
    """Seconds of the stage and of the plain libraries, and their largest differences in z and in the score."""
    model, config = load_trained(folder), Result.load(folder).config
    stored = pq.read_table(folder / "columns" / dataset)
    table = {name: stored[name].to_numpy() for name in model.variables.event_hash.columns}
    latents = model.flow(model.variables.points(table))
    # Saved models hold no scikit-learn objects, so forests of the same size are fitted here for both sides.
    edges, tail = model.classifier.forests[0].forest.edges, latents.m > config.tail_cut
    bins, settings = to_bins(latents.x, edges), config.classifier
    template = bins[~tail][: tail.sum()]
    estimators = [
        [
            fit_estimator(bins[tail][fold::2], template, np.ones(len(template)), settings, seed)
            for seed in range(settings.members)
        ]
        for fold in range(settings.folds)
    ]
    forests = tuple(calibrate(Forest(edges, tuple(map(export, members))), latents[::10]) for members in estimators)
    stage = AnomalyStage(archive.dumps(replace(model, classifier=Classifier(settings.folds, forests))))

    def plainly() -> tuple[Array, Array]:
        points = model.variables.points(table)
        z = plain.plain_latents(model.flow, config.flow, np.ascontiguousarray(model.flow.preprocessing(points).T))
        folds, scores, binned = folds_of(points, settings.folds), np.empty(len(z)), to_bins(z, edges)
        for fold, members in enumerate(estimators):
            rows = folds == fold
            raw = np.mean([member.predict_proba(binned[rows])[:, 1] for member in members], axis=0)
            scores[rows] = np.interp(
                raw + TIE_BREAK * uniform(points.keys[rows], Stream.TIE), forests[fold].quantiles, SCORES
            )
        return z, scores

    columns = ak.zip(table)
    (ours, scored), (theirs, (z, scores)) = best_of(3, lambda: stage(columns)), best_of(3, plainly)
    z_difference = max(np.abs(scored[f"z_{axis}"].to_numpy() - z[:, axis]).max() for axis in range(z.shape[1]))
    return ours, theirs, float(z_difference), float(np.mean(np.abs(scored["score"].to_numpy() - scores) > 1e-6))


def multiplied(datasets: Path, branches: dict[str, tuple[str, ...]], folder: Path, times: int) -> list[Path]:
    """Filesets of one and of `times` jittered copies of the data, as the data and again as the control.

    Copies of the real control would repeat its fluctuations against the data until those looked like signals.
    """
    folder.mkdir()
    rng, (dataset, *_) = np.random.default_rng(0), load_fileset(datasets).with_role("data")
    filesets: list[dict[str, Any]] = [{}, {}]
    for index, file in enumerate(dataset.files):
        with uproot.open({file.path: file.tree}) as tree:
            arrays = {name.removesuffix("[5]"): tree[name].array() for name in branches[dataset.name] if "." in name}
        for role, copy in product(("data", "control"), range(times)):
            path, records = folder / f"{role}_{index}_{copy}.root", dict[str, dict[str, Any]]()
            for name, array in arrays.items():
                collection, leaf = name.split(".")
                if leaf in ("MET", "Mass", "Tau"):
                    values = ak.to_numpy(ak.flatten(array))
                    array = ak.unflatten(values * rng.normal(1, 0.02, values.shape).astype(np.float32), ak.num(array))
                records.setdefault(collection, {})[leaf] = array
            zipped = {name: ak.zip(leaves, depth_limit=2) for name, leaves in records.items()}
            with uproot.recreate(path, compression=uproot.LZ4(1)) as output:
                types = {name: array.type.content for name, array in zipped.items()}
                output.mktree("Delphes", types, field_name=lambda outer, inner: f"{outer}.{inner}").extend(zipped)
            for fileset in filesets[bool(copy) :]:
                fileset.setdefault(role, {"files": [], "metadata": {"role": role}})["files"].append(str(path))
    paths = [folder / "once.json", folder / "many.json"]
    for path, fileset in zip(paths, filesets, strict=True):
        path.write_text(json.dumps(fileset))
    return paths


def row(measure: str, figures: str, ratio: str, target: str) -> None:
    print(f"| {measure} | {figures} | {ratio} | {target} |", flush=True)


def measure(datasets: Path, scratch: Path, scale: int) -> None:
    fileset, alone = load_fileset(datasets), Execution(executor="iterative")
    branches = {}
    for one in fileset.datasets:
        with open_source(one.files[0], Hints()) as source:
            assert isinstance(source, RootSource)
            branches[one.name] = plan_tree(source, one, Config(), builtin=True).branches
    bare = min(plain.read_bare(datasets, branches) for _ in range(2))
    print("| Measure | Figures | Ratio | Target |\n|---|---|---|---|")
    whole, peak = cold_run(datasets, scratch / "run")
    row("`conrad run` from cold, against bare uproot", f"{whole:.0f} s, {bare:.1f} s", f"{whole / bare:.1f}×", "≤ 7×")

    cutflow = Result.load(scratch / "run").cutflow
    data, control = (fileset.with_role(role)[0].name for role in ("data", "control"))
    paper = plain.paper_recipe_seconds(cutflow[control]["selected"] or 0, cutflow[data]["tail"] or 0)
    row("The paper's recipe on one core, against that run", f"{paper / 3600:.1f} h", f"{paper / whole:.0f}×", "≥ 100×")

    skim(EXAMPLE, scratch / "warm-up", execution=alone)
    skimming, _ = best_of(2, lambda: skim(datasets, tempfile.mkdtemp(dir=scratch), execution=alone))
    row("`skim` on one worker, against bare uproot", f"{skimming:.1f} s", f"{skimming / bare:.2f}×", "≤ 2×")

    ours, theirs, z_difference, differing = scoring(scratch / "run", data)
    same = f"{ours:.2f} s, {theirs:.2f} s; z within {z_difference:.0e}, {differing:.0e} of scores differ"
    row("Scoring, against nflows and `predict_proba`", same, f"{theirs / ours:.1f}× faster", "≥ 3×")
    row("Peak memory of any one process", f"{peak / GB:.2f} GB", "", "≤ 2 GB")

    if scale > 1:
        paths = multiplied(datasets, branches, scratch / "copies", scale)
        (once, small), (many, large) = (cold_run(path, scratch / path.stem) for path in paths)
        row(f"{scale} times the events: time", f"{many:.0f} s, {once:.0f} s", f"{many / once:.1f}×", "≤ 4×")
        row(
            f"{scale} times the events: memory",
            f"{large / GB:.2f} GB, {small / GB:.2f} GB",
            f"{large / small:.2f}×",
            "≤ 2 GB",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", type=Path, help="a fileset of Delphes files")
    parser.add_argument("--scale", type=int, default=10, help="how many times the events to try; 1 skips that")
    options = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        measure(options.datasets, Path(scratch), options.scale)


if __name__ == "__main__":
    main()
