import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.locations import expand, split_tree
from conrad_coffea.inputs.storage.files import identity


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "run [1]"
    for name in ("d/b.root", "d/a.root", "d/._a.root", "d/notes.txt", "d/sub/c.root", "odd[1].root"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    monkeypatch.setenv("HOME", str(folder / "d"))
    return folder


@pytest.mark.parametrize(
    ("location", "names"),
    [
        ("d", ["d/a.root", "d/b.root"]),
        ("d/*.root", ["d/a.root", "d/b.root"]),
        ("d/**/*.root", ["d/a.root", "d/b.root", "d/sub/c.root"]),
        ("d/s*", ["d/sub/c.root"]),
        ("~/a.root", ["d/a.root"]),
        ("~/*.root", ["d/a.root", "d/b.root"]),
        ("d\\a.root", ["d/a.root"]),
        ("odd[1].root", ["odd[1].root"]),
        ("absent.root", ["absent.root"]),
    ],
)
def test_local(folder, location, names):
    assert expand(location, folder) == [str(folder / name) for name in names]


@pytest.mark.parametrize(
    ("location", "words"), [("x*.root", "matches no file"), ("..", "holds no .root file"), ("x/", "does not exist")]
)
def test_nothing_found(folder, location, words):
    with pytest.raises(InputError, match=words):
        expand(location, folder)


def test_urls(folder):
    assert expand((folder / "d/a.root").as_uri(), folder) == [str(folder / "d/a.root")]
    for url in ("root://host.invalid:1094//store/a.root", "https://host.invalid:8443/a.root?key=a:b"):
        assert split_tree(url) == (url, None)
        assert expand(url, folder) == [url]
    assert split_tree("root://host.invalid:1094//a.root:Events") == ("root://host.invalid:1094//a.root", "Events")


def test_remote_glob(folder):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/d/sub"
        try:
            assert expand(f"{url}/*.root", folder) == [f"{url}/c.root"]
        finally:
            server.shutdown()


def test_identity(folder):
    (folder / "hard.root").hardlink_to(folder / "d/a.root")
    assert identity(str(folder / "hard.root")) == identity(str(folder / "d/a.root"))
    assert identity("root://a.invalid//store/x.root") == identity("root://b.invalid///store/x.root")
    assert identity("https://a.invalid/x.root") != identity("https://b.invalid/x.root")


def test_a_folder_of_tables(tmp_path):
    for name in ("b.parquet", "a.PQ", "_metadata", "notes.txt", "run=7/c.parquet", "other/d.parquet"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert expand(".", tmp_path) == [str(tmp_path / name) for name in ("a.PQ", "b.parquet", "run=7/c.parquet")]
    (tmp_path / "a.csv.gz").touch()
    with pytest.raises(InputError, match="holds both CSV and Parquet files"):
        expand(".", tmp_path)
    (tmp_path / "a.root").touch()
    assert expand(".", tmp_path) == [str(tmp_path / "a.root")]
