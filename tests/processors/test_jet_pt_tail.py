from pathlib import Path

import awkward as ak
import numpy as np
import pytest

from conrad_coffea import Config
from conrad_coffea.columnar.skimming import to_skimmed
from conrad_coffea.columnar.userfile import load_processor
from tests.rootfiles import no_events, run, skim

SOURCE = Path(__file__).parents[2] / "processors/jet_pt_tail.py"


@pytest.mark.parametrize(("name", "delete"), [("three_prong", None), ("gamma_jets_1", "photon")])
def test_agrees_with_the_built_in_selection(example, name, delete):
    processor, path = load_processor(SOURCE), example / f"{name}.root"
    assert processor.defaults["tail_variable"] == "jet_pt"
    columns = ak.concatenate(run(processor, path, schema=processor.schema, chunksize=25_000, delete=delete)["columns"])
    config = {"selection": {"jet_pt": 600}, "features": ["mass", "tau32", "tau21", "jet_pt", "jet_eta"]}
    expected, _ = skim(path, config=config, delete=delete)
    central = abs(expected["jet_eta"]) < 2
    assert columns.event_id.tolist() == expected["event_id"][central].tolist()
    np.testing.assert_allclose(np.exp(columns.log_mass), expected["mass"][central], rtol=1e-6)
    np.testing.assert_allclose(columns.jet_pt, expected["jet_pt"][central])


def test_empty_file(tmp_path):
    processor = load_processor(SOURCE)
    config = Config(**processor.defaults)
    events = no_events(tmp_path)
    assert to_skimmed(processor.process(events), events, config).cutflow["selected"] == 0
