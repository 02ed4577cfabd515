from dataclasses import replace

import pytest

from conrad_coffea.config.settings import Config
from conrad_coffea.formats.provenance import Reading
from conrad_coffea.method.excess.findings import Arc, Check, Interval, Region, Shape
from conrad_coffea.report.words.answer import Answer

FAILED = [Check("closure", False, 4.0, "The data miss.")]


@pytest.mark.parametrize(
    ("changes", "title", "step"),
    [
        ({"z_global": 5.0}, "A discovery-level excess: 5.0σ.", "`conrad confirm "),
        ({"z_global": 3.2}, "Evidence of an excess: 3.2σ.", "`conrad confirm "),
        ({"z_global": -0.01}, "No significant excess: 0.0σ.", "`conrad limit "),
        (
            {"z_global": 6.0, "checks": FAILED},
            "A discovery-level excess, but a check failed: 6.0σ.",
            "before you quote",
        ),
        ({"z_global": 4.0, "command": "confirm"}, "The excess is confirmed: 4.0σ.", "beside the search"),
        ({"z_global": 1.0, "command": "confirm"}, "The excess is not confirmed: 1.0σ.", "beside the search"),
        ({"blind": True}, "Blind: the tail was not looked at.", "`conrad reach "),
        (
            {"blind": True, "checks": FAILED},
            "Blind: the tail was not looked at, but a check failed.",
            "before you look at the tail",
        ),
        ({"command": "skim", "blind": True}, "The verdict.", "`conrad run DATASETS -o DIR --blind`"),
        ({"command": "apply"}, "The verdict.", "Add the missing"),
    ],
)
def test_each_outcome_has_its_verdict_and_next_step(result, changes, title, step):
    answer = Answer.of(result(**changes))
    assert answer.title == title
    assert ("the one to quote" in answer.meaning) == ("z_global" in changes and "checks" not in changes)
    assert step in answer.next_step
    assert ("no trials factor" in answer.meaning) == (changes.get("command") == "confirm")


def test_the_excess_in_words_has_units(result, findings):
    assert Answer.of(result(**findings())).findings == [
        "The fit finds 388 ± 44 events above the background, with a peak at jet mass = 302 GeV.",
        "With MET > 1000 GeV and 270 < jet mass ≤ 330 GeV, the data have 263 events where 115 ± 10 are expected.",
        "The channels agree on its strength (p = 0.37).",
    ]


def test_a_table_has_the_users_labels_and_units_and_no_others(result, findings):
    config = Config(plots={"labels": {"mass": "m(μμ)"}, "units": {"mass": "MeV"}})
    size, region, _ = Answer.of(result(**findings(), config=config, datasets={"pairs": Reading()})).findings
    assert size.endswith("m(μμ) = 302 MeV.")
    assert region.startswith("With met > 1000 and 270 < m(μμ) ≤ 330 MeV,")


def test_a_peak_outside_the_region_is_left_out(result, findings):
    excess = replace(findings()["leading"], location={"mass": Interval(80, 60, 100)})
    assert "peak" not in Answer.of(result(z_global=6.0, excesses=[excess])).findings[0]


def test_a_null_result_gives_the_limits_over_the_whole_tail_and_no_excess(result, findings):
    config = Config(channel_by=["year"], channel_luminosity={2017: 10, 2018: 30})
    (limits,) = Answer.of(result(**findings() | {"z_global": 2.5}, config=config)).findings
    assert "are 12 to 90 events, or visible cross sections of 0.3 to 2.25 fb" in limits


def test_an_excess_that_the_systematics_absorb_is_named(result):
    hidden = Region({"met": (1200, None)}, 90, 30.0, 20.0)
    (caveat,) = Answer.of(result(z_global=1.0, z_stat=6.2, hidden=hidden)).caveats
    assert "would have 6.2σ. With MET > 1200 GeV, the data have 90 events where 30 ± 20" in caveat


@pytest.mark.parametrize(
    ("slope", "words"),
    [(0.5, "in a narrow peak at mass = 150.5"), (20, "on a thin ridge in (met, mass), from (1000, 150) through")],
)
def test_a_ridge_at_one_value_is_called_a_peak(slope, words):
    course = [(1000 + 100 * step, 150 + slope * step) for step in range(3)]
    outline = [(met, mass + 2) for met, mass in course] + [(met, mass - 2) for met, mass in course[::-1]]
    shape = Shape(plane=["met", "mass"], arcs=[Arc(course=course, outline=outline)], projections=[])
    assert shape.describe().startswith(words)
