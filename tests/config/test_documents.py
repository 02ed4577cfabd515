import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea.config.documents import MAX_BYTES, MAX_DEPTH, MAX_YAML_BYTES, read_document, to_yaml
from conrad_coffea.core.errors import InputError

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=12,
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("documents")

    def read(content, name="a.yaml"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_document(folder / name)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_encodings(read, encoding, mark):
    assert read(f"{mark}a: γ\r\nb: 1e-3\r\n".encode(encoding)) == {"a": "γ", "b": 0.001}
    assert read(f'{mark}{{\r\n\t"a":\t"γ"\r\n}}'.encode(encoding), "a.json") == {"a": "γ"}


def test_scalars_mean_what_they_say(read):
    text = "2018: [0700, no, 1:30, 1e3, '5', 2024-01-02, True, ~, !!str 7]"
    assert read(text) == {"2018": [700, "no", "1:30", 1000.0, "5", "2024-01-02", True, None, "7"]}


def test_aliases_and_merges(read):
    assert read("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(("text", "name"), [("", "a.json"), ("# nothing\n", "a.yaml"), ("---\n", "a.yaml")])
def test_empty(read, text, name):
    assert read(text, name) is None


def aliases(levels, width):
    return "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * width}]\n" for n in range(levels))


REFUSED = [
    ("a: 1\nb: 2\na: 3", "a.yaml", 'line 3: duplicate key "a"'),
    ('{"b": {"a": "}"},\n"a": 1,\n"\\u0061": 2}', "a.json", 'line 3: duplicate key "a"'),
    ('{"a": 1,\n}', "a.json", "line [12].*trailing commas"),
    ("a:\n\tb: 1", "a.yaml", "line 2.*not tabs"),
    ("a: !!python/tuple [1]", "a.yaml", "tag !!python/tuple is not allowed"),
    ("a: &a [*a]", "a.yaml", "alias of nothing"),
    ("a: 1\n---\na: 2", "a.yaml", "several YAML documents"),
    ("[a]: 1", "a.yaml", "key must be text"),
    (b"a: 1\nb: caf\xe9", "a.yaml", "line 2.*Save the file as UTF-8"),
    (b"\x89PNG\r\n\0\0", "a.yaml", "binary file"),
    (aliases(12, 9), "a.yaml", "aliases expanded.*250,000"),
    (aliases(40, 1), "a.yaml", "32 levels"),
    ("a: " + "[" * 100_000, "a.yaml", "32 levels"),
    ("[" * 100_000, "a.json", "32 levels"),
    ("[" * 33 + "]" * 33, "a.json", "32 levels"),
]


@pytest.mark.parametrize(("content", "name", "words"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refusals(read, content, name, words):
    with pytest.raises(InputError, match=f"{name}: .*{words}"):
        read(content, name)


def test_limits(read, tmp_path):
    nested = "[" * MAX_DEPTH + "]" * MAX_DEPTH
    assert read(nested, "a.json") == read(f"{nested} # as YAML") == json.loads(nested)
    with pytest.raises(InputError, match="8 MiB for YAML"):
        read("#" * (MAX_YAML_BYTES + 1))
    with (tmp_path / "large.json").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="64 MiB"):
        read_document(tmp_path / "large.json")


@pytest.mark.parametrize(("name", "words"), [("absent", "no such file"), (".", "folder"), ("three_prong.root", "ROOT")])
def test_wrong_files(example, name, words):
    with pytest.raises(InputError, match=words):
        read_document(example / name)


@given(st.dictionaries(st.text(), VALUES | st.sampled_from(["1e3", "0800", "nULL", "<<"]), max_size=4))
def test_values_come_back(read, value):
    assert read(to_yaml(value)) == value
    assert read(json.dumps(value, indent="\t").encode("utf-16"), "a.json") == value


@given(st.binary() | st.text("a1:-[]{},&*!<?|\"' \n\t#"), st.sampled_from(["a.yaml", "a.json"]))
def test_any_content_is_read_or_refused_by_name(read, content, name):
    try:
        read(content, name)
    except InputError as error:
        assert name in str(error)
