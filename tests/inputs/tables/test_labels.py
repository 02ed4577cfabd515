"""Rows with one cell more than the header never shift a column."""

import csv

import pytest

from conrad_coffea import InputError
from conrad_coffea.inputs.inspection import inspect
from tests.tablefiles import assert_same, frame, rows_of

TABLE = frame(40)[["m", "x", "n"]]
LABELS = {"numbers": range(1, 41), "text": [f"ev{row}" for row in range(40)]}


def save_as_r(path, table, labels, **options):
    table.set_axis(labels).to_csv(path, index_label=False, **options)
    return path


def save_with_trailing(path, table, delimiter):
    header, *rows = table.to_csv(index=False, sep=delimiter).splitlines()
    path.write_text(f"{header}\n" + "".join(f"{row}{delimiter}\n" for row in rows))
    return path


@pytest.mark.parametrize("last", [{}, {"note": ""}], ids=["filled", "empty"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_row_labels(tmp_path, delimiter, labels, quoting, last):
    path = save_as_r(tmp_path / "a.txt", TABLE.assign(**last), LABELS[labels], sep=delimiter, quoting=quoting)
    assert_same(rows_of(path, chunksize=25), rows_of(TABLE))


@pytest.mark.parametrize(("header_end", "row_end"), [(",", ","), (",", ""), ("", "\n,,,")])
def test_labels_in_a_file_that_a_spreadsheet_has_saved(tmp_path, header_end, row_end):
    header, *rows = save_as_r(tmp_path / "a.csv", TABLE, LABELS["numbers"]).read_text().splitlines()
    (tmp_path / "a.csv").write_text(f"{header}{header_end}\n" + "".join(f"{row}{row_end}\n" for row in rows))
    assert_same(rows_of(tmp_path / "a.csv"), rows_of(TABLE))


def test_a_header_that_ends_in_a_delimiter_like_its_rows(tmp_path):
    table = TABLE.assign(k=LABELS["numbers"], z=0.5)[["k", "m", "x", "n", "z"]]
    (tmp_path / "a.csv").write_text(table.to_csv(index=False, lineterminator=",\n"))
    assert_same(rows_of(tmp_path / "a.csv"), rows_of(TABLE))


def test_labels_that_are_written_with_a_point(tmp_path):
    labels = [float(label) for label in LABELS["numbers"]]
    assert_same(rows_of(save_as_r(tmp_path / "a.csv", TABLE.assign(note=""), labels)), rows_of(TABLE))


def test_labels_of_a_subset_in_a_packed_file_from_windows(tmp_path):
    options = {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}
    path = save_as_r(tmp_path / "a.csv.gz", TABLE, range(400, 0, -10), **options)
    assert_same(rows_of(path), rows_of(TABLE))
    assert list(inspect(path).contents["events"][0].columns) == ["m", "x", "n"]


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("columns", ["m x n", "event m x n", "event run m x n z", "k m x n", "name m x n z"])
def test_a_delimiter_at_the_end_of_each_row(tmp_path, delimiter, columns):
    table = TABLE.assign(event=LABELS["numbers"], k=LABELS["numbers"], name=LABELS["text"], run=7, z=0.5)
    table = table[columns.split()]
    assert_same(rows_of(save_with_trailing(tmp_path / "a.txt", table, delimiter)), rows_of(table))


def test_labels_that_cannot_be_told_from_such_a_delimiter(tmp_path):
    table = TABLE.assign(z=0.5, note="")[["z", "m", "x", "n", "note"]]
    path = save_as_r(tmp_path / "a.csv", table, LABELS["numbers"])
    with pytest.raises(InputError, match=r"a\.csv: its rows have one cell more .* cannot be told apart"):
        rows_of(path)
    path.write_text("row," + path.read_text())
    assert_same(rows_of(path), rows_of(TABLE))


@pytest.mark.parametrize("columns", ["m x n z", "event m x n z"])
def test_a_missing_last_name_is_no_label(tmp_path, columns):
    table = TABLE.assign(event=LABELS["numbers"], z=0.5)[columns.split()]
    (tmp_path / "a.csv").write_text(table.to_csv(index=False).replace(",z", ""))
    with pytest.raises(InputError, match="cells, but the header in line 1 has"):
        rows_of(tmp_path / "a.csv")
