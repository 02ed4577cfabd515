from pathlib import Path

import numpy as np
import pytest

from conrad_coffea.core.errors import InputError
from conrad_coffea.inputs.fileset.metadata import RESERVED, read_metadata

DEFAULTS = {"role": "data", "delete": None, "cross_section": None, "weighted": True}


def test_normal_spelling():
    given = {"role": "Control", "delete": "Dimuon", "xsec": "1e-3", "weighted": "no"}
    normal = {"role": "control", "delete": "muons", "cross_section": 0.001, "xsec": 0.001, "weighted": False}
    assert read_metadata(given, need_role=True) == normal


def test_own_keys_pass():
    keys = ["year", "era", "isMC", "process", "label", "nevts", "lumi", "weight", "xsec_err", "run", "color", "model"]
    own = dict.fromkeys(keys, 2)
    assert read_metadata(own, need_role=False) == own | DEFAULTS
    converted = read_metadata({"n": np.int64(3), "mask": Path("a.json")}, need_role=False)
    assert converted == {"n": 3, "mask": "a.json"} | DEFAULTS


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"rol": "data"}, 'Did you mean "role"'),
        ({"roel": "data"}, 'Did you mean "role"'),
        ({"delet": "photon"}, 'Did you mean "delete"'),
        ({"cross_secton": 1}, 'Did you mean "cross_section"'),
        ({"xsec_pb": 1}, 'Did you mean "cross_section"'),
        ({"weights": False}, 'Did you mean "weighted"'),
        ({"role": "contrl"}, 'Did you mean "control"'),
        ({"delete": "foton"}, 'Did you mean "photon"'),
        ({"weighted": "maybe"}, "true, false"),
        ({"xsec": 1, "cross_section": 2}, "contradicts"),
        *(({"xsec": value}, "not a positive number") for value in (0, -1, True, "3 fb", "inf")),
        ({"dataset": "x"}, 'coffea reserves the key "dataset"'),
        ({"scale": float("nan")}, "metadata.scale: .*JSON"),
        ("data", "Give a mapping"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(InputError, match=words):
        read_metadata(given, need_role=False)


def test_reserved_keys_are_those_of_coffea():
    from coffea.processor.executor import _PROTECTED_NAMES

    assert RESERVED == _PROTECTED_NAMES
