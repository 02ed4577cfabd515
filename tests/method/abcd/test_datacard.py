import math
import re

import pytest
from scipy.optimize import minimize
from scipy.special import kl_div

from conrad_coffea.method.abcd.counting import Counting, evaluate
from conrad_coffea.method.abcd.datacard import datacard
from conrad_coffea.method.abcd.regions import Regions
from conrad_coffea.method.abcd.signals import Signal

COUNTING = Counting(Regions(1100, 6000, 90_000, 600_000), Regions(110, 1000, 10_000, 100_000), 0.05)


class Card:
    """A reader of Combine's documented syntax for counting cards."""

    def __init__(self, text):
        rows = [line.split() for line in text.splitlines() if not line.startswith(("#", "--"))]
        assert rows.pop(3) == ["shapes", "*", "*", "FAKE"]
        keywords = ["imax", "jmax", "kmax", "bin", "observation", "bin", "process", "process", "rate"]
        assert [row[0] for row in rows[:9]] == keywords
        imax, jmax, _, bins, observed, columns, processes, indices, rates = (row[1:] for row in rows[:9])
        assert (int(imax[0]), int(jmax[0])) == (len(bins), len(set(processes)) - 1)
        assert all(re.fullmatch(r"[A-Za-z]\w*", name) for name in [*bins, *processes, *(row[0] for row in rows[9:])])
        self.observed = dict(zip(bins, map(float, observed), strict=True))
        self.columns = list(zip(columns, processes, map(int, indices), map(float, rates), strict=True))
        self.log_normals = {row[0]: row[2:] for row in rows[9:] if row[1] == "lnN"}
        self.rate_parameters = [row for row in rows[9:] if row[1] == "rateParam"]
        assert len(self.log_normals) + len(self.rate_parameters) == len(rows) - 9
        assert all(len(cells) == len(columns) for cells in self.log_normals.values())
        self.start = {}
        for name, _, _, _, value, bounds in self.rate_parameters:
            if "@" not in value:
                low, high = map(float, re.fullmatch(r"\[(.+),(.+)\]", bounds).groups())
                assert low < float(value) < high
                self.start[name] = float(value)

    def expected(self, r, **changed):
        values = self.start | changed
        totals = dict.fromkeys(self.observed, 0.0)
        for column, (channel, process, index, rate) in enumerate(self.columns):
            rate *= r if index <= 0 else 1
            for name, _, *target, formula, arguments in self.rate_parameters:
                if target == [channel, process] and name in values:
                    rate *= values[name]
                elif target == [channel, process]:
                    assert formula == "(@0*@1/@2)"
                    first, second, third = (values[argument] for argument in arguments.split(","))
                    rate *= first * second / third
            for name, cells in self.log_normals.items():
                if cells[column] != "-":
                    *down, up = map(float, cells[column].split("/"))
                    pull = values.get(name, 0)
                    rate *= down[0] ** -pull if down and pull < 0 else up**pull
            totals[channel] += rate
        return totals


def test_rates_and_nuisances():
    variations = {"jes_up": Regions(60, 20, 0, 5), "jes_down": Regions(45, 22, 0, 5)}
    card = Card(datacard(COUNTING, Signal("3 prong", Regions(50, 20, 0, 5, (1, 1, 0, 1)), variations)))
    count = 1 / (1 / 110 + 1 / 1000 + 1 / 10_000 + 1 / 100_000)
    background = {"A": 990, "B": 6000, "C": 90_000, "D": 600_000, "control": count}
    assert card.observed == pytest.approx(background | {"A": 1100})
    assert card.expected(0) == pytest.approx(background)
    assert card.expected(2) == pytest.approx(background | {"A": 1090, "B": 6040, "D": 600_010})
    assert card.expected(1, jes=-1) == pytest.approx(background | {"A": 1035, "B": 6022, "D": 600_005})
    assert card.expected(1, jes=1)["A"] == pytest.approx(1050)
    assert card.expected(1, abcd_signal_statistics=1)["A"] == pytest.approx(1041)
    assert card.expected(0, abcd_non_closure=1)["A"] == pytest.approx(990 * 1.05)


def test_a_named_systematic_is_one_line_for_background_and_signal():
    counting = Counting(COUNTING.data, COUNTING.control, 0.05, {"jes": -0.1, "abcd_top": 0.2})
    card = Card(datacard(counting, Signal("s", Regions(50, 0, 0, 0), {"jes_up": Regions(60, 0, 0, 0)}), label="2018"))
    assert card.expected(1, jes=1)["A"] == pytest.approx(990 * math.exp(-0.1) + 60)
    assert card.expected(0, abcd_top_2018=-1) == pytest.approx(card.expected(0) | {"A": 990 * math.exp(-0.2)})


@pytest.mark.parametrize("labels", [("2017", "2018"), ("run 2", "run-2"), ("x" * 70 + "a", "x" * 70 + "b")])
def test_two_runs_share_the_named_systematics_and_nothing_else(labels):
    """combineCards.py renames the bins, and takes parameters of the same name for one."""
    counting = Counting(COUNTING.data, COUNTING.control, 0.05, {"jes": 0.1, "abcd_top": 0.2})
    signal = Signal("s", Regions(50, 0, 0, 0), {"pileup_up": Regions(60, 0, 0, 0)})
    cards = [Card(datacard(counting, signal, label=label)) for label in labels]
    first, second = ({*card.log_normals, *(row[0] for row in card.rate_parameters)} for card in cards)
    assert first & second == {"jes", "pileup"}
    assert len(first) == len(second) == 10
    assert cards[0].expected(1)["A"] == pytest.approx(1040)


def test_the_hint_leaves_room_for_a_deficit():
    text = datacard(Counting(Regions(700, 6000, 90_000, 600_000), None))
    low, high = map(float, re.search(r"--rMin (\S+) --rMax (\S+)", text).groups())
    assert -900 < low < -200 - 5 * math.sqrt(900) < 900 < high


@pytest.mark.parametrize("control", [COUNTING.control, Regions(3, 30, 400, 3000), Regions(0, 30, 400, 3000), None])
def test_fitting_the_card_gives_the_local_significance(control):
    counting = Counting(COUNTING.data, control, 0.05)
    card = Card(datacard(counting))

    def deviance(parameters):
        pull, *logs = parameters
        values = {name: start * math.exp(log) for (name, start), log in zip(card.start.items(), logs, strict=True)}
        expected = card.expected(0, abcd_non_closure=pull, **values)
        return pull**2 + 2 * sum(kl_div(card.observed[name], mean) for name, mean in expected.items())

    null = minimize(deviance, [0.0] * (1 + len(card.start)), jac="3-point")
    assert math.sqrt(null.fun) == pytest.approx(evaluate(counting).z_local, abs=1e-3)


def test_empty_regions_give_a_valid_card():
    card = Card(datacard(Counting(Regions(0, 0, 0, 0), None)))
    assert card.observed == dict.fromkeys("ABCD", 0)
    assert card.expected(3)["A"] - card.expected(0)["A"] == 3


def test_the_hint_gives_each_log_normal_the_range_of_the_workspace():
    text = datacard(Counting(COUNTING.data, COUNTING.control, 0.05, {"jes": 0.1}), label="2018")
    assert "\n# --setParameterRanges abcd_non_closure_2018=-20,20:jes=-20,20\n" in text
    assert "--setParameterRanges" not in datacard(Counting(COUNTING.data, None))
