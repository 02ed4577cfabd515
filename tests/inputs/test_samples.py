import operator
from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea.inputs.lowest import Lowest


@given(st.lists(st.integers(0, 5) | st.just(np.inf), max_size=30), st.integers(1, 8), st.integers(1, 6), st.randoms())
def test_lowest_does_not_depend_on_the_stream(priorities, count, parts, random):
    values, rows = np.array(priorities, float), list(range(len(priorities)))

    def draw(parts):
        stream = ({"row": part} for part in np.array_split(np.array(rows, int), parts))
        sums = (Lowest.of(lambda table: values[table["row"]], count, table) for table in stream)
        return reduce(operator.add, sums).table()["row"].tolist()

    found = draw(1)
    assert values[found].tolist() == sorted(filter(np.isfinite, priorities))[:count]
    random.shuffle(rows)
    assert draw(parts) == found
