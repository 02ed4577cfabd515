"""Equal identities meet, however the rows are dealt into chunks and classes."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea.execution.work import Work
from conrad_coffea.inputs import matching
from conrad_coffea.inputs.matching import Identities, match

CHUNKS = st.lists(st.lists(st.integers(0, 40) | st.integers(2**63, 2**63 + 3), max_size=12), min_size=1, max_size=6)


def listed(matches):
    return list(zip(matches.identities.tolist(), matches.earlier.tolist(), matches.later.tolist(), strict=True))


@given(chunks=CHUNKS, rows_a_class=st.sampled_from([4, 15, 1000]))
def test_each_repeat_is_matched_with_the_occurrence_before_it(chunks, rows_a_class):
    places = {}
    for number, chunk in enumerate(chunks):
        for identity in chunk:
            places.setdefault(identity, []).append(number)
    expected = [(identity, *pair) for identity, numbers in places.items() for pair in pairwise(numbers)]

    identities = [Identities(len(chunk), np.array(chunk, np.uint64).copy) for chunk in chunks]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "ROWS_A_CLASS", rows_a_class)
        assert sorted(match(Work(), identities, listed)) == sorted(expected)
