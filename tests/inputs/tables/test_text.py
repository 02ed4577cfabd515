import gzip
import re
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea import InputError
from conrad_coffea.core.spelling import Notation, respell
from conrad_coffea.inputs.inspection import inspect
from conrad_coffea.inputs.readers.source import Hints
from conrad_coffea.inputs.readers.text import delimited
from conrad_coffea.inputs.readers.text.delimited import DelimitedSource
from conrad_coffea.inputs.storage.files import File
from conrad_coffea.inputs.tables.values import floats
from tests.tablefiles import assert_same, dataset, frame, read, rows_of, write

CLEAN = "m,x,n,label\n1250.5,-0.25,0,a\n20.125,1.5,2,b\n33,1e-3,1,c\n"
COLUMNS = {"m": [1250.5, 20.125, 33], "x": [-0.25, 1.5, 1e-3], "n": [0, 2, 1]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace(",b", ",Zürich").encode("cp1252"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "spaces": CLEAN.replace(",", ", ").replace(" b", ' "b, or not"'),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace('"b"', '"two\n\n""lines"""'),
    "title": "Events, by mass, of 2010, CMS\nExported,2024,,\n\n" + CLEAN,
    "comments": "# m, x and n\n#\n" + CLEAN.replace("\n20", "\n# later, more\n20"),
    "NumPy's header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing delimiters": CLEAN.replace(",b", ",b,").rstrip(),
    "joined files": CLEAN.replace("\n33", "\nm,x,n,label\n33"),
    "parted by spaces": CLEAN.replace(",", " ").replace(" b", ' "b, or not"'),
    "aligned": "A title of four\n" + CLEAN.replace(",", " \t  ").replace("label\n", "label\n---- --- ---\n"),
    "no-break spaces": CLEAN.replace(",", "\u00a0"),
    "savetxt with commas": "# a b\n# " + CLEAN.replace(",", " ", 3),
    "spaces and cells that start with #": "label m x n\n#f00 1250.5 -0.25 0\n#0f0 20.125 1.5 2\n#00f 33 1e-3 1\n",
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "spaces and an empty cell": "label m x n\n 1250.5 -0.25 0\nb 20.125 1.5 2\nc 33 1e-3 1\n",
    "savetxt": "# made by me, today\n# " + CLEAN.replace(",", " ").replace("\n20", "\n# run 2 starts\n20"),
    "TTree::Scan": "root [1] t->Scan()\n"
    + re.sub(r"(.+)", r"*********\n*  \1 *", CLEAN).replace(",", " *  ")
    + "(long long) 3\n",
    "cells that start with #": "label,m,x,n\n# 1,1250.5,-0.25,0\n# a, b, c, d\n#2,20.125,1.5,2\nok,33,1e-3,1\n",
    "only such cells": "label,m,x,n\n# 1,1250.5,-0.25,0\n# 2,20.125,1.5,2\n# 3,33,1e-3,1\n",
    "a long cell": CLEAN.replace(",b", ',"' + "b, " * 500_000 + '"'),
    "a long cell after a space": CLEAN.replace(",b", ', "' + "b" * 200_000 + '"'),
    "typography": CLEAN.replace("-0", "−0").replace(",2,", ",+2,").replace(",c", ',5" c'),
}


def save(folder, content):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "a.csv"


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(tmp_path, form):
    assert_same(rows_of(save(tmp_path, SAVED[form]), chunksize=2), rows_of(COLUMNS))
    (found,) = inspect(tmp_path / "a.csv").contents["events"]
    assert {name: found.values[name].tolist() for name in COLUMNS} == COLUMNS


def test_a_row_in_a_comment_is_noted(tmp_path):
    events, _ = read({"d": dataset(save(tmp_path, CLEAN.replace("\n20", "\n# 20")))})
    assert events.cutflow["d"]["read"] == 2
    assert ["were taken for comments: 1, from line 3 on" in note for note in events.notes] == [True]


@pytest.mark.parametrize("header", [",0,1,2", "0,1,2", "m,2018,n"])
def test_inspect_finds_a_header_that_has_numbers(tmp_path, header):
    row = "7," * header.startswith(",") + "1.5,2.5,3.5\n"
    (found,) = inspect(save(tmp_path, f"{header}\n{row * 3}")).contents["events"]
    assert (list(found.columns), found.entries) == (header.strip(",").split(","), 3)


def test_cells_without_a_value_are_dropped_and_counted(tmp_path):
    cells = ["", "NaN", "-inf", "N/A", "#DIV/0!", "1e300"]
    text = "x,m,n\n" + "".join(f"{cell},40,1\n" for cell in [*cells, "2"]) + "#N/A,,1\n"
    events, found = read({"d": dataset(save(tmp_path, text))})
    assert (events.cutflow["d"], found["d"]["origin_entry"].tolist()) == ({"read": 8, "selected": 1, "tail": 1}, [6])
    assert events.notes == ["d: 7 rows were dropped for an empty or non-finite cell (m: 1, x: 7)."]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("Title\n\n" + CLEAN.replace("1e-3", "about 3"), 'line 6, column "x": "about 3" is not a number. Correct'),
        ("m;x;n\n1.250;1;1\n", 'line 2, column "m": "1.250" could be 1.250 or 1250. Give .*"decimal"'),
        ('m,x,n\n"1,250",1,1\n', "could be 1.250 or 1250"),
        ("m;x;n\n1.250;0,5;1\n", "could be 1.250 or 1250"),
        (CLEAN.replace("20.125", "20,125"), "line 3 has 5 cells, but the header in line 1 has 4"),
        ("m  x  n\n1  2  3\n1     3\n", "line 3 has 2 cells"),
        ("m x n\n1 250.5 2 3\n1 250.5 2 3\n", "line 2 has 4 cells"),
        (CLEAN[:-6], "line 4 has 2 cells"),
        (CLEAN.replace(",b", ',"b'), "line 3 opens a quote"),
        (CLEAN.partition("\n")[2], "has no header"),
        (CLEAN.replace("label", "x"), "several columns have that name"),
        ("label,m,x,n\na,1,2,3\nTotal,1,2,3\n", 'ends in a row "Total"'),
        (b"PK\x03\x04....", "a zip archive or a spreadsheet"),
        ("version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, content, words):
    with pytest.raises(InputError, match=f"fileset: d: a.csv.*{words}"):
        rows_of(save(tmp_path, content), chunksize=2)


def test_the_metadata_settles_the_decimal_mark(tmp_path):
    path = save(tmp_path, "m;x;n\n1.250;1;1\n")
    assert [rows_of(path, decimal=mark)["m"][0] for mark in ".,"] == [1.25, 1250]


def test_text_matters_only_in_the_rows_that_are_kept(tmp_path):
    path = save(tmp_path, CLEAN.replace("1.5", "broken").replace(",c", ",Zürich").encode("cp1252"))
    assert rows_of(path, where={"label": "a"})["m"].tolist() == [1250.5]
    with pytest.raises(InputError, match=r"line 4.*unknown encoding"):
        rows_of(path, where={"label": "Zürich"})


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
def test_a_file_is_not_passed_through_once_a_chunk(tmp_path, monkeypatch, name):
    path, lines, inflated = write(tmp_path, name, frame(20_000)), [], []
    original, inflate = delimited.Lines.lines, gzip._GzipReader.read
    monkeypatch.setattr(delimited.Lines, "lines", lambda self: (lines.append(1) or one for one in original(self)))
    monkeypatch.setattr(gzip._GzipReader, "read", lambda *a: (data := inflate(*a), inflated.append(len(data)))[0])
    assert len(rows_of(path, chunksize=2000)["m"]) == 20_000
    assert len(lines) < 3 * 20_000
    assert sum(inflated) < 3.5 * len(frame(20_000).to_csv(index=False))


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2, st.text('a,;"\n# ')), min_size=1),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.booleans(),
    st.integers(1, 5),
)
def test_chunks_in_any_order_give_the_numbers_back(tmp_path_factory, rows, marks, encoding, end, zipped, size):
    delimiter, decimal = marks
    cells = [[f"{m!r}".replace(".", decimal), '"' + text.replace('"', '""') + '"', f"{x:.17e}"] for m, x, text in rows]
    data = end.join(map(delimiter.join, [["m", "text", "x"], *cells])).encode(encoding)
    path = save(tmp_path_factory.getbasetemp(), gzip.compress(data) if zipped else data)
    source = DelimitedSource(File(str(path)), Hints(("m", "x"), decimal, stamp=repr((data, zipped))), ExitStack())
    spans, found = source.spans(size), np.full((len(rows), 2), np.nan)
    for span in spans[1::2] + spans:
        chunk = source.cells(["m", "x"], span)
        found[span.start : span.stop] = np.transpose([floats(chunk, name) for name in "mx"])
    assert found.tolist() == [[m, x] for m, x, _ in rows]


@given(st.integers(-(10**9), 10**9), st.integers(0, 4), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_thousands_are_read_right_or_refused(whole, digits, marks):
    value = whole / 10**digits
    cell = f"{value:,.{digits}f}".translate(str.maketrans(",.", marks))
    assert float(respell(cell, Notation(marks[1], certain=True))) == value
    try:
        assert float(respell(cell, Notation(None))) == value
    except ValueError:
        assert re.fullmatch(r"-?\d{1,3}[.,]\d{3}", cell)
