"""A folder or a glob reads each event once, and names what it leaves out."""

import shutil

import pytest

from conrad_coffea import InputError, skim
from conrad_coffea.cli.inspecting import describe
from conrad_coffea.inputs.fileset.locations import expand
from conrad_coffea.inputs.inspection import inspect
from tests.inputs.test_whole_files import web_server
from tests.tablefiles import CONFIG, WRITERS, dataset, frame, read


def fill(folder, writer, *names):
    """Each file gets 20 rows of its own."""
    for seed, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        WRITERS[writer](frame(20, seed), folder / name)


def rows_and_notes(location):
    events, _ = read({"d": dataset(location)})
    return events.cutflow["d"]["read"], " ".join(events.notes)


@pytest.mark.parametrize(
    ("writer", "names", "location"),
    [
        ("a.parquet", ["a.parquet", "b.parquet/part-0.parquet"], ""),
        ("a.parquet", ["a.parquet", "b.parquet/part-0.parquet"], "*.parquet"),
        ("a.parquet", ["a.parquet", "b.parquet/part-0.parquet"], "**/*.parquet"),
        ("a.parquet", ["a.parquet", "B.PARQUET/year=1/part-0.parquet"], ""),
        ("a.parquet", ["a.parquet", "x.parquet.gzip"], ""),
        ("a.parquet", ["a.parquet", "X.Parquet.ZSTD"], ""),
        ("a.parquet", ["a.parquet", "000000_0"], ""),
        ("a.csv", ["a.csv", "b.csv/part-0.csv"], ""),
        ("a.csv", ["a.csv", "a.csv.2"], ""),
        ("ttree.root", ["x.root", "x.root.1"], ""),
    ],
)
def test_all_parts_are_read(tmp_path, writer, names, location):
    fill(tmp_path, writer, *names)
    for bystander in ("README.txt", "_SUCCESS", f"{names[0]}.md5"):
        (tmp_path / bystander).write_text("no table")
    assert rows_and_notes(tmp_path / location) == (40, "")


@pytest.mark.parametrize(
    ("writer", "names", "location", "named"),
    [
        ("a.parquet", ["a.parquet", "more/b.parquet"], "", "more/"),
        ("a.parquet", ["a.parquet", "more/b.parquet"], "*", "more/"),
        ("a.parquet", ["a.parquet", "a.parquet.bak"], "", "a.parquet.bak"),
        ("ttree.root", ["a.root", "b.root.part"], "", "b.root.part"),
        ("ttree.root", ["a.root", "b.parquet"], "", "b.parquet"),
        ("a.csv", ["a.csv", "b.txt"], "", "b.txt"),
        ("a.parquet", ["a.parquet", "_temporary/0/part-1.parquet"], "**/*.parquet", "_temporary"),
        ("a.parquet", ["a.parquet", "_temporary/0/part-1.parquet"], "", "_temporary"),
        ("a.parquet", ["year=1/a.parquet", "year=1/_temporary/part-1.parquet"], "**", "_temporary"),
    ],
)
def test_what_is_left_out_is_named(tmp_path, writer, names, location, named):
    fill(tmp_path, writer, *names)
    rows, notes = rows_and_notes(tmp_path / location)
    assert rows == 20 and named in notes
    assert named in describe(inspect(tmp_path / location))


def test_a_scratch_folder_is_read_if_it_is_named(tmp_path):
    fill(tmp_path, "a.parquet", "_temporary/0/part-1.parquet")
    assert rows_and_notes(tmp_path / "_temporary/**/*.parquet") == (20, "")


@pytest.mark.parametrize(("writer", "names"), [("a.parquet", ["a.parquet", "b.pqt"]), ("a.csv", ["a.csv", "b.csv.z"])])
def test_a_table_under_an_unknown_suffix_is_refused(tmp_path, writer, names):
    fill(tmp_path, writer, *names)
    with pytest.raises(InputError, match=f"would be left out: {names[1]}. List them too"):
        rows_and_notes(tmp_path)


def test_a_second_download_is_refused(tmp_path):
    fill(tmp_path, "ttree.root", "x.root")
    shutil.copy(tmp_path / "x.root", tmp_path / "x.root.1")
    with pytest.raises(InputError, match=r"x\.root and its copy x\.root\.1"):
        rows_and_notes(tmp_path)


def test_a_glob_on_a_server_follows_the_same_rules(tmp_path):
    fill(tmp_path, "a.parquet", "a.parquet", "b.parquet/part-0.parquet", "b.parquet/_temporary/part-1.parquet")
    with web_server(tmp_path) as url:
        for pattern in ("*.parquet", "**/*.parquet"):
            notes = []
            matches = expand(f"{url}/{pattern}", tmp_path, notes.append)
            assert matches == [f"{url}/a.parquet", f"{url}/b.parquet/part-0.parquet"]
            assert "_temporary" in notes[0]


def test_a_command_never_reads_its_own_output(tmp_path, inline):
    def rows(pattern, output):
        result = skim({"d": dataset(tmp_path / pattern)}, tmp_path / output, config=CONFIG, execution=inline)
        return result.cutflow["d"]["read"]

    fill(tmp_path, "a.parquet", "growing/a.parquet")
    outputs = ("growing/out", "growing/out", "growing/other", "growing")
    assert [rows("growing/**/*.parquet", output) for output in outputs] == [20] * 4
    assert rows("growing/ou*/columns/d/*.parquet", "again") == 20
    with pytest.raises(InputError, match="cover the output folder"):
        rows("growing/o*/columns/d/*.parquet", "growing/out")
