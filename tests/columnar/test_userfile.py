import pickle
import subprocess
import sys

import cloudpickle
import pytest
from coffea.nanoevents import NanoAODSchema

from conrad_coffea import InputError, TreeSchema
from conrad_coffea.columnar.userfile import load_processor, schema_for

HEAD = "from coffea.processor import ProcessorABC\n"
CLASS = "class {}(ProcessorABC):\n    def process(self, events):\n        return events + 1\n"
WITH_ARGUMENT = CLASS.format("A") + "    def __init__(self, cut):\n        self.tail_cut = cut\n"


def load(tmp_path, text):
    (tmp_path / "mine.py").write_text(HEAD + text)
    return load_processor(tmp_path / "mine.py")


def test_the_source_travels_and_runs_once(tmp_path):
    schema = "from conrad_coffea import TreeSchema\nclass Mine(TreeSchema): pass\nprint('ran')\n"
    processor = load(tmp_path, schema + CLASS.format("A") + "    schema = Mine\n")
    (tmp_path / "mine.py").unlink()
    code = "from pickle import *; import sys; _, p = load(sys.stdin.buffer); print([loads(p).process(1) for _ in 'ab'])"
    payload = cloudpickle.dumps((processor.schema, pickle.dumps(processor)))
    output = subprocess.run([sys.executable, "-c", code], input=payload, capture_output=True, check=True).stdout
    assert output.decode().splitlines() == ["ran", "[2, 2]"]


def test_attributes(tmp_path):
    plain = load(tmp_path, "from conrad_coffea import SkimProcessor\n" + CLASS.format("A"))
    chosen = load(tmp_path, CLASS.format("B") + WITH_ARGUMENT + "processor_instance = A(5)\n")
    assert (plain.defaults, chosen.defaults) == ({}, {"tail_cut": 5})
    assert plain.digest != chosen.digest
    assert schema_for(plain, "Delphes") is schema_for(plain, None) is TreeSchema
    assert issubclass(schema_for(plain, "NanoAOD"), NanoAODSchema)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def (:\n", "mine.py, line 2: syntax error"),
        ("1 / 0\n", "mine.py, line 2: ZeroDivisionError"),
        ("import my_helpers\n", "my_helpers.*put it beside mine.py"),
        ("", "mine.py defines no processor"),
        (CLASS.format("A") + CLASS.format("B"), "several processors: A, B.*processor_instance"),
        (WITH_ARGUMENT, "A is built without arguments"),
        ("processor_instance = 3\n", "must be an instance"),
        (CLASS.format("A") + "    schema = 'nano'\n", "schema must be"),
    ],
)
def test_faults(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"none\.py cannot be read"):
        load_processor(tmp_path / "none.py")
