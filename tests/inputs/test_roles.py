"""Simulated backgrounds, variations by role, and the origin of each row."""

import awkward as ak
import numpy as np
import pytest

from conrad_coffea import InputError
from conrad_coffea.inputs.samples import tables
from tests.rootfiles import as_nanoaod, branches_of, dataset, event, read, rows, write_nanoaod

METS = [100.0, 800.0, 200.0, 900.0, 1100.0]
SYSTEMATICS = {"systematics": {"met_scale": 0.1, "weights": {"pileup": ["up", "down"]}}}


def write(path, shift=0.0, **more):
    branches = as_nanoaod(branches_of([event(met=met + shift) for met in METS]))
    return write_nanoaod(path, branches | {"event": np.arange(5, dtype=np.uint64) + 2**40} | more)


def test_a_background_has_a_yield_and_an_uncertainty(tmp_path):
    path = write(tmp_path / "a.root")
    top = {"top": dataset(path, role="background", xsec=0.5, uncertainty="0.3")}
    (sample,) = read(top, tmp_path, {"luminosity": 2}).samples
    assert (sample.uncertainty, rows(sample)["weight"].tolist()) == (0.3, [200, 200, 200])
    with pytest.raises(InputError, match=r'top is a background, .* needs a "luminosity"'):
        read(top, tmp_path)
    bare = {"top": dataset(path, role="background")}
    with pytest.raises(InputError, match=r'needs a "cross_section".*"normalised": true'):
        read(bare, tmp_path, {"luminosity": 2})
    assert read(bare, tmp_path, training=False).samples[0].rows == 3
    (sample,) = read({"top": dataset(path, role="background", xsec=0.5, normalized=True)}, tmp_path).samples
    assert (sample.uncertainty, sample.scale) == (None, 1)
    with pytest.raises(InputError, match="not a number of 0 or more"):
        read({"top": dataset(path, role="background", uncertainty=-1)}, tmp_path)
    assert read({"s": dataset(path, role="signal", uncertainty="large")}, tmp_path).samples[0].uncertainty is None


def test_variations_by_role(tmp_path):
    weights = {"up": np.full(5, 1.25), "down": np.full(5, 0.75)}
    metadata = {
        "data": {"role": "data"},
        "control": {"role": "control"},
        "shifted": {"role": "control", "apply_shifts": True},
        "top": {"role": "background", "normalised": True},
    }
    datasets = {
        name: dataset(write(tmp_path / f"{name}.root", shift, **weights), **keys)
        for shift, (name, keys) in enumerate(metadata.items())
    }
    datasets["bare"] = dataset(write(tmp_path / "bare.root", 9, up=weights["up"]), role="control")
    events = read(datasets, tmp_path, SYSTEMATICS)
    pileup, shifts = ("pileup_down", "pileup_up"), ("met_scale_down", "met_scale_up")
    assert [sample.variations for sample in events.samples] == [(), pileup, shifts + pileup, shifts + pileup, ()]
    assert rows(events.samples[1], "pileup_up")["weight"].tolist() == [1.25] * 3
    (note,) = events.notes
    assert note.startswith("bare") and '"pileup"' in note


def test_a_file_without_the_branch_keeps_its_nominal_rows(tmp_path):
    paths = write(tmp_path / "a.root", up=np.full(5, 1.25), down=np.ones(5)), write(tmp_path / "b.root", 1)
    (sample,) = read({"control": dataset(*paths, role="control")}, tmp_path, SYSTEMATICS).samples
    assert rows(sample, "pileup_up")["weight"].tolist() == [1.25] * 3 + [1] * 3


@pytest.mark.parametrize(
    ("body", "known"),
    [
        (None, ["entry", "run", "luminosityBlock", "event"]),
        ("jet_met_columns(events[events.PuppiMET.pt > 150])", ["entry", "run", "luminosityBlock", "event"]),
        ("plain | {'event_id': kept.event}", ["entry", "run", "luminosityBlock", "event"]),
        ("plain | {'event': kept.event}", ["event"]),
        ("plain", []),
    ],
)
def test_origins(tmp_path, body, known):
    source = body and (
        "kept = events[events.PuppiMET.pt > 700]\n"
        "plain = dict.fromkeys(['met', 'mass', 'tau21', 'tau32'], kept.PuppiMET.pt)\n"
        f"return {body}"
    )
    (sample,) = read({"a": dataset(write(tmp_path / "a.root"))}, tmp_path, processor=source, chunksize=1).samples
    expected = {"entry": [1, 3, 4], "run": [1] * 3, "luminosityBlock": [1] * 3, "event": [2**40 + n for n in (1, 3, 4)]}
    found = {name: values for name, values in rows(sample).items() if name.startswith("origin_")}
    assert ak.to_list(found) == {f"origin_{name}": expected[name] for name in known}
    assert all(table[name].dtype == np.int64 for table in tables([sample]) for name in found)
