import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from conrad_coffea.core.names import folder_name, identifier

CMS = "/GJets_HT-600/RunII-v2/NANOAODSIM"
AWKWARD = [CMS, "", ".", "..", "../up", "a b", "a/b", "a\\b", "<b>", "$x$", "данные", "数据", "NUL", "aux.v1", "end."]
AWKWARD += ["-rf", "1", "/2017", "x\n", "\ud800", "a" * 300, "a" * 301, "a_b"]


def test_plain_names_are_kept():
    assert [folder_name(name) for name in ("jets_met", "TT-v1.2", "2018A")] == ["jets_met", "TT-v1.2", "2018A"]
    assert identifier("jets_met") == "jets_met"


def test_cms_names_stay_readable():
    assert folder_name(CMS).startswith("GJets_HT-600_RunII-v2_NANOAODSIM_")
    assert identifier(CMS).startswith("GJets_HT_600_RunII_v2_NANOAODSIM_")


@pytest.mark.parametrize("name", ["NUL", "aux.v1", "com1", "end."])
def test_names_that_windows_refuses_are_changed(name):
    assert re.fullmatch(r"\w+_[0-9a-f]{12}", folder_name(name))


@given(st.lists(st.text() | st.sampled_from(AWKWARD)))
@example(AWKWARD)
def test_results_are_safe_and_distinct(names):
    for convert, safe in ((folder_name, r"[A-Za-z0-9][\w.-]{0,63}"), (identifier, r"[A-Za-z]\w{0,63}")):
        inputs = {*names, *map(convert, names)}
        results = {convert(name) for name in inputs}
        assert len(results) == len(inputs)
        assert all(re.fullmatch(safe, result, re.ASCII) for result in results)
