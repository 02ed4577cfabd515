import json
from dataclasses import replace

import pytest

from conrad_coffea import InputError
from conrad_coffea.core.arrays import concatenate, take
from conrad_coffea.execution.work import Work
from conrad_coffea.steps.session import Analysis
from conrad_coffea.studies.context import open_study
from conrad_coffea.studies.exclusion import Experiment, exclude
from conrad_coffea.studies.limit import limit, signal_tables

CROSS_SECTION, LUMINOSITY, GENERATED = 0.02, 100, 4000


@pytest.fixture(scope="module")
def options(tmp_path_factory, example, quick, inline):
    datasets = json.loads((example / "datasets.json").read_text())
    for dataset in datasets.values():
        dataset["files"] = {str(example / file): tree for file, tree in list(dataset["files"].items())[:1]}
    datasets["three_prong"]["metadata"]["cross_section"] = CROSS_SECTION
    config = quick | {"luminosity": LUMINOSITY, "systematics": {"met_scale": 0.03}, "plots": {"draw": True}}
    return {"datasets": datasets, "output": tmp_path_factory.mktemp("limit"), "config": config, "execution": inline}


@pytest.fixture(scope="module")
def study(options):
    return limit(**options)


@pytest.fixture(scope="module")
def experiment(options):
    analysis = Analysis.load(options["datasets"], options["config"])
    with open_study(analysis, options["output"], "test.json", options["execution"]) as context:
        return Experiment(
            context.snapshot(),
            context.flow(1),
            1,
            0.01,
            "three_prong",
            signal_tables(context, "three_prong"),
        )


def test_the_grid_is_fine_around_the_limit(study, options):
    found = study.tail_yield
    assert found.observed == min(max(point.injected, point.excluded.observed) for point in study.points)
    assert list(found.expected) == sorted(found.expected)
    assert any(found.observed / 1.13 <= point.injected < found.observed for point in study.points)
    assert (options["output"] / "plots" / "limit_three_prong.pdf").is_file()
    assert "Cross section" in study.summary()


def test_efficiencies_are_shares_of_the_tail(study):
    for point in study.points:
        tails = {name: regions.A + regions.C for name, regions in point.signal.variations.items()}
        assert pytest.approx(1) == point.signal.yields.A + point.signal.yields.C
        assert tails["met_scale_down"] < 1 < tails["met_scale_up"]
        assert point.signal.variations["retraining_up"].A >= point.signal.yields.A
    assert study.points[-1].signal.yields.A > study.points[0].signal.yields.A


def test_cross_section(study, experiment):
    acceptance = (experiment.signal["nominal"]["met"] > 1000).sum() / GENERATED
    events = study.cross_section.observed * 1000 * LUMINOSITY * acceptance
    assert events == pytest.approx(study.tail_yield.observed, rel=1e-3)


def test_signal_in_the_data_does_not_exclude_itself(experiment):
    signal, data = experiment.signal["nominal"], experiment.snapshot.data
    true = take(signal, slice(700))
    with_signal = replace(
        experiment,
        snapshot=replace(experiment.snapshot, data=concatenate([data, true | {"weight": data["weight"][:700]}])),
        signal={"nominal": take(signal, slice(700, None))},
    )
    found = exclude(with_signal, Work(), [10, 200])
    assert found.points[0].signal.yields.A < 0.2
    assert found.tail_yield.observed > (true["met"] > 1000).sum()


@pytest.mark.parametrize(
    ("change", "message"), [({"fpr": 1}, "rate"), ({"injections": []}, "empty"), ({"injections": [10**6]}, "at most")]
)
def test_faults(options, change, message):
    with pytest.raises(InputError, match=message):
        limit(**options | change)
