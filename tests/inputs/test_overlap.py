"""Real datasets overlap, by trigger and by file."""

import numpy as np
import pytest

from conrad_coffea import InputError
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.duplicates import refuse_duplicates
from tests.rootfiles import dataset, event, photon, read, rows, write_nanoaod

VARIED = {"systematics": {"met_scale": 0.01}}


def overlapping(folder, shared):
    """The shared events have a photon and large MET. They are in the tail of the control, and half in the data's."""
    both = [event(met=(800 if n % 2 else 1100) + n / 10, photons=[photon()]) for n in range(shared)]
    data = [event(met=750 + n) for n in range(300)] + both
    control = [event(met=n / 10, photons=[photon()]) for n in range(300)]
    return {
        "met": dataset(write_nanoaod(folder / "met.root", data), role="data"),
        "photon": dataset(
            write_nanoaod(folder / "photon.root", control[:150] + both + control[150:]),
            role="control",
            delete="photon",
            apply_shifts=True,
        ),
    }


@pytest.mark.parametrize("chunksize", [160, 1000])
def test_a_few_leave_the_control(tmp_path, chunksize):
    events = read(overlapping(tmp_path, 10), tmp_path, VARIED, chunksize=chunksize)
    data, control = events.samples
    assert (data.rows, control.rows, len(rows(control, "met_scale_up")["met"])) == (310, 300, 300)
    assert rows(control)["origin_entry"].tolist() == [*range(150), *range(160, 310)]
    last = [("valid_features", 310), ("not_in_data", 300), ("selected", 300), ("tail", 0)]
    assert list(events.cutflow["photon"].items())[-4:] == last
    assert events.notes == ["Events of photon that are also in the data were left out of it: 10."]
    refuse_duplicates("fileset", [data, control], Work())


def test_a_blind_command_compares_the_sideband_alone(tmp_path):
    events = read(overlapping(tmp_path, 10), tmp_path, blind=True)
    assert events.cutflow["photon"]["selected"] == 305
    assert np.all(rows(events.samples[0])["met"] <= 1000)


def test_many_stop_the_search(tmp_path):
    events = read(overlapping(tmp_path, 60), tmp_path)
    with pytest.raises(InputError, match=r"60 of the same events occur twice in met\.root \(met\) and photon\.root"):
        refuse_duplicates("fileset", list(events.samples), Work())
