import numpy as np
import pytest

from tests.tablefiles import IN_MEMORY, WRITERS, assert_same, dataset, frame, read, rows_of, write

METADATA = {"role": "control", "where": {"kind": 1, "m": [12, None]}, "weight": "w", "event_id": "event"}


@pytest.mark.parametrize("form", [*WRITERS, *IN_MEMORY])
def test_every_form_gives_the_rows_that_pandas_selects(tmp_path, form):
    table = frame()
    table.loc[::7, "x"] = np.nan
    files = write(tmp_path, form, table) if form in WRITERS else IN_MEMORY[form](table)
    events, found = read({"d": dataset(files, **METADATA)}, chunksize=64)
    wanted = table.query("kind == 1 and m > 12")
    kept = wanted.dropna()
    expected = {name: kept[name].to_numpy(np.float32) for name in ("m", "x", "n")}
    expected |= {"weight": kept.w.to_numpy(), "origin_event": kept.event.to_numpy(), "origin_entry": kept.index.values}
    assert len(set(found["d"].pop("event_id"))) == len(kept)
    assert_same(found["d"], expected)
    assert events.cutflow == {"d": {"read": 300, "selected": len(kept), "tail": (kept.m > 30).sum()}}
    dropped = len(wanted) - len(kept)
    assert events.notes == [f"d: {dropped} rows were dropped for an empty or non-finite cell (x: {dropped})."]
    assert [(one.dataset, one.entries) for one in events.inputs] == [("d", 300)]
    assert_same(rows_of(files), rows_of(table, chunksize=101))
