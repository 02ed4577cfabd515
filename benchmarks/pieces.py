"""Whether a stage's ABCD is calibrated, and what another selection or a recalibration does to it.

    python -m benchmarks.pieces ../shared -o out/studies closure recalibration

`closure` deals Z+jets and γ+jets into fifty searches that share no events, and fits a stage to each.
"""

import logging
from collections import defaultdict
from logging.handlers import BufferingHandler
from typing import Any

import hist
import numpy as np
import pandas as pd

from benchmarks.searches import Samples, main
from conrad_coffea import AnomalyStage

SEARCHES = 50
FPRS = (0.1, 0.01)
SELECTIONS = ("mass > 30", "mass > 100", "tau21 < 0.5", "tau32 > 0.6", "met > 750", "jet_pt > 750")
AXES = (
    hist.axis.Variable([0, 40, 80, 150, 3000], name="mass"),
    hist.axis.Variable([1000, 1100, 1300, 7000], name="met"),
    hist.axis.Variable([500, 900, 1100, 7000], name="jet_pt"),
)
COLUMNS = ["met", "mass", "tau21", "tau32", "jet_pt"]


def _spread(values: Any) -> str:
    known = np.array([value for value in values if value is not None])
    if len(known) < 2:
        return f"{len(known)} values"
    return f"{len(known)} values, mean {known.mean():.2f}, width {known.std(ddof=1):.2f}, largest {known.max():.1f}"


def _shape_pulls(stage: AnomalyStage, scored: pd.DataFrame, axis: Any) -> list[float]:
    point = stage.predict(stage.regions(scored, axes=[axis]), FPRS[0])
    assert point.shape is not None and point.observed_shape is not None
    expected = point.shape.values()
    observed = point.observed_shape.values()
    # Region A need not reach every bin. One that only the data reach is uncertain by an event.
    variances = np.maximum(expected, 1) + point.shape.view()["variance"]
    pulls = (observed - expected) / np.sqrt(variances)
    return list(pulls[expected + observed > 0])


def closure(samples: Samples, draws: int) -> None:
    """`z_local` in each stage's own data, in the next search's, and after selections that the stage has not seen."""
    logging.disable(logging.WARNING)
    data, control = samples.jets(COLUMNS)
    figures: dict[str, list[float | None]] = defaultdict(list)
    for search in range(draws or SEARCHES):
        stage = AnomalyStage.fit(data[search::SEARCHES], control[search::SEARCHES], seed=search)
        own = stage(data[search::SEARCHES])
        tables = {"own data": own, "new data": stage(data[(search + 1) % SEARCHES :: SEARCHES])}
        tables |= {selection: own.query(selection) for selection in SELECTIONS}
        for name, scored in tables.items():
            regions = stage.regions(scored)
            for fpr in FPRS:
                figures[f"z_local, {name}, FPR {fpr}"].append(stage.predict(regions, fpr).z_local)
        for axis in AXES:
            figures[f"pulls of the shape in {axis.name}"] += _shape_pulls(stage, own, axis)
    logging.disable(logging.NOTSET)
    for name, values in figures.items():
        print(f"{name}: {_spread(values)}")


def recalibration(samples: Samples, draws: int) -> None:
    """Region A at an FPR of 1%, in the training events and in as many others, with and without event numbers."""
    warnings = BufferingHandler(1000)
    logging.getLogger("conrad_coffea").addHandler(warnings)
    size = draws or 100_000
    data, control = samples.jets()
    rng = np.random.default_rng(0)
    changes: dict[str, dict[str, Any]] = {
        "unchanged": {},
        "mass × 1.0001": {"mass": 1.0001},
        "mass × 1.01": {"mass": 1.01},
        "mass and MET × 1.01": {"mass": 1.01, "met": 1.01},
        "all smeared by 1%": {name: rng.normal(1, 0.01, size) for name in data},
        "all smeared by 5%": {name: rng.normal(1, 0.05, size) for name in data},
    }
    for label, events in {"with numbers": data.assign(event=data.index), "without numbers": data}.items():
        stage = AnomalyStage.fit(events[:size], control[:size])
        for change, factors in changes.items():
            counts = []
            for frame in (events[:size], events[size : 2 * size]):
                warnings.flush()
                scored = stage(frame.assign(**{name: frame[name] * factor for name, factor in factors.items()}))
                count = np.sum((scored.met > 1000) & (scored.score > 0.99))
                counts.append(f"{count} (warned)" if warnings.buffer else str(count))
            print(f"{label}, {change}: {counts[0]} in the training events, {counts[1]} in others")


if __name__ == "__main__":
    main([closure, recalibration], __doc__)
