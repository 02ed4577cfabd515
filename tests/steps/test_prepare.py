"""Input that cannot carry a search ends, before any training, in a message and the exit code 2."""

import numpy as np
import pytest

from tests.rootfiles import read_delphes
from tests.searches import conrad, dataset, small_file, small_fileset

EVENTS = 3000


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_fileset(tmp_path_factory.mktemp("files"), EVENTS)


@pytest.fixture
def refusal(small, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("conrad_coffea.search.train_flows", lambda *_: pytest.fail("The training began."))

    def refusal(*options, config=None, **datasets):
        fileset = {name: entry for name, entry in (small | datasets).items() if entry}
        assert conrad("run", tmp_path, fileset, *options, config=config) == 2
        message = capsys.readouterr().err
        assert "Traceback" not in message
        assert not (tmp_path / "out/result.json").exists()
        return message

    return refusal


def test_the_same_events_in_two_files(refusal, tmp_path):
    message = refusal(more=dataset("data", small_file(tmp_path / "copy.root", "data", 100)))
    assert "of the same events occur twice in data.root (jets_met) and copy.root (more)" in message


def test_the_same_events_in_one_file(refusal, tmp_path):
    twice = small_file(tmp_path / "twice.root", "data", rows=np.arange(EVENTS + 100) % EVENTS)
    assert "occur twice in twice.root (jets_met)." in refusal(jets_met=dataset("data", twice))


def test_events_shared_by_data_and_control(refusal, tmp_path):
    control = small_file(tmp_path / "mc.root", "data", 2 * EVENTS, rows=slice(EVENTS - 50, None))
    assert "occur twice in data.root (jets_met) and mc.root (gamma_jets)" in refusal(
        gamma_jets=dataset("control", control)
    )


def test_injected_events_that_the_data_hold_already(refusal, tmp_path):
    mixed = dataset("data", small_file(tmp_path / "mixed.root", "signal", 200))
    message = refusal("--inject", "three_prong=100", mixed=mixed)
    assert "occur twice in mixed.root (mixed) and signal.root (three_prong)" in message


def test_photons_that_are_not_deleted(refusal, small):
    message = refusal(gamma_jets=dataset("control", *small["gamma_jets"]["files"]))
    assert "control.root looks like γ+jets" in message
    assert 'Add "delete": "photon"' in message


def test_too_few_events(refusal, tmp_path):
    message = refusal(jets_met=dataset("data", small_file(tmp_path / "few.root", "data", 500)))
    assert "jets_met: too few data events in the tail" in message


def test_a_few_large_weights_are_too_few_events(refusal, tmp_path):
    weights = np.where(np.arange(EVENTS) < 100, 1e4, 1)
    control = dataset("control", small_file(tmp_path / "mc.root", "control", EVENTS, weights=weights), delete="photon")
    assert "gamma_jets: too few control events" in refusal(gamma_jets=control)


def test_data_beyond_the_control(refusal, tmp_path):
    path = small_file(tmp_path / "all.root", "data", 12_000, rows=slice(EVENTS, None))
    soft = EVENTS + np.flatnonzero(read_delphes(path)["MissingET.MET"][:, 0] < 1200)
    control = dataset("control", small_file(tmp_path / "soft.root", "data", 12_000, rows=soft))
    assert "beyond the control sample's range of met" in refusal(gamma_jets=control)


def test_weighted_data(refusal, tmp_path):
    data = dataset("data", small_file(tmp_path / "mc.root", "data", EVENTS, weights=1 + np.arange(EVENTS) % 2))
    assert "the data (jets_met) have weights from 1 to 2, but significances need event counts" in refusal(jets_met=data)


def test_no_control(refusal):
    assert "datasets.json has no control dataset" in refusal(gamma_jets=None)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"selection": {"jet_pt": 9000}}, "jets_met: no events are left after the cuts (read 3000,"),
        ({"features": ["mass", "tau_21"]}, 'config.json: There is no feature "tau_21". Did you mean "tau21"?'),
        ({"validation_cut": 999}, "too few events on one side of met = 999 to validate"),
    ],
)
def test_configs(refusal, config, words):
    assert words in refusal(config=config)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--inject", "three_prongs=5"], 'Did you mean "three_prong"?'),
        (["--inject", "gamma_jets=5"], "has the role control, not signal"),
        (["--inject", "three_prong=5000"], "events in the tail, so 5000 cannot be injected"),
        (["--seed", "-1"], "-1 cannot be a seed"),
    ],
)
def test_options(refusal, options, words):
    assert words in refusal(*options)
