import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conrad_coffea.config.loading import dump_config, load_config
from conrad_coffea.config.settings import PRESETS, Config
from conrad_coffea.core.errors import InputError


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "my.yaml"

    def load(text):
        path.write_text(text, encoding="utf-8")
        return load_config(path)

    return load


def test_nothing_gives_the_defaults(load):
    assert load_config() == load("") == load("selection:\n  # met: 3\n") == Config()


def test_forgiving_spellings(load):
    config = load("selection: {met: 0700, jet_pt: '450', photon_id: Tight}\nworking_points: 1e-3\nplots: {style: cms}")
    assert (config.selection.met, config.selection.jet_pt, config.selection.photon_id) == (700, 450, "tight")
    assert (config.working_points, config.plots.style) == ((0.001,), "CMS")
    assert load("selection: {jet_pt: 0, met: 0}\nformat: '1'").selection.met == 0
    assert load_config({"working_points": np.array([0.5, 0.25])}).working_points == (0.5, 0.25)


@pytest.mark.parametrize("wrap", [dict, Config.model_validate])
def test_layers(monkeypatch, wrap):
    monkeypatch.setitem(PRESETS, "big", {"flow": {"members": 7, "epochs": 70}})
    defaults = {"flow": {"members": 3, "epochs": 30, "knots": 5}}
    flow = load_config(wrap({"flow": {"epochs": 1}}), preset="Big", defaults=defaults).flow
    assert (flow.epochs, flow.members, flow.knots, flow.hidden) == (1, 7, 5, Config().flow.hidden)


def test_unknown_preset():
    with pytest.raises(InputError, match='Did you mean "paper"'):
        load_config(preset="papre")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tailcut: 900", 'tailcut: unknown key. Did you mean "tail_cut"'),
        ("selection: {jetpt: 1}", 'selection.jetpt: unknown key. Did you mean "jet_pt"'),
        ("jet_pt: 1", "belongs at selection.jet_pt"),
        ("selection: {tail_cut: 1}", "belongs at the top level"),
        ("selection: {photon_id: tigth}", 'selection.photon_id: .*Did you mean "tight"'),
        ("selection: {met: true}", "selection.met: true is not a number"),
        ("selection: {met: no}", "selection.met: .*valid number"),
        ("tail_cut: 1 TeV", "without units"),
        ("tail_cut: 2 * 500", "arithmetic"),
        ("tail_cut: nan", "finite"),
        ("tail_cut:", "tail_cut: it has no value"),
        ("tail_cut:900", "space after each colon"),
        ("plots: {label: 1.10}", "plots.label: .*in quotes"),
        ("working_points: [0.1, 10]", r"working_points\[1\]: 10 .*less than 1"),
        ("format: 2\nnovelty: 1", "format 2 is newer"),
        ("tail_cut: 700", r"tail_cut \(700\) is not above selection.met \(700\)"),
        ("tail_variable: jet_pt\ntail_cut: 400", "not above selection.jet_pt"),
        ("validation_cut: 700", "outside the sideband"),
        ("validation_cut: 1000", "outside the sideband"),
        ("features: []", "features: the list is empty"),
        ("features: [mass, mass]", '"mass" is listed twice'),
        ("features: [mass, met]", "is the tail variable"),
        ("features: [mass, z_12]", '"z_12" is reserved'),
        ("features: [mass, '']", "a name is empty"),
        ("working_points: []", "working_points: the list is empty"),
        ("working_points: [0.001, 1e-3]", "0.001 is listed twice"),
        ("selection: {dimuon_mass: [120, 60]}", "not a window"),
        ("selection: {dimuon_mass: 91}", "expected a list of 2"),
    ],
)
def test_refusals(load, text, words):
    with pytest.raises(InputError, match=f"my.yaml: .*{words}"):
        load(text)


def test_a_config_object_is_checked_too():
    with pytest.raises(InputError, match="sideband is empty"):
        load_config(Config(tail_cut=100))
    with pytest.raises(InputError, match="less than 1"):
        load_config(Config().model_copy(update={"working_points": (2,)}))


@given(
    st.floats(0, 999),
    st.lists(st.floats(0, 1, exclude_min=True, exclude_max=True), min_size=1, unique=True),
    st.text() | st.sampled_from(["1e3", "no", "0800", "null"]),
)
def test_a_dump_loads_back_equal(load, met, points, label):
    config = Config(selection={"met": met}, working_points=points, plots={"label": label})
    assert load(dump_config(config)) == load_config(config) == config


KEYS = st.sampled_from([*Config.model_fields, *Config().selection.model_dump(), "weights"])
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@given(st.dictionaries(KEYS, JUNK, max_size=2))
def test_any_mapping_is_read_or_refused(settings):
    try:
        assert isinstance(load_config(settings), Config)
    except InputError as error:
        assert str(error).startswith("config: ")


def test_a_misspelt_key_of_whole_weights_is_named():
    with pytest.raises(InputError, match=r'weights.pileup.nomnal: unknown key. Did you mean "nominal"'):
        load_config({"systematics": {"weights": {"pileup": {"up": "a", "down": "b", "nomnal": "c"}}}})
